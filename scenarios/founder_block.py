"""Can a population grow logistically while its ages are far from settled?

The founders are spread evenly from age 0 to a0, fertility fades with age, and crowding kills all
ages alike. Gurtin and MacCamy (1979) chose a0 so that the founders have as many births per head,
beta0 - alpha, as the settled population will. The total should then be logistic from the start.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import agepop

model = agepop.load("young-block")
b, c, beta0, alpha = (model.parameters[name] for name in ("b", "c", "beta0", "alpha"))


def excess_births(a0: float) -> float:
    """Return the founders' births per head, less those of the settled population."""
    start = agepop.simulate(model.with_parameters(a0=a0), until=0.1)
    return start["pop.births"][0] / start["pop.total"][0] - (beta0 - alpha)


a0 = brentq(excess_births, 0.1, 2)
run = agepop.simulate(model.with_parameters(a0=a0), until=5, every=0.05, rtol=1e-9)
total = run["pop.total"]
height = run.density(t=0, ages=0) / run["pop.births"][0]

growth = beta0 - alpha - b
capacity = growth / c
logistic = capacity / (1 + (capacity / total[0] - 1) * np.exp(-growth * run.t))

print(f"Age of the oldest founder: {a0:.6f} (Gurtin and MacCamy 1979: 0.71)")
print(f"Founders' density over first births: {height:.6f} (Gurtin and MacCamy 1979: 0.70)")
print(f"Largest gap from the logistic curve: {np.abs(total - logistic).max():.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle("A block of founders: logistic growth with unsettled ages")
left.plot(run.t, total, label="model with ages")
left.plot(run.t[::5], logistic[::5], "ko", fillstyle="none", label="logistic curve")
left.set(title="The total is logistic from the start", xlabel="time", ylabel="population")
left.legend()
ages = np.linspace(0, 3, 1500)
for t in (0, 0.5, 1.5, 5):
    right.plot(ages, run.density(t=t, ages=ages), label=f"t = {t}")
right.set(title="The block ages and fades, with sharp edges", xlabel="age", ylabel="density")
right.legend()

run.save("founder-block.h5")
figure.savefig("founder-block.png", dpi=150)
print("Wrote founder-block.h5 and founder-block.png")
