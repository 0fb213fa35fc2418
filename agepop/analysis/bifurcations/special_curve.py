"""A curve of folds, Hopf points or branch points in the plane of two parameters."""

import math

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.bifurcations.boundaries_result import Boundary, CodimensionTwoPoint
from agepop.analysis.bifurcations.branches import SpecialPoint
from agepop.analysis.bifurcations.codimension_two import CodimensionTwoSearch
from agepop.analysis.bifurcations.family import EquilibriumFamily
from agepop.analysis.bifurcations.hopf import unstable_count
from agepop.numerics.implicit_curve import ImplicitCurve
from agepop.numerics.normal_form import DIRECTIONS
from agepop.results.layout import by_column
from agepop.types import Floats

_SLOWEST = 1e-2  # of its first frequency: there a Hopf curve ends, as at a Bogdanov-Takens point
_NEAR = 0.05  # in the curve's own norm


class SpecialCurve:
    """The curve through a special point: F(z, p) = 0, extended by a determinant.

        fold or branch point:  det F'(z) = 0
        Hopf point:            det Δ(iω) = 0, for the characteristic matrix Δ

    Its unknowns v are those of z that are free, a Hopf point's ω, and the two places. The stocks
    that are absent at a branch point stay so: without that, its equations would be singular.
    """

    def __init__(self, family: EquilibriumFamily, start: SpecialPoint, line: ImplicitCurve) -> None:
        self._family, self._start, self.line = family, start, line
        self._free, self._is_hopf = _free(start), start.kind == "hopf"
        scales = np.append(line.absolute_scales[self._free], [start.frequency / 2] * self._is_hopf)
        far = float(np.max(line.unbounded))
        curve = ImplicitCurve(
            self._residual, scales, self._admissible, tolerance=1e-9, unbounded=far
        )
        self._traced = curve.trace(self._pack(start))
        self._search = search = CodimensionTwoSearch(family, self._traced, self._unpack)
        positions = sorted(search.rows)
        self._rows = points = [search.rows[s] for s in positions]
        places = np.array([point.u[-2:] for point in points]).T
        leading = [self._is_leading(search.rows[s], search.found.get(s)) for s in positions]
        directions = (
            DIRECTIONS[search.is_supercritical(s)] if self._is_hopf else "none" for s in positions
        )
        self.boundary = Boundary(
            start.kind,
            {a.parameter: a.values(row) for a, row in zip(family.axes, places, strict=True)},
            by_column([family.series(point.u) for point in points]),
            np.array([2 * math.pi / (point.frequency or math.nan) for point in points]),
            np.array(leading),
            np.array(list(directions)),
        )
        self.points: list[CodimensionTwoPoint] = [
            self.boundary._point(kind, positions.index(s))
            for s, kind in sorted(search.found.items())
        ]

    def double_zeros(self) -> list[Floats]:
        """Where a fold has a Bogdanov-Takens point, or a Hopf curve ends for want of frequency."""
        if self._is_hopf:
            slow = 1.1 * _SLOWEST * self._start.frequency
            return [end.u for end in (self._rows[0], self._rows[-1]) if end.frequency < slow]
        found = self._search.found.items()
        return [self._search.rows[s].u for s, kind in found if kind == "bogdanov-takens"]

    def has_double_zero_near(self, u: Floats) -> bool:
        scales = self.line.scales(u)
        return any(np.linalg.norm((own - u) / scales) < _NEAR for own in self.double_zeros())

    def contains(self, point: SpecialPoint) -> bool:
        alike = point.kind == self._start.kind and bool((_free(point) == self._free).all())
        return alike and self._traced.contains(self._pack(point))

    def notes(self) -> list[str]:
        ends = ((what, self._unpack(v).u) for what, v in self._traced.loose_ends())
        kind, where = self._start.kind, self._family.where
        loose = [f"A curve of {kind} points {what} near {where(u)}." for what, u in ends]
        return loose + self._search.notes

    def _pack(self, point: SpecialPoint) -> Floats:
        frequency = [point.frequency] * self._is_hopf
        return np.concatenate([point.u[:-2][self._free], frequency, point.u[-2:]])

    def _unpack(self, v: Floats) -> SpecialPoint:
        z = np.zeros(len(self._free))
        z[self._free] = v[: self._free.sum()]
        return SpecialPoint(self._start.kind, np.append(z, v[-2:]), v[-3] if self._is_hopf else 0.0)

    def _residual(self, v: Floats) -> Floats:
        point = self._unpack(v)
        steady, z = self._family.split(point.u)
        if self._is_hopf:
            determinant = np.linalg.det(steady.characteristic(z)(1j * point.frequency))
            critical = [determinant.real, determinant.imag / point.frequency]
        else:
            critical = [np.linalg.det(steady.jacobian(z))]
        return np.append(steady.residual(z)[self._free], critical)

    def _admissible(self, v: Floats) -> bool:
        point = self._unpack(v)
        fast = point.frequency >= _SLOWEST * self._start.frequency
        return fast and self._family.admissible(point.u)

    def _is_leading(self, point: SpecialPoint, label: str | None) -> bool:
        """Whether no eigenvalue grows, the critical ones aside."""
        eigenvalues = self._family.eigenvalues(point.u)
        if label or (len(eigenvalues) == 1 and eigenvalues[0].real > 0):  # it may not be critical
            eigenvalues = self._family.eigenvalues(point.u, afresh=True)
        distances = np.abs(eigenvalues.real + 1j * (np.abs(eigenvalues.imag) - point.frequency))
        critical = distances <= 1e-6 * np.abs(eigenvalues).max(initial=0)
        if label == "bogdanov-takens":  # rounding splits a double zero by its square root
            critical[np.argsort(distances)[:2]] = True
        return len(eigenvalues) == 1 or not unstable_count(eigenvalues[~critical])


def _free(point: SpecialPoint) -> NDArray[np.bool_]:
    return np.asarray((point.u[:-2] != 0) | (point.kind != "branch"))
