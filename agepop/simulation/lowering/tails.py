"""How far unbounded ages must be followed."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from agepop.expression import AGE, Expr, evaluate
from agepop.expression.jumps import SAME

Floats = NDArray[np.float64]

FARTHEST = 2.0**60
_GRID = 2.0 ** np.arange(-40, 60, 0.125)


def sample_ages(landmarks: Floats) -> Floats:
    """Ages on every scale, and on both sides of each landmark."""
    return np.sort(np.concatenate([_GRID, landmarks * (1 - SAME), landmarks * (1 + SAME)]))


def extent(
    shapes: Iterable[Expr], ages: Floats, values: Mapping[Expr, float], tolerance: float
) -> float:
    """The age beyond which none of the shapes adds to its integral: infinite if one never stops.

    Overflow far out, as in `a^400 * exp(-a)`, is taken for nothing.
    """
    last = -1
    for shape in shapes:
        with np.errstate(all="ignore"):
            mass = np.abs(evaluate(shape, {**values, AGE: ages})) * ages
        mass[~np.isfinite(mass)] = np.nan
        counts = np.flatnonzero(mass > tolerance * np.nan_to_num(mass).max())
        if len(counts):
            if counts[-1] + 1 == len(ages) or np.isnan(mass[counts[-1] + 1]):
                return np.inf
            last = max(last, counts[-1] + 1)
    return float(ages[last]) if last >= 0 else 0.0
