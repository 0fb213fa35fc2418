"""Piecewise polynomials in the Legendre basis, and Gauss-Legendre quadrature on their panels.

On the panel from e_j to e_j + h_j a function is

    f(x) = Σ_k c_jk P_k(2 ξ - 1),    ξ = (x - e_j) / h_j in [0, 1],

so c_j0 is its mean there, and the last coefficients estimate the error of the approximation.
The order is the number of coefficients, or of Gauss nodes, on each panel.
"""

from __future__ import annotations

import functools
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
        old, new = (np.asarray(x, float).tobytes() for x in (self.edges, edges))
        if (parts := _overlaps(old, self.order, new, order)) is None:
            return PiecewiseLegendre(edges, self.coefficients)
        series = self.coefficients[parts.panels]
        if outside is None:
            first, last = self.coefficients[0], self.coefficients[-1]
            below, above = first[::2].sum(axis=0) - first[1::2].sum(axis=0), last.sum(axis=0)
        else:
            below = above = outside
        for beyond, level in ((parts.below, below), (parts.above, above)):
            series[beyond], series[beyond, 0] = 0.0, level
        shares = np.einsum("pkj,pj...->pk...", parts.matrices, series)
        return PiecewiseLegendre(edges, np.add.reduceat(shares, parts.starts))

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


class _Overlaps(NamedTuple):
    """The pieces into which two sets of panels cut each other."""

    panels: Integers
    """The old one of each piece."""
    matrices: Floats
    """From its series to the piece's share in that of the new panel."""
    starts: Integers
    """The first piece of each new panel."""
    below: slice
    above: slice
    """The pieces beyond the old panels."""


@functools.lru_cache(maxsize=64)
def _overlaps(old: bytes, old_order: int, new: bytes, order: int) -> _Overlaps | None:
    """For edges as bytes, which recur as a periodic state's do. None if the panels are the same."""
    sources, edges = np.frombuffer(old), np.frombuffer(new)
    is_alike = old_order == order and len(edges) == len(sources)
    if is_alike and (np.abs(edges - sources) <= _NARROWEST * np.abs(edges)).all():
        return None
    inner = sources[(sources > edges[0]) & (sources < edges[-1])]
    common = Mesh(np.union1d(edges, inner), max(order, old_order))
    lower = common.edges[:-1]
    panels = [x[1:-1].searchsorted(lower, side="right") for x in (edges, sources)]
    ends = np.array(
        [[x[j], x[j + 1] - x[j]] for x, j in zip((edges, sources), panels, strict=True)]
    )
    xi = (common.nodes - ends[:, 0, :, None]) / ends[:, 1, :, None]
    tests, trials = basis(xi.clip(0, 1), common.order)
    tests = tests[..., :order] * (common.weights / ends[0, 1, :, None])[..., None]
    matrices = (tests * (2 * np.arange(order) + 1)).swapaxes(1, 2) @ trials[..., :old_order]
    first, last = lower.searchsorted(sources[[0, -1]])
    starts = common.edges.searchsorted(edges[:-1])
    return _Overlaps(panels[1], matrices, starts, slice(first), slice(last, None))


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
def _in_powers(order: int) -> Floats:
    """Row k holds P_k(2 ξ - 1) in powers of ξ."""
    rows = np.zeros((order, order))
    for k in range(order):
        rows[k, : k + 1] = Legendre.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return rows
