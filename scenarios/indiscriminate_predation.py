"""Do the prey's ages matter to a predator that takes all ages alike?

Gurtin and Levine (1979) showed that they matter only at first. The ages settle whatever the
predator does, and the pair then follows a closed orbit of Lotka and Volterra's equations, in which
the prey grow at the rate sqrt(beta0) - mu0 - alpha.
"""

import matplotlib.pyplot as plt
import numpy as np

import agepop

model = agepop.load("indiscriminate-predation")
p = model.parameters
published = np.sqrt(p["beta0"]) - p["mu0"] - p["alpha"]
growth = agepop.demography(model.with_parameters(r=0)).r

run = agepop.simulate(model, until=30, every=0.05, rtol=1e-9)
cycle = agepop.cycle(model)

# The same pair without ages, started where the run ended.
lotka_volterra = agepop.Model(
    parameters={"growth": growth, "r": p["r"], "b": p["b"], "c": p["c"]},
    variables={
        "prey": agepop.Variable(rate="prey * (growth - r * y)", initial=run["prey.total"][-1]),
        "y": agepop.Variable(rate="y * (c * prey - b)", initial=run["predator"][-1]),
    },
)
ageless = agepop.cycle(lotka_volterra)

print(f"Prey's own growth rate: {growth:.6f} (Gurtin and Levine 1979, by formula: {published:g})")
print(f"Period with ages: {cycle.period:.6f}")
print(f"Period without ages: {ageless.period:.6f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle("A predator that takes all ages alike ends on a Lotka-Volterra orbit")
left.plot(run.t, run["prey.total"], label="prey")
left.plot(run.t, run["predator"], "--", label="predator")
left.set(title=f"The swings repeat every {cycle.period:.2f}", xlabel="time", ylabel="population")
left.legend(loc="upper center", ncols=2)
left.margins(y=0.15)
right.plot(ageless.run["prey"], ageless.run["y"], color="0.8", lw=7, label="without ages")
right.plot(run["prey.total"], run["predator"], "o-", markevery=[0], label="with ages, from the dot")
right.set(title="Ages matter only at first", xlabel="prey", ylabel="predator")
right.legend()

run.save("indiscriminate-predation.h5")
figure.savefig("indiscriminate-predation.png", dpi=150)
print("Wrote indiscriminate-predation.h5 and indiscriminate-predation.png")
