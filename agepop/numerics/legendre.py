"""Piecewise polynomials in the Legendre basis, and Gauss-Legendre quadrature on their panels.

On the panel from e_j to e_j + h_j a function is

    f(x) = Σ_k c_jk P_k(2 ξ - 1),    ξ = (x - e_j) / h_j in [0, 1],

so c_j0 is its mean there, and the last coefficients estimate the error of the approximation.
The order is the number of coefficients, or of Gauss nodes, on each panel.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from numpy.typing import ArrayLike, NDArray

from agepop.types import Floats, Integers

_NARROWEST = 2e-13
"""A panel narrower than this share of its distance from 0 is lost in rounding."""


class GaussRule(NamedTuple):
    """Gauss-Legendre quadrature on [0, 1], which is exact up to degree 2 order - 1."""

    nodes: Floats
    weights: Floats
    to_series: Floats
    """`to_series @ values` are the Legendre coefficients of the interpolant at the nodes."""


@functools.cache
def gauss(order: int) -> GaussRule:
    x, w = legendre.leggauss(order)
    nodes, weights = (x + 1) / 2, w / 2
    norms = 2 * np.arange(order) + 1.0
    return GaussRule(nodes, weights, norms[:, None] * basis(nodes, order).T * weights)


def basis(xi: Floats, order: int) -> Floats:
    """P_k(2 ξ - 1) for each k below the order, along a new last axis."""
    return np.asarray(legendre.legvander(2 * xi - 1, order - 1))


class Mesh:
    """Panels between rising edges. `nodes` and `weights` are by panel and Gauss node."""

    def __init__(self, edges: Floats, order: int) -> None:
        self.edges, self.order, rule = edges, order, gauss(order)
        self.widths = edges[1:] - edges[:-1]
        self.nodes = edges[:-1, None] + self.widths[:, None] * rule.nodes
        self.weights = self.widths[:, None] * rule.weights

    def __len__(self) -> int:
        return len(self.widths)

    def interpolant(self, values: Floats) -> PiecewiseLegendre:
        """The function with these values, by panel, node and any further axes."""
        series = np.einsum("kn,pn...->pk...", gauss(self.order).to_series, values)
        return PiecewiseLegendre(self.edges, series)

    def bisected(self, which: NDArray[np.bool_] | Integers) -> Mesh:
        """With these panels cut in two, as far as rounding allows; itself if none can be."""
        lower, widths = self.edges[:-1][which], self.widths[which]
        middles = (lower + widths / 2)[widths > _NARROWEST * np.abs(lower + widths)]
        return Mesh(np.union1d(self.edges, middles), self.order) if len(middles) else self

    def subdivided(self, pieces: Integers) -> Mesh:
        """With each panel cut into so many equal pieces."""
        places = np.arange(pieces.sum() + 1)
        return Mesh(np.interp(places, np.append(0, pieces.cumsum()), self.edges), self.order)


@dataclass(frozen=True, eq=False)
class PiecewiseLegendre:
    """`coefficients` are by panel, degree and any further axes, for several functions at once.

    A panel holds its lower edge, and the last its upper edge too.

    >>> mesh = Mesh(np.array([0.0, 1, 3]), order=3)
    >>> square = mesh.interpolant(mesh.nodes**2)
    >>> square.integral_to([3.0]).round(12).tolist(), square.roots(4.0).round(12).tolist()
    ([9.0], [2.0])
    """

    edges: Floats
    coefficients: Floats

    @property
    def order(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def widths(self) -> Floats:
        return self.edges[1:] - self.edges[:-1]

    def __call__(self, x: ArrayLike, *, outside: float | None = 0.0) -> Floats:
        """The values. Beyond the edges they are `outside`, or for None those at the nearer end."""
        x = np.asarray(x, float)
        panel, xi = locate(self.edges, x)
        values = _sum_series(self.coefficients[panel], xi)
        if outside is None:
            return values
        beyond = (x < self.edges[0]) | (x > self.edges[-1])
        return np.where(_like(beyond, values), outside, values)

    def integrals(self) -> Floats:
        """The integral over each panel."""
        means = self.coefficients[:, 0]
        return means * _like(self.widths, means)

    def errors(self) -> Floats:
        """The size of the last two coefficients on each panel, which estimates the error there."""
        return np.asarray(np.abs(self.coefficients[:, -2:]).sum(axis=1))

    def integral_to(self, x: ArrayLike) -> Floats:
        """The integral from the first edge to x."""
        panel, xi = locate(self.edges, np.asarray(x, float))
        before, primitives = self._primitives
        part = _sum_series(primitives[panel], xi)
        return np.asarray(before[panel] + part * _like(self.widths[panel] * (xi > 0), part))

    @functools.cached_property
    def _primitives(self) -> tuple[Floats, Floats]:
        """The integral up to each panel, and the series of the integral in ξ within it."""
        integrals = self.integrals()
        before = np.concatenate([np.zeros_like(integrals[:1]), integrals[:-1].cumsum(axis=0)])
        within = legendre.legint(self.coefficients, lbnd=-1, scl=0.5, axis=1)
        return before, np.asarray(within, float)

    def integral_from(self, x: ArrayLike) -> Floats:
        """The integral from x to the last edge, summed from there so that a tail keeps digits."""
        signs = _like((-1.0) ** np.arange(self.order), self.coefficients[0])
        mirrored = PiecewiseLegendre(-self.edges[::-1], self.coefficients[::-1] * signs)
        return mirrored.integral_to(-np.asarray(x, float))

    def roots(self, level: float = 0.0) -> Floats:
        """The rising places inside the panels at which a single function equals a level.

        They are the eigenvalues of each panel's companion matrix. A jump is not a root.
        """
        means, swings = self.coefficients[:, 0], np.abs(self.coefficients[:, 1:]).sum(axis=1)
        found = [np.empty(0)]
        for j in np.flatnonzero(np.abs(means - level) < swings):  # as |P_k| <= 1
            series = legendre.legtrim(self.coefficients[j], 1e-14 * swings[j])
            roots = legendre.legroots(legendre.legsub(series, [level]))
            real = np.real(roots)[(np.abs(np.imag(roots)) < 1e-7) & (np.abs(roots) <= 1)]
            found.append(self.edges[j] + self.widths[j] * (np.sort(real) + 1) / 2)
        return np.concatenate(found)

    def projected(
        self, edges: Floats, order: int, *, outside: float | None = 0.0
    ) -> PiecewiseLegendre:
        """The L² projection on other panels: c_jk = (2 k + 1) ∫ f P_k dξ, exactly."""
        return PiecewiseLegendre(edges, projections([self], edges, order, outside=outside)[0])

    def _extended(self, low: float, high: float, outside: float | None) -> PiecewiseLegendre:
        """With a level panel on each side, which has no width unless it is needed to get there."""
        levels = np.zeros((2, *self.coefficients.shape[1:]))
        first, last = self.coefficients[0], self.coefficients[-1]
        if outside is None:
            levels[:, 0] = first[::2].sum(axis=0) - first[1::2].sum(axis=0), last.sum(axis=0)
        else:
            levels[:, 0] = outside
        edges = [min(low, self.edges[0])], self.edges, [max(high, self.edges[-1])]
        series = levels[:1], self.coefficients, levels[1:]
        return PiecewiseLegendre(np.concatenate(edges), np.concatenate(series))

    def to_powers(self) -> Floats:
        """For a single function, the coefficients of (x - e_j)^k by panel and k."""
        narrow = self.widths < 1e-240 ** (1 / self.order)  # its powers underflow: the mean will do
        series = np.where(narrow[:, None] & (np.arange(self.order) > 0), 0, self.coefficients)
        scales = np.where(narrow, 1, self.widths)[:, None] ** np.arange(self.order)
        return np.asarray(series @ _in_powers(self.order) / scales)

    @classmethod
    def from_powers(cls, edges: Floats, powers: Floats) -> PiecewiseLegendre:
        """The inverse of `to_powers`."""
        order = powers.shape[1]
        scaled = powers * np.diff(edges)[:, None] ** np.arange(order)
        return cls(edges, np.asarray(np.linalg.solve(_in_powers(order).T, scaled.T).T))


def projections(
    curves: Sequence[PiecewiseLegendre], edges: Floats, order: int, *, outside: float | None = 0.0
) -> Floats:
    """The coefficients of `projected`, for curves of one order, along a new first axis.

    Each piece in which an old panel meets a new one adds its share. Where they are the same panel
    but for rounding, that is the old series.
    """
    slack = _NARROWEST * np.abs(edges)
    shapes = {curve.coefficients.shape[:2] for curve in curves}
    if shapes == {(len(edges) - 1, order)} and all(
        (np.abs(curve.edges - edges) <= slack).all() for curve in curves
    ):
        return np.array([curve.coefficients for curve in curves])
    if outside != 0:
        curves = [curve._extended(edges[0], edges[-1], outside) for curve in curves]
    ends = np.concatenate([(curve.edges[:-1], curve.edges[1:]) for curve in curves], axis=1)
    series = np.concatenate([curve.coefficients for curve in curves])
    owners = np.arange(len(curves)).repeat([len(curve.coefficients) for curve in curves])
    first = (edges - slack)[1:].searchsorted(ends[0], "right")
    met = np.maximum((edges + slack)[:-1].searchsorted(ends[1]) - first, 0) * (ends[1] > ends[0])
    old = np.arange(len(series)).repeat(met)
    new = np.arange(len(old)) + (first + met - met.cumsum())[old]
    sources, targets = ends.take(old, 1), np.array([edges[:-1], edges[1:]]).take(new, 1)
    shares = np.zeros((len(old), order, *series.shape[2:]))
    shares[:, : series.shape[1]] = series[old, :order]
    if (differ := (np.abs(sources - targets) > _NARROWEST * np.abs(targets)).any(axis=0)).any():
        shares[differ] = _shares(series[old[differ]], sources[:, differ], targets[:, differ], order)
    places = owners[old] * (len(edges) - 1) + new
    starts = np.concatenate([places[:1] >= 0, places[1:] > places[:-1]]).nonzero()[0]
    sums = np.zeros((len(curves) * (len(edges) - 1), *shares.shape[1:]))
    sums[places[starts]] = np.add.reduceat(shares, starts)
    return sums.reshape(len(curves), -1, *shares.shape[1:])


def _shares(series: Floats, sources: Floats, targets: Floats, order: int) -> Floats:
    """Of series on some panels, in those on others. Both are rows of lower and upper edges."""
    lower, upper = np.array([sources, targets]).swapaxes(0, 1)[..., None]
    start, rule = lower.max(axis=0), gauss(max(order, series.shape[1]))
    width = upper.min(axis=0) - start
    xi = (start - lower + width * rule.nodes) / (upper - lower)
    angles = np.arccos(np.minimum(2 * xi - 1, 1))[..., None] * np.arange(len(rule.nodes))
    trials, tests = np.cos(angles) @ _in_cosines(len(rule.nodes))  # `basis`, in fewer operations
    tests = tests[..., :order] * (width / (upper - lower)[1] * rule.weights)[..., None]
    matrices = (tests * (2 * np.arange(order) + 1)).swapaxes(1, 2) @ trials[..., : series.shape[1]]
    return np.asarray(np.einsum("pkj,pj...->pk...", matrices, series))


def locate(edges: Floats, x: Floats) -> tuple[Integers, Floats]:
    """The panel nearest to each x, and the local coordinate ξ there."""
    panel = np.searchsorted(edges[1:-1], x, side="right")
    lower = edges[panel]
    return panel, np.clip((x - lower) / (edges[panel + 1] - lower), 0, 1)


def _sum_series(coefficients: Floats, xi: Floats) -> Floats:
    """Clenshaw's recurrence, for coefficients whose axes are those of ξ, the degree, and more."""
    series = np.moveaxis(coefficients, np.ndim(xi), 0)
    return np.asarray(legendre.legval(_like(2 * xi - 1, series[0]), series, tensor=False))


def _like(leading: ArrayLike, whole: Floats) -> Floats:
    """An array along the first axes of another, shaped to broadcast against it."""
    return np.reshape(leading, np.shape(leading) + (1,) * (np.ndim(whole) - np.ndim(leading)))


@functools.cache
def _in_cosines(order: int) -> Floats:
    """Column k holds P_k(cos θ) in terms of cos jθ, which is its Chebyshev series."""
    angles = np.pi * (np.arange(order) + 0.5) / order
    cosines = np.cos(np.outer(angles, np.arange(order)))
    return np.asarray(np.linalg.solve(cosines, basis((np.cos(angles) + 1) / 2, order)), float)


@functools.cache
def _in_powers(order: int) -> Floats:
    """Row k holds P_k(2 ξ - 1) in powers of ξ."""
    rows = np.zeros((order, order))
    for k in range(order):
        rows[k, : k + 1] = Legendre.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return rows
