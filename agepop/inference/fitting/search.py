"""The least sum of squares: local descents from several starts, and on growing windows of time."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from agepop.batch.workers.ordered import in_order
from agepop.errors import SolverError
from agepop.inference.fitting.diagnosis import Diagnosis, Misfit, serial_correlation
from agepop.inference.fitting.problem import LeastSquares
from agepop.types import Floats, Progress

_FIRST_STEP = 0.3  # SciPy's is as long as its starting vector, so the origin is shifted
_MOST_STARTS = 30
_ENOUGH = 3  # starts that agree, on a fit whose residuals look like noise
_PLENTY = 10  # on any fit
_SPREADS = (0.5, 1.0, 1.5)  # standard deviations of the starts about the guess, in turn
_DRAWS = 8
_GROWTH = 1.6  # of the observations, from one window to the next
_RIDGE = 0.1
_RESTART_OFFSET = 0.02
_DECADES, _FAR = np.arange(1.0, 16), 14.0  # how far a scan goes, and scattered points
_VALLEYS, _MOST_ESCAPES = 4, 6
_GAIN = 1e-3  # of the cost; less is no gain
_COST = attrgetter("cost")


class Minimum(NamedTuple):
    cost: float
    z: Floats


def descend(
    problem: LeastSquares,
    z: Floats,
    *,
    tolerance: float = 1e-5,
    steps: int = 60,
    ridge: float = 0.0,
    held: int | None = None,
) -> Minimum:
    """Minimise cost(x) + ridge² |x - z|² from x = z, by SciPy's trust-region method.

    The coordinate `held` does not move. The cost that is returned is without the ridge, and is
    infinite if the model fails at `z` itself.
    """
    free = np.array([i != held for i in range(z.size)])
    limits = problem.limits[:, free] - z[free] + _FIRST_STEP

    pull = ridge * np.eye(z.size)[:, free]

    def moved(x: Floats) -> Floats:
        point = z.copy()
        point[free] += x - _FIRST_STEP
        return point

    @functools.lru_cache(maxsize=1)
    def remembered(x: tuple[float, ...]) -> tuple[Floats, Callable[[], Floats]]:
        point = moved(np.array(x))
        misfit, jacobian = problem.with_jacobian(point, free)
        return np.append(misfit, ridge * (point - z)), jacobian

    def residuals(x: Floats) -> Floats:
        return remembered(tuple(x))[0].copy()

    def slopes(x: Floats) -> Floats:
        return np.vstack([remembered(tuple(x))[1](), pull])

    first = np.clip(np.full(free.sum(), _FIRST_STEP), *limits)
    if not (first.size and np.isfinite(residuals(first)).all()):
        return Minimum(problem.cost(z), z)
    stops = {"ftol": tolerance, "xtol": tolerance / 10, "gtol": 1e-14, "max_nfev": steps}
    try:
        with np.errstate(all="ignore"):
            found = least_squares(residuals, first, slopes, bounds=tuple(limits), **stops)
    except ValueError:  # SciPy moves a start off its bound, where the model may fail
        return Minimum(math.inf, z)
    # A run with its variational equations may get through where the run alone gives up.
    cost = np.square(found.fun[: -z.size]).sum() if ridge else problem.cost(moved(found.x))
    return Minimum(float(cost), moved(found.x))


def search(
    problem: LeastSquares,
    starts: int | None,
    seed: int,
    workers: int | None,
    progress: Progress | None,
) -> list[Minimum]:
    """Return the end of the search from each start, from the best.

    Without a number of `starts`, it goes on until enough of them agree. Workers may run ahead, but
    their ends are taken in order, and are dropped if an earlier one has moved the guess.
    """
    random, most = np.random.default_rng([seed, 1]), starts or _MOST_STARTS
    guess, ends, best = np.zeros(len(problem.unknowns)), list[Minimum](), None
    while len(ends) < most:
        work = functools.partial(_from_start, problem, guess, seed)
        with closing(in_order(work, range(len(ends), most), workers)) as found:
            for end in found:
                ends, has_moved = sorted([*ends, end], key=_COST), False
                if best is None or ends[0].cost < best.cost * (1 - _GAIN):
                    best = _off_plateau(problem, ends[0], random)
                    ends[0], has_moved = best, best is not ends[0]
                if progress:
                    progress(len(ends) / most)
                if starts is None and _is_enough(problem, best, agreeing(ends)):
                    return [_restarted(problem, ends[0]), *ends[1:]]
                if has_moved:
                    guess = best.z
                    break
    return [_restarted(problem, ends[0]), *ends[1:]]


def _from_start(problem: LeastSquares, guess: Floats, seed: int, k: int) -> Minimum:
    """The first is the guess. Each other is the best of a few draws, early in the series."""
    if not k:
        return _from(problem, guess)
    random = np.random.default_rng(seed)
    *_, draws = (_draws(problem, random, guess, _SPREADS[j % 3]) for j in range(1, k + 1))
    early = problem.until(next(_windows(problem), math.inf))
    return _from(problem, min(draws, key=early.cost))


def agreeing(ends: Sequence[Minimum]) -> int:
    """How many are as good as the first."""
    return sum(end.cost <= ends[0].cost * (1 + 1e-4) + 1e-9 for end in ends)


def _from(problem: LeastSquares, z: Floats) -> Minimum:
    return min(descend(problem, z), _on_growing_windows(problem, z), key=_COST)


def _off_plateau(problem: LeastSquares, best: Minimum, random: np.random.Generator) -> Minimum:
    """Search across orders of magnitude, for as long as the fit is poor or flat and that gains.

    No slope leads off a plateau, and starts about a guess that is far out all agree there.
    """
    for _ in range(_MOST_ESCAPES):
        if math.isfinite(best.cost) and not (
            Misfit.of(problem, best.z).is_doubtful or Diagnosis(problem, best.z).is_flat
        ):
            break
        scattered = random.normal(0, _FAR, (_DRAWS * best.z.size, best.z.size))
        points = np.clip(scattered, *problem.limits)
        starts = [min((Minimum(problem.cost(z), z) for z in points), key=_COST)]
        through = np.unique([best.z, 0 * best.z, starts[0].z], axis=0)
        for z, i in itertools.product(through, range(best.z.size)):
            starts += _valleys(problem, z, i)
        ends = (_from(problem, z) for _, z in sorted(starts, key=_COST)[:_VALLEYS])
        if not (other := min(ends, key=_COST)).cost < best.cost * (1 - _GAIN):
            break
        best = other
    return best


def _valleys(problem: LeastSquares, z: Floats, i: int) -> Iterator[Minimum]:
    """The local minima of the cost as one unknown moves by powers of ten, and plateaus' edges."""
    logarithmic = problem.unknowns[i].logarithmic
    offsets = _DECADES * math.log(10) if logarithmic else 10.0 ** (_DECADES / 2 - 1)
    here = Minimum(problem.cost(z), z)
    for side in (1, -1):
        line = [here]
        for place in dict.fromkeys(np.clip(z[i] + side * offsets, *problem.limits[:, i])):
            moved = np.where(np.arange(z.size) == i, place, z)
            line.append(Minimum(problem.cost(moved), moved))
            if line[-1].cost == math.inf > line[-2].cost:  # further out the solver only fails
                break
        for before, point, after in zip(line, line[1:], [*line[2:], line[-1]], strict=False):
            if point.cost < before.cost * (1 - _GAIN) and point.cost * (1 - _GAIN) <= after.cost:
                yield point


