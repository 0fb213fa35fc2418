"""Find the largest lasting yield: over a grid first, and then closely."""

import math
import numbers
from collections import deque
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from agepop.analysis.harvest.best import MaxYield
from agepop.analysis.harvest.yields import Lasting, Point, SeasonalYields, SteadyYields, Yields
from agepop.errors import ModelError, SolverError
from agepop.expression import suggest
from agepop.expression.jumps import Floats
from agepop.model import Model
from agepop.model.model import require_model
from agepop.simulation.request import Progress

Index = tuple[int, ...]

_POINTS = {1: 41, 2: 15, 3: 7}  # along each parameter, by their number


def max_yield(
    model: Model,
    objective: str,
    parameter: str | Sequence[str],
    span: ArrayLike,
    period: float | None = None,
    *,
    progress: Progress | None = None,
) -> MaxYield:
    """The largest equilibrium value of the series `objective`, as `parameter` runs over `span`.

    Give up to three parameters as a list, with a span for each. With `period`, the rates may
    repeat in time, and the objective is its mean over the seasons once they have settled.

    >>> import agepop
    >>> best = max_yield(agepop.load("krill-whale"), "whale_yield", "E", (0, 0.99))
    >>> round(best.at, 5), round(best.value, 5), best.stable
    (0.58579, 0.13726, True)
    """
    grid = _grid(model, parameter, span)
    if objective not in (series := model.equations.series):
        raise ModelError(
            f"the model has no series {objective!r}. {suggest(str(objective), series)}"
        )
    if period is not None and not (isinstance(period, numbers.Real) and 0 < period < math.inf):
        raise ModelError(f"period is {period!r:.40}, but must be a positive number.")
    yields: Yields = (
        SteadyYields(model, objective)
        if period is None
        else SeasonalYields(model, objective, period)
    )
    found = _survey(yields, grid, progress)
    if not found:
        raise SolverError(
            f"{objective} settles nowhere in the span. Simulate the model to see why."
        )
    values = np.full([len(axis) for axis in grid.values()], np.nan)
    for index, lasting in found.items():
        values[index] = lasting.value
    index = max(found, key=lambda index: found[index].value)
    point, best = _climb(yields, grid, index, found[index])
    stable = yields.is_stable(point, best)
    return MaxYield(
        model.with_parameters(**point), objective, grid, values, best.value, stable, period
    )


def _grid(model: Model, parameter: str | Sequence[str], span: ArrayLike) -> dict[str, Floats]:
    require_model(model, "max_yield")
    names = [parameter] if isinstance(parameter, str) else list(parameter)
    for name in names:
        if name not in model.parameters:
            raise ModelError(f"unknown parameter {name!r}. {suggest(str(name), model.parameters)}")
    if len(set(names)) != len(names) or len(names) not in _POINTS:
        raise ModelError("max_yield varies one, two or three different parameters.")
    try:
        spans = np.array(span, float).reshape(len(names), 2)
    except (TypeError, ValueError):
        spans = np.zeros((1, 2))
    if not (np.isfinite(spans).all() and (spans[:, 0] < spans[:, 1]).all()):
        raise ModelError("give each parameter a span of two rising numbers, such as (0, 3).")
    axes = (np.linspace(low, high, _POINTS[len(names)]) for low, high in spans)
    return dict(zip(names, axes, strict=True))


def _point(grid: Mapping[str, Floats], index: Index) -> dict[str, float]:
    return {name: float(axis[k]) for (name, axis), k in zip(grid.items(), index, strict=True)}


def _survey(
    yields: Yields, grid: Mapping[str, Floats], progress: Progress | None
) -> dict[Index, Lasting]:
    """The best state at each point, spreading from those found afresh along the diagonal."""
    count, best = len(next(iter(grid.values()))), dict[Index, Lasting]()
    tried: set[Index] = set()
    for anchor in ((k,) * len(grid) for k in (1, count // 2, count - 1)):
        seeds = sorted(yields.afresh(_point(grid, anchor)), key=lambda seed: -seed.value)
        queue = deque((anchor, seed) for seed in seeds)
        while queue:
            index, found = queue.popleft()
            if not math.isfinite(found.value) or (index in best and not _beats(found, best[index])):
                continue
            best[index] = found
            for other in _neighbours(index, count):
                if other not in tried or (found.state.size and _may_gain(found, best.get(other))):
                    tried.add(other)
                    if near := yields.near(_point(grid, other), found):
                        queue.append((other, near))
            if progress:
                progress(0.8 * len(tried) / count ** len(grid))
    return best


def _beats(found: Lasting, known: Lasting) -> bool:
    return found.value > known.value + 1e-9 * abs(known.value) + 1e-300


def _may_gain(found: Lasting, known: Lasting | None) -> bool:
    """Whether a neighbour may lie on a poorer branch, as when it was reached through extinction."""
    return known is None or known.value < 0.5 * found.value


def _neighbours(index: Index, count: int) -> Iterator[Index]:
    for axis, k in enumerate(index):
        for other in (k - 1, k + 1):
            if 0 <= other < count:
                yield (*index[:axis], other, *index[axis + 1 :])


def _climb(
    yields: Yields, grid: Mapping[str, Floats], index: Index, start: Lasting
) -> tuple[Point, Lasting]:
    """Nelder and Mead's method, which copes with a best yield at a kink or at a collapse."""
    from scipy.optimize import minimize

    best: tuple[Point, Lasting] = _point(grid, index), start
    last = len(next(iter(grid.values()))) - 1

    def loss(steps: Floats) -> float:
        nonlocal best
        steps = np.where(np.abs(steps - steps.round()) < 1e-9, steps.round(), steps)  # exact ends
        axes = zip(grid.items(), steps, strict=True)
        point = {name: float(np.interp(k, [0, last], axis[[0, -1]])) for (name, axis), k in axes}
        found = yields.near(point, best[1]) if ((steps >= 0) & (steps <= last)).all() else None
        if found is None or not math.isfinite(found.value):
            return 1e300
        best = max(best, (point, found), key=lambda pair: pair[1].value)
        return -found.value

    here = np.array(index, float)
    simplex = np.vstack([here, here + np.diag(np.where(here < last, 0.5, -0.5))])
    closeness = 1e-6 if start.state.size else 1e-3  # a run's mean is not smooth below that
    options = {"initial_simplex": simplex, "xatol": closeness, "fatol": np.inf, "maxfev": 1500}
    if not minimize(loss, here, method="Nelder-Mead", options=options).success:
        raise SolverError("the search for the best yield did not settle. Narrow the spans.")
    return best
