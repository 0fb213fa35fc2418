"""When do the cells in a steadily fed reactor start to cycle, and with what period?

In Frauenthal and Swick's (1983) model, q is how fast the death rate falls with crowding at the
steady state. That state is the same for every q, but its stability is not.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("reactor")

(hopf,) = agepop.bifurcations(model, "q", (1, 1.3), searches=2).points
cycle = agepop.cycle(model.with_parameters(q=1.2))
low, high = cycle.range("cells.total")

print(f"Cycles start at q: {hopf.value:.6f} (Frauenthal and Swick 1983: 1.1)")
print(f"Period at q = 1.2: {cycle.period:.6f} (Frauenthal and Swick 1983: about 7)")
print(f"The cycle is {'stable' if cycle.stable else 'unstable'}, from {low:.4f} to {high:.4f}.")

figure, (top, bottom) = plt.subplots(
    2, 1, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained"
)
figure.suptitle(f"The reactor cycles once q passes {hopf.value:.2f}")
for ax, q, title in [
    (top, 1.0, "a disturbance dies away"),
    (bottom, 1.2, f"it grows into a cycle of period {cycle.period:.2f}"),
]:
    run = agepop.simulate(model.with_parameters(q=q), until=100, every=0.1)
    ax.plot(run.t, run["cells.total"])
    ax.set(title=f"q = {q}: {title}", ylabel="cells")
bottom.axhspan(low, high, alpha=0.12, label="range of the cycle")
bottom.set(xlabel="time")
bottom.legend(loc="lower left")

cycle.save("reactor-cycle.h5")
figure.savefig("reactor-cycle.png", dpi=150)
print("Wrote reactor-cycle.h5 and reactor-cycle.png")
