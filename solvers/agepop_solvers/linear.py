"""Small dense linear systems, solved in place: a kernel cannot allocate for LAPACK."""

import numpy as np
from numpy.typing import NDArray

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import Floats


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
                target, source = matrix[i, k + 1 :], matrix[k, k + 1 :]
                for j in range(len(target)):
                    target[j] -= ratio * source[j]


@kernel
def solve(matrix: Floats, pivots: NDArray[np.int64], right: Floats) -> None:
    """Overwrite the first values of `right`, a contiguous array of any shape, by the solution."""
    n, x = len(pivots), right.flat
    for k in range(n):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]
    for i in range(n):
        value = x[i]
        for j in range(i):
            value -= matrix[i, j] * x[j]
        x[i] = value
    for i in range(n - 1, -1, -1):
        value = x[i]
        for j in range(i + 1, n):
            value -= matrix[i, j] * x[j]
        x[i] = value / matrix[i, i]
