"""Does a predator's taste for young prey steady the pair, or set it cycling?

Prey of age a are eaten at the rate D = r + lambda1 exp(-2 a) + lambda2 exp(0.3 a) per predator, so
lambda1 is the taste for the young. Levine (1983) showed that cycles branch off as such tastes
vary, but left their stability open. The parameters here are not Levine's.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("selective-predation")

diagram = agepop.bifurcations(model, "lambda1", (0, 6), searches=2)
first, last = diagram.points

print(f"Cycles start at lambda1: {first.value:.6f}")
print(f"Cycles end at lambda1: {last.value:.6f}")
for hopf in diagram.points:
    kind = "stable" if hopf.supercritical else "unstable"
    print(f"Near {hopf.value:.3f} the small cycles are {kind}, of period {hopf.period:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle("A moderate taste for young prey brings cycles; a strong one ends them")

coexisting = max(diagram.branches, key=lambda branch: branch["predator"].max())
left.axvspan(first.value, last.value, color="C1", alpha=0.15, label="cycles")
left.axhline(0, color="0.5", lw=0.8)
left.plot(coexisting.values, coexisting.growth, "k")
left.set(xlabel="taste for the young, lambda1", ylabel="growth rate of a small disturbance")
left.set(title=f"Unstable from {first.value:.3f} to {last.value:.3f}")
left.legend()

for taste, colour in [(1, "C1"), (6, "C0")]:
    run = agepop.simulate(model.with_parameters(lambda1=taste), until=400, every=0.2)
    right.plot(run.t, run["prey.total"], colour, label=f"lambda1 = {taste}", lw=1)
right.set(title="Inside and beyond that range", xlabel="time", ylabel="prey")
right.margins(y=0.15)
right.legend(loc="upper center", ncols=2)

diagram.save("selective-predation.h5")
figure.savefig("selective-predation.png", dpi=150)
print("Wrote selective-predation.h5 and selective-predation.png")
