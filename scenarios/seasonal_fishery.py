"""How fast does a stock grow if it is fished for one quarter of each year?

Seasons leave a stock with no settled ages, and Lotka's equation does not apply. Sanchez (1980)
bracketed its births between those of two stocks without seasons. In one, each fish has met as few
seasons as its age allows; in the other, one more. The parameters here are not Sanchez's.
"""

import matplotlib.pyplot as plt
import numpy as np

import agepop


def stock(*, effort: str = "0", founders: str = "1", births: str = "1") -> agepop.Model:
    """Return the stock under an effort, with its founders and its births scaled by age."""
    fish = agepop.Population(
        max_age=10,
        mortality=0.2,
        fertility=f"0.9 * (1.5 <= a < 8) * {births}",
        effort=effort,
        initial=f"exp(-0.4 * a) * {founders}",
    )
    return agepop.Model(
        time_unit="year",
        parameters={"F": 1.2, "season": 0.25, "first_age": 2},
        define={
            "fished": "a >= first_age",
            "years": "fished * floor(a - first_age)",  # whole years since reaching first_age
            "rest": "fished * mod(a - first_age, 1)",
        },
        populations={"fish": fish},
    )


# The year starts as the season closes, so the founders have been fished already.
seasonal = stock(
    effort="F * fished * (mod(t, 1) >= 1 - season)",
    founders="exp(-F * (season * years + min(rest, season)))",
)
bounds = {
    "upper": stock(births="exp(-F * season * years)"),
    "lower": stock(births="exp(-F * season * (years + fished))"),
}

# Once the founders are forgotten, each year is the last one times a constant.
yearly = agepop.simulate(seasonal, until=60, every=1)["fish.total"]
growth = np.log(yearly[-1] / yearly[-2])
print(f"Growth rate with seasons: {growth:.6f} a year")

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
run = agepop.simulate(seasonal, until=20, every=0.025)
ax.semilogy(run.t, run["fish.births"], "k", label=f"with seasons: {growth:.3f} a year")
for name, model in bounds.items():
    rate = agepop.demography(model).r
    print(f"The {name} bound: {rate:.6f} (by the formula of Sanchez 1980)")
    births = agepop.simulate(model, times=run.t)["fish.births"]
    ax.semilogy(run.t, births, "--", label=f"{name} bound: {rate:.3f} a year")
ax.set(title="A stock with a fishing season grows between Sanchez's bounds")
ax.set(xlabel="year", ylabel="births a year")
ax.legend(title="growth rate")

run.save("seasonal-fishery.h5")
figure.savefig("seasonal-fishery.png", dpi=150)
print("Wrote seasonal-fishery.h5 and seasonal-fishery.png")
