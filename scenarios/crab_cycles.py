"""How can a 2% fall in fertility throw a steady stock of crabs into huge cycles?

Crabs eat their own eggs, but a large brood swamps the cannibals. Frauenthal (1983) found a steady
stock at the fertility beta0 = 4.9 and cycles at 4.8, and offered this as the reason why Dungeness
crabs cycle once their males are fished.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("cannibalism")
fertile, fished = model.with_parameters(beta0=4.9), model.with_parameters(beta0=4.8)

diagram = agepop.bifurcations(model, "beta0", (4.6, 5.1), searches=2)
fold = diagram.points[0]

(steady,) = (state for state in agepop.equilibria(fertile) if state.stable)
before = agepop.simulate(fertile.starting_from(steady), until=100)
after = agepop.simulate(fished.starting_from(before), until=500, every=0.25)
cycle = agepop.cycle(fished.starting_from(after))
low, high = cycle.range("crabs.total")

print(f"Stable stock at 4.9: {steady['crabs.total']:.6f} (Frauenthal 1983: steady)")
print(f"It vanishes in a {fold.kind} at beta0: {fold.value:.6f}")
print(f"Period at 4.8: {cycle.period:.4f} (Frauenthal 1983: cycles)")
print(f"The stock then swings from {low:.3f} to {high:.3f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
figure.suptitle("A small loss of fertility sets the crabs cycling")
diagram.plot(ax=left)
left.vlines(4.8, low, high, color="C1", lw=6, alpha=0.4)
left.text(4.79, 3, "range of the\ncycle at 4.8", color="C1", ha="right")
left.set(xlabel="fertility, beta0", ylabel="crabs")
right.plot(before.t, before["crabs.total"], label="beta0 = 4.9")
right.plot(after.t, after["crabs.total"], label="beta0 = 4.8")
right.set(title=f"The stable stock is gone below {fold.value:.3f}", xlabel="time")
right.legend(ncols=2)

after.save("crab-cycles.h5")
figure.savefig("crab-cycles.png", dpi=150)
print("Wrote crab-cycles.h5 and crab-cycles.png")
