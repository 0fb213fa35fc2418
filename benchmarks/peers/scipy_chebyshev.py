"""Chebyshev collocation in each stage of life, under SciPy's integrators.

The inflow is the value at a stage's first node, which is therefore not part of the state.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import equations, stage_edges
from benchmarks.peers.ladder import climb, geometric, integrate
from benchmarks.timing import Run

NAME = "SciPy, Chebyshev"


def measure(case: Case, cap: float) -> list[Run]:
    sizes = [*range(10, 50, 4), *(s for _, s in zip(range(12), geometric(56, 1.35), strict=False))]
    return climb(case, _prepare, sizes, ["RK45", "DOP853", "LSODA"], cap)


def _nodes(size: int) -> tuple[Floats, Floats, Floats]:
    """Chebyshev's points on [0, 1], the matrix that differentiates, and Clenshaw-Curtis weights."""
    k = np.arange(size + 1)
    x = (1 - np.cos(np.pi * k / size)) / 2
    signs = (-1.0) ** k * np.where(k % size, 1, 2)
    slope = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(size + 1))
    slope -= np.diag(slope.sum(axis=1))
    integrals = np.zeros(size + 1)
    integrals[::2] = 1 / (1 - k[::2] ** 2.0)
    weights = np.linalg.solve(chebyshev.chebvander(2 * x - 1, size).T, integrals)
    return x, slope, weights.astype(float)


def _prepare(case: Case, size: int, method: str, rtol: float) -> Callable[[], Series]:
    x, slope, quadrature = _nodes(size)
    stages = list(pairwise(stage_edges(case, rtol)))
    ages = np.concatenate([low + (high - low) * x for low, high in stages])
    ages[size + 1 :: size + 1] += 1e-10  # a stage's first node has that stage's rates
    weights = np.concatenate([(high - low) * quadrature for low, high in stages])
    model, count = equations(case, ages, weights), len(ages)
    transport = [-slope / (high - low) for low, high in stages]
    inlets = range(0, count, size + 1)
    free = np.delete(np.arange(len(model.initial)), inlets)
    full, change = model.initial.copy(), np.zeros_like(model.initial)

    def fill(state: Floats) -> tuple[Floats | float, list[float]]:
        full[free] = state
        for inlet in inlets[1:]:
            full[inlet] = full[inlet - 1]
        # Newborns bear no young, but they count in the total that mortality may follow.
        full[0] = model.births(full)
        return model.rates(full)

    def rate(_: float, state: Floats) -> Floats:
        mortality, change[count:] = fill(state)
        for inlet, matrix in zip(inlets, transport, strict=True):
            matrix.dot(full[inlet : inlet + size + 1], out=change[inlet : inlet + size + 1])
        change[:count] -= mortality * full[:count]
        return change[free]

    def series(states: Floats) -> Series:
        columns = []
        for state in states.T:
            fill(state)
            columns.append(full.copy())
        return model.series(np.transpose(columns))

    reduced = replace(model, initial=model.initial[free], series=series)
    return lambda: integrate(case, reduced, rate, method, rtol)
