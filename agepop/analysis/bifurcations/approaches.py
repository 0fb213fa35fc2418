"""Where a test function comes towards 0 along a branch, and turns back between two steps.

Two special points may hide there, with no change of sign from one step to the next.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agepop.analysis.bifurcations.family import EquilibriumFamily
from agepop.analysis.bifurcations.hopf import on_axis
from agepop.importing import IMPORT_LOCK
from agepop.numerics.implicit_curve import CurveSegment
from agepop.numerics.roots import NotConverged
from agepop.types import Floats

_ROUNDING = 1e-7


class Approach(NamedTuple):
    """The extremum of a test function, and whether it lies beyond 0."""

    segment: CurveSegment
    u: Floats
    crosses: bool


def approaches(
    family: EquilibriumFamily, segments: Sequence[CurveSegment], *, hopf: bool
) -> Iterator[Approach]:
    """Of det F_z, for folds and branch points, and of the growth of the leading oscillation."""

    def damping(u: Floats) -> float:
        leading = family.eigenvalues(u)[:1]
        return float(leading[0].real) if (leading.imag * ~on_axis(leading)).any() else np.nan

    def determinant(u: Floats) -> float:
        return float(np.linalg.det(segments[0].curve.jacobian(u)[:, :-1]))

    ends = {id(p): p for segment in segments for p in segment.ends}
    determinants = {key: float(np.linalg.det(p.jacobian[:, :-1])) for key, p in ends.items()}
    dampings = functools.cache(lambda key: damping(ends[key].u))
    for before, after in itertools.pairwise(segments):
        points = list(map(id, (before.first, *after.ends)))
        with suppress(NotConverged):
            known = [determinants[p] for p in points]
            yield from () if after.is_vertical else _extremum(determinant, known, before, after)
        with suppress(NotConverged):
            if hopf:
                yield from _extremum(damping, list(map(dampings, points)), before, after)


def _extremum(
    test: Callable[[Floats], float], known: list[float], before: CurveSegment, after: CurveSegment
) -> Iterator[Approach]:
    """`known` are the values at the three ends of the segments."""
    with IMPORT_LOCK:
        from scipy.optimize import minimize_scalar

    sides = np.array([known[0], known[2]]) / (known[1] or np.nan)
    if not (sides.min() >= 1 and sides.max() > 1 + _ROUNDING):
        return

    def point(s: float) -> Floats:
        return after.point(s) if s > 0 else before.point(1 + s)

    least = minimize_scalar(
        lambda s: np.nan_to_num(test(point(s)) / known[1], nan=sides.max()),
        bounds=(-1, 1),
        options={"xatol": 2e-3},
    )
    yield Approach(after if least.x > 0 else before, point(least.x), least.fun < -_ROUNDING)
