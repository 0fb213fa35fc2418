"""Can a predator that eats only eggs hold its prey steady?

Levine (1981) found that it cannot if nothing else limits the prey: the steady state is unstable,
and the swings widen. Crowding among the prey, of strength s, turns them into a cycle or ends them.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("egg-predation")

alone = agepop.equilibria(model.with_parameters(s=0))[0]
diagram = agepop.bifurcations(model, "s", (0.02, 0.12), searches=2)
(hopf,) = diagram.points

print(f"Steady state without crowding: {alone.type} (Levine 1981: unstable)")
print(f"Growth rate of its swings: {alone.eigenvalues[0].real:.6f}")
print(f"The pair is steady from s: {hopf.value:.6f}")
print(f"Period of the cycles just below: {hopf.period:.4f}")

figure, (top, bottom) = plt.subplots(
    2, 1, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained"
)
figure.suptitle(f"An egg eater and its prey settle only if crowding, s, exceeds {hopf.value:.3f}")
for ax, s, title in [(top, 0, "the swings widen"), (bottom, 0.1, "they die away")]:
    run = agepop.simulate(model.with_parameters(s=s), until=105, every=0.1)
    ax.plot(run.t, run["prey.total"], label="prey")
    ax.plot(run.t, run["predator"], "--", label="predator")
    ax.set(title=f"s = {s:g}: {title}", ylabel="population")
bottom.set(xlabel="time")
bottom.legend()

diagram.save("egg-predation.h5")
figure.savefig("egg-predation.png", dpi=150)
print("Wrote egg-predation.h5 and egg-predation.png")
