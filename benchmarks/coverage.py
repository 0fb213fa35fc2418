"""How often 95% intervals and forecast bands hold the truth.

    python -m benchmarks.coverage [intervals | forecasts] [SETS]

Each set of data is a run with seeded noise. For intervals, it is of the hare and lynx model, and
is fitted from the catalogue's own rough values.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import agepop
from agepop.results.report import text_table
from agepop.types import Floats

TRUTH = {"alpha": 0.55, "beta": 0.027, "gamma": 0.024, "delta": 0.8, "hare0": 35.0, "lynx0": 6.0}
YEARS = np.arange(1900, 1921)
SERIES = ("hare", "lynx")
SIGMA = 0.25
SAMPLES = 99
EVERY = {"wald": 1, "profile": 2, "bootstrap": 4}
"""The dearer intervals are taken for fewer of the sets."""


def fits(noise: str, sets: int) -> Iterator[agepop.Fit]:
    model = agepop.load("hare-lynx")
    run = agepop.simulate(model.with_parameters(**TRUTH), times=YEARS, rtol=1e-10)
    means = np.array([run[name] for name in SERIES])
    for seed in range(sets):
        random = np.random.default_rng(seed)
        is_count = noise == "poisson"
        drawn = random.poisson(means) if is_count else random.lognormal(np.log(means), SIGMA)
        data = {"year": YEARS, **dict(zip(SERIES, drawn, strict=True))}
        yield agepop.fit(model, data, SERIES, list(TRUTH), noise=noise, starts=2)


def share_held(fit: agepop.Fit, method: str, seed: int) -> float:
    ends = fit.with_intervals(method, samples=SAMPLES, seed=seed, workers=1).intervals
    return float(np.mean([low <= TRUTH[name] <= high for name, (low, high) in ends.items()]))


def mean_text(shares: Floats) -> str:
    """The intervals of one set are not independent, so the error is that of a mean over sets."""
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    return f"{100 * np.mean(shares):.1f}% ± {100 * error:.1f}"


def rows(noise: str, sets: int) -> Iterator[list[str]]:
    found = list(fits(noise, sets))
    for method, every in EVERY.items():
        shares = np.array([share_held(fit, method, k) for k, fit in enumerate(found[::every])])
        yield [noise, method, str(len(shares)), mean_text(shares)]


def intervals(sets: int = 200) -> None:
    table = [*rows("lognormal", sets), *rows("poisson", sets // 2)]
    print(text_table(["noise", "intervals", "sets", "hold the truth"], table))


class Case(NamedTuple):
    """The `truth` of each observed formula is at the times `t`, of which `past` are fitted."""

    model: agepop.Model
    estimate: list[str]
    t: Floats
    past: int
    truth: dict[str, Floats]
    noise: str


DRAW: dict[str, Callable[[np.random.Generator, Floats], Floats]] = {
    "normal": lambda random, means: random.normal(means, 5),
    "lognormal": lambda random, means: random.lognormal(np.log(means), SIGMA),
    "poisson": lambda random, means: random.poisson(means) * 1.0,
    "negative-binomial": lambda random, means: (
        random.negative_binomial(10, 10 / (10 + means)) * 1.0
    ),
}
RUNS = 199
NEW = 50
"""Observations for each time of a forecast."""


def pelts(noise: str) -> Case:
    model, t = agepop.load("hare-lynx").with_parameters(**TRUTH), np.arange(1900.0, 1931)
    run = agepop.simulate(model, times=t, rtol=1e-10)
    return Case(model, list(TRUTH), t, YEARS.size, {name: run[name] for name in SERIES}, noise)


def epidemic() -> Case:
    """Weekly cases, up to just after the peak."""
    model = agepop.Model(
        parameters={"beta": 2, "reported": 0.3},
        define={"infections": "beta * S * I / 1e5"},
        variables={
            "S": {"rate": "-infections", "initial": 1e5},
            "I": {"rate": "infections - 1.4 * I", "initial": 20},
        },
    )
    t = np.arange(21.0)
    cases = 0.3 * agepop.simulate(model, times=t, rtol=1e-10).accumulated("infections")
    truth = {"reported * accumulated(infections)": cases}
    return Case(model, ["beta", "reported", "I.initial"], t[1:], 14, truth, "negative-binomial")


def stock() -> Case:
    """Two age classes of a stock that recovers."""
    fish = {"mortality": "mu", "fertility": "b * a / (1 + fish.total / 100)", "max_age": 6}
    model = agepop.Model(
        parameters={"mu": 0.4, "b": 0.8}, populations={"fish": fish | {"initial": "8 * exp(-a)"}}
    )
    t = np.arange(1.0, 13)
    classes = agepop.simulate(model, times=t, rtol=1e-10).densities["fish"].counts([0, 2, 6])
    truth = {"fish[0:2]": classes[:, 0], "fish[2:]": classes[:, 1]}
    return Case(model, ["mu", "b"], t, 8, truth, "normal")


def shares_covered(case: Case, seed: int) -> tuple[float, float, bool]:
    """Of the true values and of new observations at the later times; and whether it warned."""
    random, draw, past = np.random.default_rng([1, seed]), DRAW[case.noise], case.past
    data = {f"y{k}": draw(random, means[:past]) for k, means in enumerate(case.truth.values())}
    observe = dict(zip(case.truth, data, strict=True))
    options = {"noise": case.noise, "starts": 1, "rtol": 1e-6}
    with warnings.catch_warnings(action="ignore", category=agepop.AgepopWarning):
        fit = agepop.fit(
            case.model, {"t": case.t[:past], **data}, observe, case.estimate, **options
        )
        forecast = fit.forecast(times=case.t[past:], runs=RUNS, seed=seed)

    def inside(values: Floats, band: tuple[Floats, Floats]) -> float:
        return float(np.mean((band[0] <= values) & (values <= band[1])))

    truth = {name: means[past:] for name, means in case.truth.items()}
    new = {name: draw(random, np.tile(means, (NEW, 1))) for name, means in truth.items()}
    return (
        float(np.mean([inside(truth[name], forecast.confidence[name]) for name in truth])),
        float(np.mean([inside(new[name], forecast.prediction[name]) for name in truth])),
        bool(forecast.notes),
    )


def forecasts(sets: int = 120) -> None:
    table = []
    for name, case in (
        ("hare and lynx", pelts("lognormal")),
        ("hare and lynx", pelts("poisson")),
        ("epidemic", epidemic()),
        ("stock with ages", stock()),
    ):
        true, new, warned = np.array([shares_covered(case, seed) for seed in range(sets)]).T
        cells = str(sets), mean_text(new), mean_text(true), f"{warned.sum():.0f}"
        table.append([name, case.noise, *cells])
    print(text_table(["model", "noise", "sets", "new observations", "truth", "warned"], table))


if __name__ == "__main__":
    words, counts = ([x for x in sys.argv[1:] if x.isdigit() == kind] for kind in (False, True))
    for word in words or ["intervals"]:
        {"intervals": intervals, "forecasts": forecasts}[word](*map(int, counts))
