"""Floors on other series: the largest Y(p) subject to yₖ(p) ≥ Lₖ at the same equilibrium."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from agepop.analysis.arguments import require_series
from agepop.analysis.harvest.max_yield.yields import EquilibriumYields, Yield
from agepop.analysis.harvest.maximum import Point
from agepop.errors import ModelError
from agepop.importing import IMPORT_LOCK
from agepop.model import Model
from agepop.types import Floats

_INSIDE = 1e-10  # of a series' size: the search aims so far above each floor
_LOST = -1e6  # the scaled yield and margins where there is no equilibrium
_BESIDE = 1e-5  # of a span


def read_floors(model: Model, floors: Mapping[str, float] | None) -> dict[str, float]:
    if floors is None:
        return {}
    if not isinstance(floors, Mapping) or not all(
        isinstance(level, numbers.Real) and math.isfinite(level) for level in floors.values()
    ):
        raise ModelError(
            f'floors is {floors!r:.60}. Give a finite level for each series, as in {{"x": 0.25}}.'
        )
    require_series(model, floors)
    return {name: float(level) for name, level in floors.items()}


def along_floors(
    yields: EquilibriumYields, axes: Sequence[Floats], start: Yield
) -> tuple[Yield, bool]:
    """The best point that sequential quadratic programming meets, and whether it converged.

    Unlike a simplex it can slide along a floor, and can start below one.
    """
    with IMPORT_LOCK:
        from scipy.optimize import minimize

    best, levels = start, np.array([*yields.floors.values()])
    low, high = np.array([(axis[0], axis[-1]) for axis in axes]).T
    step, size = (high - low) / 10, abs(start.value) or 1
    sizes = np.fmax(np.abs(levels), [abs(start.series[name]) for name in yields.floors])
    sizes[sizes == 0] = 1

    @functools.cache
    def scaled(place: Point) -> Floats:
        """The yield, and then the margin over each floor."""
        nonlocal best
        point = tuple(np.clip(low + step * place, low, high).tolist())
        if not np.isfinite(point).all() or (found := yields.continued(best, point)) is None:
            return np.full(1 + len(levels), _LOST)
        best = max(best, found, key=Yield.rank)
        margins = ([found.series[name] for name in yields.floors] - levels) / sizes - _INSIDE
        return np.append(found.value / size, np.where(np.isfinite(margins), margins, _LOST))

    outcome = minimize(
        lambda place: -scaled(tuple(place))[0],
        (start.point - low) / step,
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 10)] * len(axes),
        constraints={"type": "ineq", "fun": lambda place: scaled(tuple(place))[1:]},
        options={"ftol": _INSIDE / 10, "maxiter": 60},
    )
    return best, bool(outcome.success)


def binding(yields: EquilibriumYields, axes: Sequence[Floats], best: Yield) -> tuple[str, ...]:
    """The floors that a slight change in a parameter would break, if any such change pays."""
    low, high = np.array([(axis[0], axis[-1]) for axis in axes]).T
    moves = np.diag(_BESIDE * (high - low))
    points = np.clip(best.point + np.vstack([moves, -moves]), low, high).tolist()
    beside = [found for point in points if (found := yields.continued(best, tuple(point)))]
    if not any(found.shortfall and found.value > best.value for found in beside):
        return ()
    return tuple(x for x in yields.floors if any(yields.shortfall(x, y.series) for y in beside))
