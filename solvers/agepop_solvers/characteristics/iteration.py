"""Solve a step for its scalar unknowns, by fixed-point iteration with Anderson acceleration.

G(z) carries the cohorts under the scalars z, integrates them into the moments, and makes one
simplified Newton step on the variables. With residuals f_k = G(z_k) - z_k, the next iterate is

    z_(k+1) = G(z_k) - ΔG γ,    γ = argmin ‖f_k - ΔF γ‖,

where ΔF and ΔG hold the last changes of f and G. ΔF is kept orthonormal by Gram-Schmidt.

The result G(z_k) is off by about θ ‖f_k‖, where θ is the largest contraction ‖ΔG‖ / ‖f‖ that the
step has shown. That error is held to the tolerance.
"""

import math

import numpy as np

from agepop_solvers.characteristics.moments import clip_moments, sweep
from agepop_solvers.characteristics.panels import scale_of
from agepop_solvers.characteristics.polynomials import evaluate, nodes, to_legendre
from agepop_solvers.characteristics.variables import correct, linearise
from agepop_solvers.characteristics.work import (
    HISTORY,
    LONG_HISTORY,
    TINY_STEP,
    VERY_STIFF,
    Status,
    Work,
)
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import is_finite
from agepop_solvers.lanes import WIDTH, lane, larger, largest, load, splat, store, total, with_lane
from agepop_solvers.machine import Section, read, run

# Rows of `iterates`: orthonormal changes of the residual, the matching changes of the result,
_RESULTS = LONG_HISTORY
# and then the last residual and result, the present iterate, and the residual's weights.
_RESIDUAL, _RESULT, _ITERATE, _WEIGHTS, ITERATES = range(2 * LONG_HISTORY, 2 * LONG_HISTORY + 5)
_LOOSEST = 0.1
"""The largest residual, as a share of the run's tolerance: the cohorts were carried under z_k."""


@inline
def _iteration_tolerance(w: Work) -> float:
    """Errors of iteration pile up from step to step, so they are kept well below the others.

    A fast exchange is a difference of large flows, whose rounding no iteration can remove.
    An error in a flow that returns through age 0 is made anew at each turnover.
    """
    noise = min(4e-15 * w.now.stiffness, 0.3 * w.plan.tolerance)
    return max(0.003 * w.plan.tolerance / max(1.0, w.now.turnovers / VERY_STIFF), 2e-14, noise)


@kernel
def fastest_loss(w: Work, g: int, e: int) -> float:
    loss = splat(0.0)
    for c in range(w.groups[g].first, w.groups[g].last):
        for i in range(WIDTH * w.components[c].is_density):
            loss = larger(loss, read(w, w.components[c].loss, WIDTH * e + i))
    return largest(loss)


@inline
def _turnovers(w: Work) -> float:
    fastest = 0.0
    for g in range(len(w.groups)):
        for e in range(w.groups[g].elements * w.groups[g].returns):
            fastest = max(fastest, fastest_loss(w, g, e))
    return fastest * w.now.h


@kernel
def predict(w: Work) -> None:
    """Extrapolate the last step's Legendre series, truncated where their terms are least."""
    reach = w.now.h / w.now.previous if w.now.previous > 0 else 0.0
    z = 1.0 + 2.0 * reach
    for m in range(w.plan.unknowns):
        coefficients = to_legendre(load(w.past, m))
        degree, least, older, newer = WIDTH, np.inf, 1.0, z
        last = abs(lane(coefficients, 1)) * z
        for k in range(2, WIDTH):
            older, newer = newer, ((2 * k - 1) * z * newer - (k - 1) * older) / k
            term = abs(lane(coefficients, k)) * newer
            if term + last < least:
                degree, least = k, term + last
            last = term
        end = total(coefficients)
        for k in range(degree, WIDTH):
            coefficients = with_lane(coefficients, k, 0.0)
        values = evaluate(coefficients, 1.0 + reach * nodes()) + (end - total(coefficients))
        trusted = reach > 0 and least < 0.5 * w.last_sizes[m]
        store(w.memory, m, values if trusted else splat(end))


@kernel
def converge(w: Work) -> int:
    """Leave the solution in the registers, and the cohorts that go with it.

    Along a chain of life stages that start empty, each iteration settles one more, which Anderson's
    method takes for no progress. So where a shorter step is no remedy, plain iteration is tried.
    """
    status = _iterate(w, True)
    if status == Status.NO_CONVERGENCE and 0 < w.now.h < TINY_STEP * w.plan.duration:
        predict(w)
        return _iterate(w, False)
    return status


