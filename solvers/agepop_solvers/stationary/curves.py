"""The polynomial through values at a panel's nodes: its error, its samples and its roots."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import WIDTH, Floats, larger, largest, load, smaller, smallest
from agepop_solvers.stationary.formulas import get_curve
from agepop_solvers.stationary.panel import multiply
from agepop_solvers.stationary.work import ORDER, PLACES, Life

CURVE, SERIES, SCALE = 1, 2, 3
"""The rows of `Life.curves` that hold values at the nodes, their Legendre series, and a size."""


@inline
def least(curve: Floats) -> float:
    return float(smallest(smaller(load(curve, 0), load(curve, WIDTH))))


@inline
def most(curve: Floats) -> float:
    return float(largest(larger(load(curve, 0), load(curve, WIDTH))))


@kernel
def expand(w: Life) -> float:
    """Take the series of the curve. Returns the size of its last two terms."""
    multiply(w.to_series, w.curves[CURVE], w.curves[SERIES])
    return float(abs(w.curves[SERIES, ORDER - 2]) + abs(w.curves[SERIES, ORDER - 1]))


@kernel
def spread(w: Life) -> float:
    """A bound on how far the series strays from its mean, since |P_k| <= 1."""
    bound = 0.0
    for k in range(1, ORDER):
        bound += abs(w.curves[SERIES, k])
    return bound


@inline
def sample(w: Life) -> None:
    multiply(w.sampling, w.curves[SERIES], w.samples)


@kernel
def _series_at(series: Floats, xi: float) -> float:
    x, before, last = 2 * xi - 1, 0.0, 1.0
    value = series[0]
    for k in range(1, ORDER):
        before, last = last, ((2 * k - 1) * x * last - (k - 1) * before) / k
        value += series[k] * last
    return float(value)


@kernel
def root_before(w: Life, place: int, level: float) -> float:
    """The ξ between a sample and the one before at which the series meets a level, by secants."""
    before = max(place - 1, 0)
    low, high = before / (PLACES - 1), place / (PLACES - 1)
    x0, x1, f0, f1 = low, high, w.samples[before] - level, w.samples[place] - level
    for _ in range(12):
        if f1 == f0 or abs(x1 - x0) < 1e-15:
            break
        x0, x1 = x1, min(max(x1 - f1 * (x1 - x0) / (f1 - f0), low), high)
        f0, f1 = f1, _series_at(w.curves[SERIES], x1) - level
    return x1


@kernel
def hides_surface(w: Life, s: int) -> bool:
    """Near a layer or a pole, at a distance d from it, neither log d nor d^-4 is smooth."""
    surface, curve, distances = w.surfaces[s], w.curves[CURVE], w.curves[SCALE]
    get_curve(w, surface.scale, curve)
    get_curve(w, surface.g, distances)
    if not (surface.is_layer or (least(curve) < 0 and least(distances) * most(distances) > 0)):
        return False
    for n in range(ORDER):
        distances[n] = math.hypot(distances[n], surface.is_layer)
    nearest = least(distances)
    for n in range(ORDER):
        share = nearest / distances[n]
        curve[n] = (share * share) * (share * share)
    if not expand(w) > 1e-3:
        return False
    for n in range(ORDER):
        curve[n] = math.log(distances[n])
    return expand(w) > 1e-3
