"""Linear ODEs in age, u' = A u + f, by the discontinuous Galerkin method.

On a panel of width h, with ξ from 0 to 1, u is a polynomial that takes in the value u⁻ which
arrives from the panel before. For every polynomial v of its degree,

    ∫ v du/dξ dξ + v(0) (u(0) - u⁻) = h ∫ v (A u + f) dξ.

The integrals are by Gauss-Legendre quadrature, so no rate is read on an edge. The method is
L-stable, as Radau's is, so mortality may be as large as it likes.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.numerics.legendre import Mesh, basis, gauss
from agepop.types import Floats, Integers

Array = NDArray[Any]
"""Real or complex."""


def weak_derivative(order: int) -> tuple[Floats, Floats]:
    """S and s, by which the left side has the Legendre coefficients S c - s u⁻ if u has c."""
    i, j = np.ogrid[:order, :order]
    matrix = (2 * i + 1) * np.where(i < j, 1.0, (-1.0) ** (i + j))
    return matrix, matrix[:, 0]


class NodalOperators(NamedTuple):
    """Matrices that act on the values at a panel's nodes."""

    derivative: Floats
    """Gives the left side, from u - u⁻."""
    integral: Floats
    """Its inverse."""
    outflow: Floats
    """Gives u(1)."""


@functools.cache
def nodal_operators(order: int) -> NodalOperators:
    nodes, _, to_series = gauss(order)
    derivative = basis(nodes, order) @ weak_derivative(order)[0] @ to_series
    integral: Array = np.linalg.inv(derivative)
    return NodalOperators(derivative, integral, to_series.sum(axis=0))


class Solution(NamedTuple):
    inside: Array
    """By panel, node, component and column."""
    arriving: Array
    """By edge, component and column: the values just before each edge."""


class Jumps(NamedTuple):
    """At the start of each panel, u⁻ becomes `factors` u⁻ + `terms`."""

    factors: Floats
    """By panel, component and component."""
    terms: Floats | float = 0.0
    """By panel, component and column."""


def march(
    mesh: Mesh,
    jacobian: Array,
    forcing: Array,
    start: Array,
    alive: Array,
    jumps: Jumps | None = None,
) -> Solution:
    """Solve u' = jacobian u + forcing from u = start, for each column of those two.

    All panels are solved at once, each as an affine map of its u⁻, and the maps are then chained.
    A component is 0 in the panels where it is not `alive`.
    """
    panels, order, size, columns = forcing.shape
    _, integral, outflow = nodal_operators(order)
    widths = (mesh.widths[:, None] * alive)[:, None, :, None]
    given = np.empty((panels, order, size, size + columns), forcing.dtype)
    given[..., :size] = np.eye(size) * alive[:, None, :, None]
    loads = (widths * forcing).reshape(panels, order, -1)
    given[..., size:] = (integral @ loads).reshape(forcing.shape)
    if jumps is not None:
        given[..., :size] = (alive[..., None] * jumps.factors)[:, None]
        given[..., size:] += (alive[..., None] * jumps.terms)[:, None]
    local = _within_panels(widths * jacobian, given).reshape(panels, order * size, size + columns)
    across = (outflow @ local.reshape(panels, order, -1)).reshape(panels, size, size + columns)
    arriving = _chained(across[..., :size], across[..., size:], start)
    inside = local[..., :size] @ arriving[:-1] + local[..., size:]
    return Solution(inside.reshape(forcing.shape), arriving)


def _within_panels(rates: Array, given: Array) -> Array:
    """Solve u - ∫ rates u dξ = given, for one set of components that feed each other at a time."""
    panels, order, size, columns = given.shape
    integral, reads = nodal_operators(order).integral, rates.any(axis=(0, 1))
    for own, known in block_triangular(reads.tobytes(), size):
        right, n = given[:, :, own], order * len(own)
        if len(known):
            loads = sum(rates[:, :, own, j, None] * given[:, :, j, None] for j in known)
            right += (integral @ np.reshape(loads, (panels, order, -1))).reshape(right.shape)
        block = rates[:, :, own[:, None], own].transpose(0, 2, 1, 3)[:, None]
        matrix = np.eye(n) - (integral[:, None, :, None] * block).reshape(panels, n, n)
        solved = _eliminated(matrix, right.reshape(panels, n, columns), len(own))
        given[:, :, own] = solved.reshape(right.shape)
    return given


@functools.lru_cache(maxsize=256)
def block_triangular(reads: bytes, size: int) -> list[tuple[Integers, Integers]]:
    """The strongly connected sets of components, each after and with the others it reads."""
    direct = np.frombuffer(reads, bool).reshape(size, size)
    reach = np.linalg.matrix_power(direct | np.eye(size, dtype=bool), size)
    sets = dict.fromkeys(map(tuple, (reach & reach.T)[reach.sum(axis=1).argsort()]))
    return [
        (np.flatnonzero(own), np.flatnonzero(direct[own].any(axis=0) & ~own))
        for own in map(np.array, sets)
    ]


def _eliminated(matrix: Array, right: Array, size: int) -> Array:
    """Solve by block Gauss-Jordan elimination, with a block for each of `size` components.

    Pivots stay within a component, so one that is absent takes up no rounding from the others.
    """
    if size == 1:
        return np.asarray(np.linalg.solve(matrix, right))
    n, order = matrix.shape[1], matrix.shape[1] // size
    by_component = np.arange(n).reshape(order, size).T.ravel()
    rest = np.concatenate([matrix[..., by_component], right], axis=2)[:, by_component]
    for first in range(0, n, order):
        own = slice(first, first + order)
        column, rest = rest[..., :order], rest[..., order:]
        solved = np.linalg.solve(column[:, own], rest[:, own])
        rest = rest - column @ solved
        rest[:, own] = solved
    return np.asarray(rest[:, by_component.argsort()])


def _chained(factors: Array, terms: Array, start: Array) -> Array:
    """x[0] = start and x[j + 1] = factors[j] x[j] + terms[j], by recursive doubling."""
    times = np.multiply if factors.shape[1] == 1 else np.matmul
    terms[0] += factors[0] @ start
    stride = 1
    while stride < len(terms):
        terms[stride:] += times(factors[stride:], terms[:-stride])
        factors[stride:] = times(factors[stride:], factors[:-stride])
        stride *= 2
    return np.concatenate([start[None], terms])
