"""py-pde's central differences, under SciPy's integrators, as in its `scipy` solver.

Compiling a whole equation takes too long to repeat for each grid. So only the derivative is
compiled, and the ghost cells are set directly, which spares py-pde's slower boundary objects.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pde.grids.cartesian import UnitGrid

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import equations, even_cells
from benchmarks.peers.ladder import climb, geometric, integrate
from benchmarks.timing import Run

NAME = "py-pde"


def measure(case: Case, cap: float) -> list[Run]:
    return climb(case, _prepare, geometric(75, 2), ["RK45", "DOP853"], cap)


@functools.cache
def _operator(count: int) -> Any:
    """The derivative on cells of width 1, compiled by a first call."""
    derivative = UnitGrid([count]).make_operator_no_bc("d_dx", backend="numba")
    derivative(np.zeros(count + 2), np.zeros(count))
    return derivative


def _prepare(case: Case, size: int, method: str, rtol: float) -> Callable[[], Series]:
    ages, width = even_cells(case, size, 1e-6 if rtol < 1e-5 else 1e-3)
    model, count = equations(case, ages, np.full_like(ages, width)), len(ages)
    derivative, padded, slope = _operator(count), np.zeros(count + 2), np.zeros(count)

    def rate(_: float, state: Floats) -> Floats:
        mortality, variables = model.rates(state)
        n = padded[1:-1] = state[:count]
        padded[0], padded[-1] = 2 * model.births(state) - n[0], 2 * n[-1] - n[-2]
        derivative(padded, slope)
        return np.concatenate((slope * (-1 / width) - mortality * n, variables))

    return lambda: integrate(case, model, rate, method, rtol)
