"""Does more food for the prey make a predator and its prey safer?

Rosenzweig (1971) warned that it does the opposite. In Rosenzweig and MacArthur's (1963) model the
prey N have the capacity K, and each predator kills g = N / (1 + N) of them and dies at the rate
1/2. Johnstone's (1981) review gives the capacity at which cycles start.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("rosenzweig-macarthur")

diagram = agepop.bifurcations(model, "K", (0.5, 8), cycles=True)
_, hopf = diagram.points  # at the first, the predator invades
prey, death = hopf["N"], 0.5
slope = 1 / (1 + prey) ** 2  # of g
published = prey + death * prey / (death - prey * slope)

print(f"Cycles start at K: {hopf.value:.6f} (Johnstone 1981, by formula: {published:g})")
for capacity in (4, 6, 8):
    fewest, _ = agepop.cycle(model.with_parameters(K=capacity)).range("N")
    print(f"Fewest prey at K = {capacity}: {fewest:.6f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"Enrichment past K = {hopf.value:.3g} drives the prey ever closer to extinction")
diagram.plot(ax=left)
left.set(xlabel="the prey's capacity, K", ylabel="prey")
for capacity, colour in [(2.5, "C0"), (4, "C2"), (8, "C3")]:
    run = agepop.simulate(model.with_parameters(K=capacity), until=120, every=0.1)
    right.semilogy(run.t, run["N"], colour, label=f"K = {capacity}")
right.set(title="The richer the habitat, the deeper the crash", xlabel="time", ylabel="prey")
right.margins(y=0.18)
right.legend(loc="upper center", ncols=3)

diagram.save("paradox-of-enrichment.h5")
figure.savefig("paradox-of-enrichment.png", dpi=150)
print("Wrote paradox-of-enrichment.h5 and paradox-of-enrichment.png")