def polish(problem: LeastSquares, z: Floats, rtol: float) -> tuple[LeastSquares, Floats]:
    """Finish with the solver at this tolerance, or at that of the search if it fails there."""
    with suppress(SolverError):
        problem = replace(problem, rtol=rtol).with_work_limit_at(z)
    end = descend(problem, z, tolerance=1e-11, steps=200)
    return problem, end.z


def _restarted(problem: LeastSquares, best: Minimum) -> Minimum:
    """Try again from either side, as a descent can stick at a kink.

    The sum of squares has one wherever a parameter moves a jump in the rates past an observation.
    """
    beside = (
        np.clip(best.z + step, *problem.limits) for step in (_RESTART_OFFSET, -_RESTART_OFFSET)
    )
    other = min((descend(problem, z) for z in beside), key=_COST)
    return other if other.cost < best.cost * (1 - 1e-4) else best


def _is_enough(problem: LeastSquares, best: Minimum, agreeing: int) -> bool:
    if agreeing < _ENOUGH or math.isinf(best.cost):
        return False
    residuals = problem.spread(problem.rough.residuals(best.z))
    return agreeing >= _PLENTY or best.cost < 1e-9 or not serial_correlation(problem.t, residuals)


def _draws(
    problem: LeastSquares, random: np.random.Generator, guess: Floats, spread: float
) -> Floats:
    """Return a few points: anywhere between two bounds, or else about the guess."""
    low, high = problem.limits
    boxed = np.isfinite(high - low)
    draws = random.normal(0, spread, (_DRAWS, low.size))
    draws = guess + np.where((low < guess + draws) & (guess + draws < high), draws, -draws)
    draws[:, boxed] = random.uniform(low[boxed], high[boxed], (_DRAWS, boxed.sum()))
    return np.asarray(np.clip(draws, low, high))


def _on_growing_windows(problem: LeastSquares, z: Floats) -> Minimum:
    """Fit ever more of the series, so that a cycle of the wrong length never gets out of step.

    A short window leaves much open, which the ridge keeps from drifting away.
    """
    for end in _windows(problem):
        z = descend(problem.until(end), z, tolerance=1e-2, steps=12, ridge=_RIDGE).z
    return descend(problem, z)


def _windows(problem: LeastSquares) -> Iterator[float]:
    """Yield their ends. The first has a few more observations than there are unknowns."""
    times = np.repeat(problem.t, problem.seen.sum(axis=1))
    count = max(len(problem.unknowns) + 3, times.size // 50)
    while count < times.size and times[count] < times[-1]:
        if times[count] > problem.model.run.start:
            yield float(times[count])
        count = math.ceil(count * _GROWTH)
