"""Central differences with Richardson's extrapolation, an error estimate and a test of existence.

With D(h) = (f(h) - f(-h)) / 2h and the asymmetry A(h) = (f(h) - 2 f(0) + f(-h)) / h,

    f'(0) ≈ (16 D(h) - D(4h)) / 15,        f'(0⁺) - f'(0⁻) ≈ (4 A(h) - A(4h)) / 3.

The error of the first is its change from the last h. The second stays away from 0, at every h,
only at a kink or a jump.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.numerics.differences import derivative
from agepop.types import Floats

_STEPS = 2e-3 / 4.0 ** np.arange(7)
_KINK = 1e-4  # of a derivative's size: the least gap between its two sides that is told
_NOISE = 1e-2  # the share of a run's tolerance that differs between neighbouring runs


class Extrapolated(NamedTuple):
    slopes: Floats
    """NaN if f fails on both sides."""
    errors: Floats
    kinked: NDArray[np.bool_]


@np.errstate(all="ignore")
def extrapolated(
    f: Callable[[float], Floats], sizes: Floats, *, noise: float, goal: float
) -> Extrapolated:
    """f'(0), entry by entry, where f changes on a scale of about 1 and is NaN if it fails.

    `noise` is the tolerance of f, and `goal` the error that ends the work, both against `sizes`.

    >>> found = extrapolated(lambda h: np.array([np.exp(h), abs(h)]), np.ones(2), noise=0, goal=0)
    >>> found.slopes.round(9).tolist(), found.kinked.tolist()
    ([1.0, 0.0], [False, True])
    """
    at = functools.cache(f)
    best, error = np.full(at(0.0).shape, np.nan), np.full(at(0.0).shape, np.inf)
    kinked, (last, last_gap, last_limit) = np.ones(best.shape, bool), (best, best, best)
    for k, h in enumerate(_STEPS.tolist()):
        slope, gap = derivative(at, h), (at(h) - 2 * at(0.0) + at(-h)) / h
        limit = (16 * slope - last) / 15
        change = np.abs(limit - last_limit) + _NOISE * noise * sizes / h
        best, error = np.where(change < error, limit, best), np.fmin(change, error)
        if k:
            least = _KINK * (np.abs(limit) + sizes) + noise * sizes / h
            kinked &= ~(np.abs(4 * gap - last_gap) / 3 <= least)
        last, last_gap, last_limit = slope, gap, limit
        both_sides = np.isfinite(gap).all()
        if (error <= goal * (np.abs(best) + sizes)).all() and not (both_sides and kinked.any()):
            break
    return Extrapolated(best, error, kinked & both_sides)
