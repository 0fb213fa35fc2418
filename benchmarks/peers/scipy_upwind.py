"""First-order upwind differences in age, under SciPy's integrators."""

from collections.abc import Callable

import numpy as np

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import equations, even_cells
from benchmarks.peers.ladder import climb, geometric, integrate
from benchmarks.timing import Run

NAME = "SciPy, upwind"


def measure(case: Case, cap: float) -> list[Run]:
    return climb(case, _prepare, geometric(100, 2), ["RK23", "RK45"], cap)


def _prepare(case: Case, size: int, method: str, rtol: float) -> Callable[[], Series]:
    ages, width = even_cells(case, size, rtol)
    model, count = equations(case, ages, np.full_like(ages, width)), len(ages)

    def rate(_: float, state: Floats) -> Floats:
        mortality, variables = model.rates(state)
        inflow = np.concatenate(([model.births(state)], state[: count - 1], variables))
        inflow[:count] = (inflow[:count] - state[:count]) / width - mortality * state[:count]
        return inflow

    return lambda: integrate(case, model, rate, method, rtol)
