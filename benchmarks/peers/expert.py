"""What an expert would write for each one model: the trapezoid rule along characteristics.

The step is the cohorts' spacing, so ageing only slides a window along an array. A cohort at a
jump in the density holds the mean of the two sides. Each scheme is explicit and symmetric in
time, so its error is a series in the step squared, which Richardson extrapolation removes.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import stage_edges
from benchmarks.timing import Run, time_run

NAME = "expert's Numba"
_STENCIL = 10
F = TypeVar("F")


def _compiled(function: F) -> F:
    return cast(F, numba.njit(function, fastmath=True, error_model="numpy"))


@_compiled
def _trapezoid(count: int, h: float) -> Floats:
    weights = np.full(count + 1, h)
    weights[0] = weights[-1] = h / 2
    return weights


@_compiled
def _logistic(m: int, until: int, oldest: float, p: Floats) -> Floats:
    """With `m` steps to a unit of time. The new total solves a quadratic."""
    mu0, beta0, alpha = p
    h, count, steps = 1 / m, round(oldest * m), until * m
    a, w = h * np.arange(count + 1), _trapezoid(count, h)
    fertility, survival = w * beta0 * a * np.exp(-alpha * a), math.exp(-mu0 * h)
    cohorts, out = np.zeros(steps + count + 1), np.empty((2, until))
    cohorts[steps:] = np.exp(-2 * a)
    total, scale = (w * cohorts[steps:]).sum(), 1.0  # all share one survival, kept in `scale`
    cohorts[steps] = (cohorts[steps] + (fertility * cohorts[steps:]).sum()) / 2
    for k in range(1, steps + 1):
        n, births, heads = cohorts[steps - k :], 0.0, 0.0
        for i in range(count + 1):
            births += fertility[i] * n[i]
            heads += w[i] * n[i]
        n[0] = births
        heads += w[0] * births
        known = scale * heads * survival * (1 - h / 2 * total)
        total = 2 * known / (1 + math.sqrt(1 + 2 * h * known))
        scale = total / heads
        if k % m == 0:
            out[0, k // m - 1], out[1, k // m - 1] = total, scale * births
    return out


@_compiled
def _predation(m: int, until: int, oldest: float, p: Floats) -> Floats:
    """With `m` steps to a unit of time. The predator leapfrogs the prey."""
    mu0, beta0, alpha, r, lambda1, lambda2, b, c = p
    h, count, steps = 1 / m, round(oldest * m), until * m
    a, w = h * np.arange(count + 1), _trapezoid(count, h)
    risk = r + lambda1 * np.exp(-2 * a) + lambda2 * np.exp(0.3 * a)
    exposure = np.zeros(count + 1)
    exposure[1:] = h / 4 * (risk[1:] + risk[:-1])
    fertility, eaten, survival = w * beta0 * a * np.exp(-alpha * a), w * risk, math.exp(-mu0 * h)
    cohorts, out = np.zeros(steps + count + 1), np.empty((3, until))
    cohorts[steps:] = np.exp(-0.5 * a)
    first, food = (fertility * cohorts[steps:]).sum(), (eaten * cohorts[steps:]).sum()
    mean = cohorts[steps] = (cohorts[steps] + first) / 2
    predator = 0.5 * math.exp(h / 2 * (c * food - b))
    for k in range(1, steps + 1):
        n, births, food = cohorts[steps - k : steps - k + count + 1], 0.0, 0.0
        if k == count:  # the jump has reached the oldest age, where only its young side counts
            n[count] *= first / mean
        for i in range(count + 1):
            x = predator * exposure[i]
            n[i] *= survival * (1 - x) / (1 + x)
            births += fertility[i] * n[i]
            food += eaten[i] * n[i]
        n[0] = births
        food += eaten[0] * births
        growth = math.exp(h / 2 * (c * food - b))
        if k % m == 0:
            j = k // m - 1
            out[0, j], out[1, j], out[2, j] = (w * n).sum(), predator * growth, food
        predator *= growth * growth
    return out


@_compiled
def _blowflies(m: int, until: int, oldest: float, p: Floats) -> Floats:
    """With `m` steps to maturity. Cohorts hold their size at birth, and the weights survival."""
    tau, mu_young, mu_adult, eggs = p
    h = tau / m
    count, steps = int((oldest - tau) / h), m * math.ceil(until / tau)
    a, matured = h * np.arange(count + 1), math.exp(-mu_young * tau)
    w = _trapezoid(count, h) * matured * np.exp(-mu_adult * a)
    cohorts, adults = np.zeros(steps + m + count + 1), np.empty(steps + 1)
    cohorts[steps + m :] = np.exp((mu_adult - 1) * a) / matured
    for k in range(steps + 1):
        n, total = cohorts[steps - k + m :], 0.0
        for i in range(count + 1):
            total += w[i] * n[i]
        if k == m:  # only the old side of the first newborns' jump is adult, and it is empty
            total -= w[0] * n[0]
        adults[k], cohorts[steps - k] = total, eggs * total * math.exp(-total)
        if k == 0:
            cohorts[steps] /= 2
            cohorts[steps + m] /= 2
    out = np.empty((1, until))
    for j in range(until):
        out[0, j] = _interpolate(adults, (j + 1) / h, m)
    return out


@_compiled
def _interpolate(values: Floats, x: float, m: int) -> float:
    """Lagrange's polynomial, within the stretch of `m` steps between two kinks."""
    if abs(x - round(x)) < 1e-9:
        return float(values[round(x)])
    size, start = min(_STENCIL, m + 1), int(x / m) * m
    first, value = min(max(int(x) - size // 2 + 1, start), start + m + 1 - size), 0.0
    for j in range(first, first + size):
        above, below = values[j], 1.0
        for k in range(first, first + size):
            if k != j:
                above, below = above * (x - k), below * (j - k)
        value += above / below
    return value


_SCHEMES: dict[str, tuple[Callable[..., Floats], tuple[int, ...]]] = {
    "logistic-renewal": (_logistic, (1, 2, 3, 4, 8)),
    "selective-predation": (_predation, (1, 2, 3, 4, 8)),
    "blowflies": (_blowflies, (3, 6, 9, 12, 18, 24, 36)),
}


def _extrapolate(case: Case, grids: list[int], oldest: float) -> Series:
    scheme, p = _SCHEMES[case.name][0], np.array(list(case.model.parameters.values()))
    weights = [math.prod(m * m / (m * m - k * k) for k in grids if k != m) for m in grids]
    limit = sum(
        w * scheme(m, len(case.times), oldest, p) for w, m in zip(weights, grids, strict=True)
    )
    return dict(zip(case.expected, np.asarray(limit), strict=True))


def measure(case: Case, cap: float) -> list[Run]:
    """Try each coarsest grid with up to seven of its multiples, and each cut of unbounded ages."""
    cuts = sorted({stage_edges(case, error)[-1] for error in (1e-3, 1e-6, 1e-8)})
    _extrapolate(case, [3], cuts[0])
    ladders = [
        [m * k for k in range(1, n + 1)] for m in _SCHEMES[case.name][1] for n in range(1, 8)
    ]
    return [
        time_run(case, f"{grids}", functools.partial(_extrapolate, case, grids, cut), cap)
        for grids in ladders
        for cut in cuts
    ]
