"""The cases' equations in NumPy, on any quadrature in age, for the method of lines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.cases import Case, Floats, Series


@dataclass(frozen=True)
class Equations:
    """A state is the density at each age, followed by the variables."""

    initial: Floats
    births: Callable[[Floats], float]
    rates: Callable[[Floats], tuple[Floats | float, list[float]]]
    """From a state: the mortality and the variables' rates."""
    series: Callable[[Floats], Series]
    """From states in columns."""


def stage_edges(case: Case, error: float) -> list[float]:
    """Unbounded ages are cut where the adults that are left are a fifth of the error."""
    if case.name == "blowflies":
        p = case.model.parameters
        return [0.0, p["tau"], p["tau"] + np.log(5 / min(error, 1e-2)) / p["mu_adult"]]
    return [0.0, {"logistic-renewal": 30.0, "selective-predation": 12.0}[case.name]]


def even_cells(case: Case, count: int, error: float) -> tuple[Floats, float]:
    """The centres and the width of about `count` cells, with an edge at the age of maturity."""
    edges = stage_edges(case, error)
    width = edges[1] / max(round(count * edges[1] / edges[-1]), 1)
    return width * (np.arange(round(edges[-1] / width)) + 0.5), width


def equations(case: Case, ages: Floats, weights: Floats) -> Equations:
    return _MODELS[case.name](ages, weights, **case.model.parameters)


def _logistic(a: Floats, w: Floats, *, mu0: float, beta0: float, alpha: float) -> Equations:
    fertility = w * beta0 * a * np.exp(-alpha * a)
    return Equations(
        np.exp(-2 * a),
        fertility.dot,
        lambda n: (mu0 + w.dot(n), []),
        lambda n: {"pop.total": w @ n, "pop.births": fertility @ n},
    )


def _predation(a: Floats, w: Floats, **p: float) -> Equations:
    risk = p["r"] + p["lambda1"] * np.exp(-2 * a) + p["lambda2"] * np.exp(0.3 * a)
    fertility, food = w * p["beta0"] * a * np.exp(-p["alpha"] * a), w * risk
    mu0, b, c = p["mu0"], p["b"], p["c"]

    def rates(state: Floats) -> tuple[Floats, list[float]]:
        n, predator = state[:-1], state[-1]
        return mu0 + predator * risk, [predator * (c * food.dot(n) - b)]

    return Equations(
        np.append(np.exp(-0.5 * a), 0.5),
        lambda y: fertility.dot(y[:-1]),
        rates,
        lambda y: {"prey.total": w @ y[:-1], "predator": y[-1], "food": food @ y[:-1]},
    )


def _blowflies(a: Floats, w: Floats, **p: float) -> Equations:
    adult = np.greater(a, p["tau"] * (1 + 1e-12))
    mortality, counted, eggs = np.where(adult, p["mu_adult"], p["mu_young"]), w * adult, p["p"]

    def births(n: Floats) -> float:
        adults = counted.dot(n)
        return float(eggs * adults * np.exp(-adults))

    return Equations(
        np.where(adult, np.exp(p["tau"] - a), 0.0),
        births,
        lambda _: (mortality, []),
        lambda n: {"adults": counted @ n},
    )


_MODELS: dict[str, Callable[..., Equations]] = {
    "logistic-renewal": _logistic,
    "selective-predation": _predation,
    "blowflies": _blowflies,
}
