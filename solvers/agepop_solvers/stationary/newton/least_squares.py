"""The shortest x that minimises |A x - b|, by a complete orthogonal decomposition.

Householder reflections with column pivoting give A P = Q [R S; 0 0], which reveals the rank. More
reflections, from the right, give [R S] = [T 0] Z. Then x = P Zᵀ [T⁻¹ Qᵀ b; 0].
"""

import math

import numpy as np
from numpy.typing import NDArray

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import Floats

Integers = NDArray[np.int64]


@kernel
def least_squares(
    columns: Floats, b: Floats, x: Floats, order: Integers, spare: Floats, cutoff: float
) -> None:
    """`columns` is Aᵀ. All the arrays are overwritten, and b needs room for x.

    A pivot below `cutoff` times the first counts as 0.
    """
    n, rank = len(columns), _triangulate(columns, b, order, cutoff)
    for k in range(rank - 1 if rank < n else -1, -1, -1):
        spare[k] = _clear_row(columns, k, rank)
    for k in range(rank - 1, -1, -1):
        b[k] /= columns[k, k]
        for i in range(k):
            b[i] -= columns[k, i] * b[k]
    for j in range(rank, n):
        b[j] = 0.0
    for k in range(rank if rank < n else 0):
        _reflect_row(columns, k, rank, spare[k], b)
    for j in range(n):
        x[order[j]] = b[j]


@kernel
def _triangulate(columns: Floats, b: Floats, order: Integers, cutoff: float) -> int:
    """Leave [R S] in `columns` and Qᵀ b in b, and return the rank."""
    n, m = columns.shape
    for j in range(n):
        order[j] = j
    for k in range(min(m, n)):
        best, largest = k, 0.0
        for j in range(k, n):
            squares = _product(columns[j], columns[j], k, m)
            if squares > largest:
                best, largest = j, squares
        if not math.sqrt(largest) > (cutoff * abs(columns[0, 0]) if k else 0.0):
            return k
        order[k], order[best] = order[best], order[k]
        for i in range(m):
            columns[k, i], columns[best, i] = columns[best, i], columns[k, i]
        v = columns[k]
        pivot = -math.copysign(math.sqrt(largest), v[k])
        v[k] -= pivot
        for j in range(k + 1, n):
            _reflect_column(v, k, pivot, columns[j])
        _reflect_column(v, k, pivot, b)
        v[k] = pivot
    return min(m, n)


@kernel
def _reflect_column(v: Floats, k: int, pivot: float, column: Floats) -> None:
    share = _product(v, column, k, len(v)) / (pivot * v[k])
    for i in range(k, len(v)):
        column[i] += share * v[i]


@kernel
def _product(x: Floats, y: Floats, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first, stop):
        total += x[i] * y[i]
    return total


@kernel
def _clear_row(columns: Floats, k: int, rank: int) -> float:
    """Reflect row k of S into R's diagonal. The reflection I - τ v vᵀ has v = (1, what is left)."""
    diagonal, squares = columns[k, k], columns[k, k] ** 2
    for j in range(rank, len(columns)):
        squares += columns[j, k] ** 2
    columns[k, k] = pivot = -math.copysign(math.sqrt(squares), diagonal)
    for j in range(rank, len(columns)):
        columns[j, k] /= diagonal - pivot
    tau = 1 - diagonal / pivot
    for i in range(k):
        _reflect_row(columns, k, rank, tau, columns[:, i])
    return tau


@kernel
def _reflect_row(columns: Floats, k: int, rank: int, tau: float, row: Floats) -> None:
    share = row[k]
    for j in range(rank, len(columns)):
        share += columns[j, k] * row[j]
    row[k] -= tau * share
    for j in range(rank, len(columns)):
        row[j] -= tau * share * columns[j, k]