@kernel
def _iterate(w: Work, accelerated: bool) -> int:
    residual, best, depth, k, nonzero = 1.0, np.inf, 0, 0, 0
    misleading, history, contraction = False, HISTORY, 0.0
    while k < 4 * history + w.plan.unknowns:
        w.now.iterations += 1
        tolerance = max(_iteration_tolerance(w), 0.01 * residual)
        status = _improve(w, k == 0, k % history == 0, tolerance)
        if status != Status.RUNNING:
            return status
        if k == 0:
            w.now.turnovers = _turnovers(w)
            history = LONG_HISTORY if w.now.turnovers > VERY_STIFF else HISTORY
        last, residual, target = residual, _residual(w), _iteration_tolerance(w)
        # Turnovers magnify an error, and a noise floor understates the residual.
        if k and w.now.h > 0 and not (w.now.turnovers or w.now.emptied):
            contraction = max(contraction, _change_of_result(w) / last)
            target = max(target, min(target / contraction, _LOOSEST * w.plan.tolerance))
        if residual <= target and (last <= 100 * _iteration_tolerance(w) or not w.now.iterated):
            for m in range(w.plan.unknowns):
                store(w.memory, m, load(w.sums, m))
            run(w, Section.RATES.value, 1)
            return Status.RUNNING.value
        count = 0
        for m in range(w.plan.unknowns):
            count += w.sizes[m] > 0
        if count > nonzero:  # an unknown that leaves 0 is progress too
            k, nonzero = 0, count
        if k % 5 == 0:
            if accelerated and k >= history and w.now.h > 0 and residual > 0.1 * best:
                break
            best = residual
        depth = _accelerate(w, depth if accelerated and k % history and not misleading else -1)
        # A residual that may be only what an exchange left unsettled says nothing about G.
        misleading = w.now.stiffness > 0 and residual < tolerance
        k += 1
    return Status.NO_CONVERGENCE.value


@inline
def _improve(w: Work, fresh: bool, afresh: bool, tolerance: float) -> int:
    """Map the registers to better values in `sums`: the moments first, and then the variables."""
    if w.now.clipping:
        clip_moments(w, w.memory)
    if len(w.groups):
        run(w, Section.RATES.value, 1)
    status = sweep(w, fresh, tolerance)
    if status != Status.RUNNING:
        return status
    for m in range(w.plan.unknowns):
        store(w.iterates, (_ITERATE, m), load(w.memory, m))
        if m >= w.plan.implicit and not is_finite(load(w.sums, m)):
            return Status.NOT_A_NUMBER.value
    if w.plan.implicit:
        for m in range(w.plan.implicit, w.plan.unknowns):
            store(w.memory, m, load(w.sums, m))
        run(w, Section.RATES.value, 1)
        if afresh:
            linearise(w)
        if not correct(w):
            return Status.NOT_A_NUMBER.value
    return Status.RUNNING.value


@inline
def _residual(w: Work) -> float:
    worst = 0.0
    for m in range(w.plan.unknowns):
        noise = w.variables[m].noise / _iteration_tolerance(w) if m < w.plan.variables else 0.0
        change = load(w.sums, m) - load(w.iterates, (_ITERATE, m))
        relative = largest(abs(change)) / (scale_of(w, m) + noise) if is_finite(change) else np.inf
        if relative > worst:
            worst, w.now.culprit = relative, m
    return worst


@inline
def _change_of_result(w: Work) -> float:
    worst = 0.0
    for m in range(w.plan.unknowns):
        change = load(w.sums, m) - load(w.iterates, (_RESULT, m))
        worst = max(worst, largest(abs(change)) / scale_of(w, m))
    return worst


@kernel
def _accelerate(w: Work, depth: int) -> int:
    """Put the next iterate in the registers, and return the number of changes remembered.

    A depth of -1 forgets them all.
    """
    n, rows = w.plan.unknowns, w.iterates
    for m in range(n):
        if depth < 0 or rows[_WEIGHTS, m, 0] == 0:
            rows[_WEIGHTS, m, 0] = 1 / scale_of(w, m) if w.sizes[m] > 0 else 0.0
        result = load(w.sums, m)
        residual = (result - load(rows, (_ITERATE, m))) * rows[_WEIGHTS, m, 0]
        if depth >= 0:
            store(rows, (depth, m), residual - load(rows, (_RESIDUAL, m)))
            store(rows, (_RESULTS + depth, m), result - load(rows, (_RESULT, m)))
        store(rows, (_RESIDUAL, m), residual)
        store(rows, (_RESULT, m), result)
        store(w.memory, m, result)
    if depth < 0 or _orthonormalise(w, depth):
        depth += 1
    elif w.now.turnovers <= VERY_STIFF:  # or else plain iteration would make no headway
        depth = 0
    for k in range(depth):
        amount = _dot(w, k, _RESIDUAL)
        for m in range(n):
            store(w.memory, m, load(w.memory, m) - load(rows, (_RESULTS + k, m)) * amount)
    return depth


@inline
def _dot(w: Work, i: int, j: int) -> float:
    products = splat(0.0)
    for m in range(w.plan.unknowns):
        products += load(w.iterates, (i, m)) * load(w.iterates, (j, m))
    return total(products)


@inline
def _orthonormalise(w: Work, new: int) -> bool:
    """Gram-Schmidt on the newest change. False if the older ones already span it."""
    rows, length = w.iterates, _dot(w, new, new)
    for j in range(new * (2 if w.now.turnovers > VERY_STIFF else 1)):
        k = j % new  # a second round keeps a long history orthogonal
        amount = _dot(w, k, new)
        for m in range(w.plan.unknowns):
            for block in (0, _RESULTS):
                older = load(rows, (block + k, m))
                store(rows, (block + new, m), load(rows, (block + new, m)) - older * amount)
    left = _dot(w, new, new)
    for m in range(w.plan.unknowns):
        for block in (0, _RESULTS):
            store(rows, (block + new, m), load(rows, (block + new, m)) * (1 / math.sqrt(left)))
    return left > 1e-16 * length
