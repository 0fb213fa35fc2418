"""The differential and algebraic variables, given the moments.

A variable with y' = f is solved by the discontinuous Galerkin method in time, at the same Gauss
nodes as everything else. That is the implicit Runge-Kutta method

    Y_j = y(t) + h Σ_k A_jk f(t + c_k h, Y_k),

with A the transpose of GALERKIN. It is L-stable, is of order 15 at the ends of a step, and never
evaluates a rate on a jump. An algebraic variable has Y_j = f(t + c_j h, Y_j). Stiff steps use
the simplified Newton method with the matrix I - h A ⊗ J. As J only steers the iteration and has
no part in its limit, forward differences serve.
"""

import math

from agepop_solvers.characteristics.polynomials import GALERKIN, apply
from agepop_solvers.characteristics.work import TINY_STEP, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import is_finite
from agepop_solvers.lanes import WIDTH, choose, lane, largest, load, store
from agepop_solvers.linear import factorise, solve
from agepop_solvers.machine import Section, run


@kernel
def linearise(w: Work) -> None:
    """Factorise Newton's matrix, unless plain iteration will do. Leaves the rates evaluated."""
    n = w.plan.implicit
    for v in range(n):
        store(w.rates, v, load(w.memory, w.variables[v].rate))
    for column in range(n):
        _differentiate(w, column)
    run(w, Section.RATES.value, 1)
    run(w, Section.SERIES.value, 1)  # for the sizes of the rates

    fastest = 0.0
    for v in range(w.plan.variables):
        variable = w.variables[v]
        own = w.now.h * largest(abs(load(w.jacobian, (v, v))))
        variable.noise = 1e-15 * w.now.h * largest(load(w.memory, variable.size)) / (1 + own)
        if variable.logarithm:
            variable.noise += 1e-15 * abs(variable.value)
        elif w.now.h < TINY_STEP * w.plan.duration:  # it may be reaching 0, as under a square root
            variable.noise += min(1e-15 * w.max_sizes[v], w.last_sizes[v])
        for u in range(v + 1):
            both = largest(abs(load(w.jacobian, (v, u)) * load(w.jacobian, (u, v))))
            fastest = max(fastest, w.now.h * math.sqrt(both))
    w.now.stiff = n > w.plan.variables or fastest > 1 + 0.25 * n
    if w.now.stiff:
        _assemble(w)
        factorise(w.newton, w.pivots)


@inline
def _differentiate(w: Work, column: int) -> None:
    """One column of the Jacobian at all eight times, by a forward difference."""
    values = load(w.memory, column)
    size = 1.0 if w.variables[column].logarithm else largest(abs(values))
    if size == 0:
        size = w.now.h * largest(abs(load(w.rates, column)))
    moved = values + 1e-7 * (size if size > 0 else 1.0)
    store(w.memory, column, moved)
    run(w, Section.RATES.value, 1)
    store(w.memory, column, values)
    for v in range(w.plan.implicit):
        slope = (load(w.memory, w.variables[v].rate) - load(w.rates, v)) / (moved - values)
        store(w.jacobian, (v, column), choose(slope * 0.0 == 0.0, slope, 0.0))


@inline
def _assemble(w: Work) -> None:
    for v in range(w.plan.implicit):
        for u in range(w.plan.implicit):
            slopes = load(w.jacobian, (v, u))
            for j in range(WIDTH):
                for k in range(WIDTH):
                    reach = w.now.h * GALERKIN[k, j] if v < w.plan.variables else 1.0 * (j == k)
                    same = 1.0 * (u == v and j == k)
                    w.newton[WIDTH * v + j, WIDTH * u + k] = same - reach * lane(slopes, k)


@kernel
def correct(w: Work) -> bool:
    """Put the next values of the variables in `sums`. False if a rate is no number."""
    for v in range(w.plan.implicit):
        variable = w.variables[v]
        wanted = load(w.memory, variable.rate)
        if v < w.plan.variables:
            wanted = variable.value + apply(GALERKIN, wanted) * w.now.h
        if not is_finite(wanted):
            return False
        store(w.sums, v, wanted - load(w.memory, v))
    if w.now.stiff:
        solve(w.newton, w.pivots, w.sums)
    for v in range(w.plan.implicit):
        values = load(w.memory, v) + load(w.sums, v)
        store(w.sums, v, values)
        variable = w.variables[v]
        size = max(largest(abs(values)), abs(variable.value))
        w.sizes[v] = 1.0 + 0.01 * size if variable.logarithm else size
    return True
