"""Fit an age-structured model to Nicholson's blowflies, and compare the periods of their cycles.

    python fit_blowflies.py [nicholson_bf1.csv]

The file has the adults counted in a cage (Nicholson 1957), in the columns `day` and `pop`.
Without it, the counts are simulated. The model is that of Gurney, Blythe and Nisbet (1980).
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lombscargle

import agepop

FLIES = agepop.Model(
    name="Blowflies that lay fewer eggs in a crowd",
    time_unit="day",
    parameters={
        "maturity": 14.0,  # days from egg to adult
        "eggs": 6.0,  # that live to be adults, for each adult and day without crowding
        "crowd": 700.0,  # the adults at which laying has fallen by a factor e
        "mu": 0.2,  # the adults' death rate
    },
    define={"adults": "integral(flies.density * (a >= maturity))"},
    populations={
        "flies": agepop.Population(
            mortality="mu * (a >= maturity)",
            fertility="eggs * exp(-adults / crowd) * (a >= maturity)",
            initial="where(a < maturity, 30, 700 * exp(maturity / 5 - a / 5))",
        )
    },
    run={"start": 40},
)


def simulated_counts() -> dict[str, NDArray[np.float64]]:
    days = np.arange(40.0, 316.0)
    run = agepop.simulate(FLIES.with_parameters(maturity=15, eggs=4, mu=0.25), times=days)
    return {"day": days, "pop": np.random.default_rng(1).lognormal(np.log(run["adults"]), 0.3)}


def period(days: NDArray[np.float64], counts: NDArray[np.float64]) -> float:
    """Return the period at the top of the periodogram, from 10 to 100 days."""
    periods = np.geomspace(10, 100, 2000)
    power = lombscargle(days, counts - counts.mean(), 2 * np.pi / periods)
    return float(periods[power.argmax()])


def main(path: str | None = None) -> None:
    print(f"Counts from {path}." if path else "No file was given, so the counts are simulated.")
    fit = agepop.fit(
        FLIES,
        path or simulated_counts(),
        observe={"adults": "pop"},
        estimate=[*FLIES.parameters, "flies.initial"],
        noise="normal",  # some counts are 0, which has no logarithm
        starts=1,
    )
    print(fit)
    print(f"Period of the counts: {period(fit.t, fit.observed['adults']):.1f} days")
    print(f"Period of the model: {period(fit.t, fit.fitted['adults']):.1f} days")
    fit.save("blowflies-fit.h5")
    fit.plot().savefig("blowflies-fit.png", dpi=150)
    print("Wrote blowflies-fit.h5 and blowflies-fit.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])
