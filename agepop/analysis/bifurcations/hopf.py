"""Hopf points: where a pair of eigenvalues ±iω crosses the imaginary axis along a branch.

The test function is the real part of the k-th eigenvalue from the right. It is continuous even
where eigenvalues meet or overtake each other, so a change in the number of unstable eigenvalues
always brackets one of its zeros.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.bifurcations.family import EquilibriumFamily
from agepop.importing import IMPORT_LOCK
from agepop.numerics.implicit_curve import CurveSegment
from agepop.numerics.roots import NotConverged
from agepop.types import Complexes, Floats

_ON_AXIS, _CRITICAL = 1e-9, 1e-7  # real part over imaginary
_MOST_STEPS = 10


def on_axis(eigenvalues: Complexes) -> NDArray[np.bool_]:
    """Which lie on the imaginary axis, but for rounding."""
    return np.asarray(np.abs(eigenvalues.real) <= _ON_AXIS * np.abs(eigenvalues.imag))


def unstable_count(eigenvalues: Complexes) -> int:
    return sum(x.real > _ON_AXIS * abs(x.imag) for x in eigenvalues.tolist())


def hopf_points(
    family: EquilibriumFamily, segment: CurveSegment, low: float, high: float, *, leading_only: bool
) -> Iterator[tuple[Floats, float]]:
    """Yield each point between s = `low` and `high`, with its ω."""
    with IMPORT_LOCK:
        from scipy.optimize import brentq

    def eigenvalue(s: float, rank: int) -> complex:
        if rank >= len(eigenvalues := family.eigenvalues(u := segment.point(s))):
            eigenvalues = family.eigenvalues(u, afresh=True)
        if rank >= len(eigenvalues):
            raise NotConverged("the critical eigenvalue was lost.")
        return complex(eigenvalues[rank])

    def test(s: float, rank: int) -> float:
        value = eigenvalue(s, rank)
        return 0.0 if abs(value.real) < 1e-12 * abs(value) else value.real

    fewer, more = sorted(unstable_count(family.eigenvalues(segment.point(s))) for s in (low, high))
    if leading_only and fewer:
        return
    for rank in range(fewer, min(more - 1, 1) if leading_only else more - 1, 2):
        least, s = min((test(s, rank), s) for s in (low, high))
        if least < 0:
            ends = {end: eigenvalue(end, rank) for end in (low, high)}
            s = _crossing_of_one(family, segment, ends) or low
            if not abs(eigenvalue(s, rank).real) < 1e-9 * abs(eigenvalue(s, rank).imag):
                s = brentq(test, low, high, (rank,), xtol=1e-10, maxiter=40, disp=False)
        value = eigenvalue(s, rank)
        if not abs(value.real) < _CRITICAL * abs(value.imag):
            raise NotConverged("the eigenvalues jump across the axis.")
        yield segment.point(s), abs(value.imag)
    if more % 2 and not fewer:
        raise NotConverged("a real eigenvalue crosses where there is no fold or branch point.")


def _crossing_of_one(
    family: EquilibriumFamily, segment: CurveSegment, ends: dict[float, complex]
) -> float | None:
    """Where the root that grows at one end crosses the axis, if it can be followed by itself.

    That is far cheaper than the whole spectrum at each step. The method is the secant's.
    """
    (s0, r0), (s1, r1) = sorted(ends.items(), key=lambda end: end[1].real)
    r0, r1 = (complex(r.real, abs(r.imag)) for r in (r0, r1))
    if abs(r0.imag - r1.imag) > 0.05 * r1.imag:  # they may be different roots
        r0 = complex(r0.real, r1.imag)
    for _ in range(_MOST_STEPS):
        share = r1.real / (r1.real - r0.real or np.nan)
        if not min(ends) < (s := s1 + share * (s0 - s1)) < max(ends):
            return None
        steady, z = family.split(segment.point(s))
        if not steady.structure.groups:
            return None
        if (root := steady.characteristic(z).root_near(r1 + share * (r0 - r1))) is None:
            return None
        if abs(root.real) < 1e-11 * abs(root):
            return s
        s0, r0, s1, r1 = s1, r1, s, root
    return None
