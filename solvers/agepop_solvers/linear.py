"""Small dense linear systems, solved in place: a kernel cannot allocate for LAPACK."""

import numpy as np
from numpy.typing import NDArray

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import WIDTH, Floats, Lanes, largest, load, splat, store


@kernel
def factorise(matrix: Floats, pivots: NDArray[np.int64]) -> None:
    """LU factorisation with row pivoting. A singular matrix leaves values that are not finite."""
    n = len(pivots)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(n if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, n):
            if matrix[i, k] != 0:
                ratio = matrix[i, k] = matrix[i, k] / matrix[k, k]
                for j in range(n - WIDTH, k, -WIDTH):
                    store(matrix, (i, j), load(matrix, (i, j)) - load(matrix, (k, j)) * ratio)
                for j in range(k + 1, k + 1 + (n - k - 1) % WIDTH):
                    matrix[i, j] -= ratio * matrix[k, j]


@kernel
def solve(matrix: Floats, pivots: NDArray[np.int64], right: Floats) -> None:
    """Overwrite the first values of `right`, a contiguous array of any shape, by the solution."""
    n, x = len(pivots), right.flat
    for k in range(n):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]
    for k in range(n):
        value = x[k]
        for i in range(k + 1, n):
            x[i] -= matrix[i, k] * value
    for k in range(n - 1, -1, -1):
        value = x[k] = x[k] / matrix[k, k]
        for i in range(k):
            x[i] -= matrix[i, k] * value


@inline
def _times(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    """(a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c


@kernel
def factorise_lanes(matrix: Floats, n: int) -> None:
    """LU factorisation of eight complex matrices, `[row, column, real or imaginary, lane]`.

    The lanes cannot exchange rows, so this is for matrices that need no pivoting, as those with a
    positive definite Hermitian part. The diagonal is left holding the pivots' reciprocals.
    """
    for k in range(n):
        x, y = load(matrix, (k, k, 0)), load(matrix, (k, k, 1))
        scale = 1.0 / (x * x + y * y)
        x, y = x * scale, -y * scale
        store(matrix, (k, k, 0), x)
        store(matrix, (k, k, 1), y)
        for i in range(k + 1, n):
            a, b = _times(load(matrix, (i, k, 0)), load(matrix, (i, k, 1)), x, y)
            store(matrix, (i, k, 0), a)
            store(matrix, (i, k, 1), b)
            if n > 16 and largest(abs(a) + abs(b)) == 0:  # large ones are sparse
                continue
            for j in range(k + 1, n):
                c, d = load(matrix, (k, j, 0)), load(matrix, (k, j, 1))
                store(matrix, (i, j, 0), load(matrix, (i, j, 0)) - a * c + b * d)
                store(matrix, (i, j, 1), load(matrix, (i, j, 1)) - a * d - b * c)


@kernel
def solve_lanes(matrix: Floats, n: int, right: Floats) -> None:
    """Overwrite `right[row, real or imaginary, lane]` by the eight solutions."""
    for i in range(n):
        x, y = _eliminated(matrix, right, i, range(i))
        store(right, (i, 0), x)
        store(right, (i, 1), y)
    for i in range(n - 1, -1, -1):
        x, y = _eliminated(matrix, right, i, range(n - 1, i, -1))
        x, y = _times(x, y, load(matrix, (i, i, 0)), load(matrix, (i, i, 1)))
        store(right, (i, 0), x)
        store(right, (i, 1), y)


@inline
def _eliminated(matrix: Floats, right: Floats, i: int, known: range) -> tuple[Lanes, Lanes]:
    """Row i of the right-hand side, less the terms of the known values."""
    ac = bd = ad = bc = splat(0.0)
    for k in known:
        a, b = load(matrix, (i, k, 0)), load(matrix, (i, k, 1))
        c, d = load(right, (k, 0)), load(right, (k, 1))
        ac, bd, ad, bc = ac + a * c, bd + b * d, ad + a * d, bc + b * c
    return load(right, (i, 0)) - (ac - bd), load(right, (i, 1)) - (ad + bc)
