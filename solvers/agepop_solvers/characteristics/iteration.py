"""Solve a step for its scalar unknowns, by fixed-point iteration with Anderson acceleration.

G(z) carries the cohorts under the scalars z, integrates them into the moments, and makes one
simplified Newton step on the variables. With residuals f_k = G(z_k) - z_k, the next iterate is

    z_(k+1) = G(z_k) - ΔG γ,    γ = argmin ‖f_k - ΔF γ‖,

where ΔF and ΔG hold the last changes of f and G. ΔF is kept orthonormal by Gram-Schmidt.

G is much the same from one step to the next. So a matrix B with B ΔF = ΔG is handed on, and deals
with the part of the residual that this step has not yet explored: z_(k+1) also loses
B (f_k - ΔF γ). Each accepted step makes Broyden's least change to it, B += (ΔG - B ΔF) ΔFᵀ.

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
from agepop_solvers.lanes import (
    WIDTH,
    Lanes,
    lane,
    larger,
    largest,
    load,
    splat,
    store,
    total,
    with_lane,
)
from agepop_solvers.machine import Section, read, run

# Rows of `iterates`: orthonormal changes of the residual, the matching changes of the result,
_RESULTS = LONG_HISTORY
# and then the last residual and result, the present iterate, and the residual's weights,
_RESIDUAL, _RESULT, _ITERATE, _WEIGHTS = range(2 * LONG_HISTORY, 2 * LONG_HISTORY + 4)
# and the part of the residual that its changes do not span.
_REST, ITERATES = _WEIGHTS + 1, _WEIGHTS + 2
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
        depth = depth if accelerated and k % history and not misleading else -1
        if residual <= target and (last <= 100 * _iteration_tolerance(w) or not w.now.iterated):
            w.now.secants = _remember(w, depth) if _learns(w) else 0
            for m in range(w.plan.unknowns):
                store(w.memory, m, load(w.sums, m))
            run(w, Section.RATES.value, 1)
            return Status.RUNNING.value
        count = 0
        for m in range(w.plan.unknowns):
            count += w.sizes[m] > 0
        if count > nonzero:  # an unknown that leaves 0 is progress too
            k, nonzero, depth = 0, count, -1
        if k % 5 == 0:
            if accelerated and k >= history and w.now.h > 0 and residual > 0.1 * best:
                break
            best = residual
        depth = _remember(w, depth)
        _accelerate(w, depth, accelerated and _recalls(w))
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
def _remember(w: Work, depth: int) -> int:
    """Take in the last result and its residual, and return the number of changes remembered.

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
    if depth < 0 or _orthonormalise(w, depth):
        depth += 1
    elif w.now.turnovers <= VERY_STIFF:  # or else plain iteration would make no headway
        depth = 0
    return depth


@kernel
def _accelerate(w: Work, depth: int, recalls: bool) -> None:
    """Put the next iterate in the registers."""
    n, rows = w.plan.unknowns, w.iterates
    for m in range(n):
        store(w.memory, m, load(rows, (_RESULT, m)))
        store(rows, (_REST, m), load(rows, (_RESIDUAL, m)))
    for k in range(depth):
        amount = _dot(w, k, _RESIDUAL)
        for m in range(n):
            store(w.memory, m, load(w.memory, m) - load(rows, (_RESULTS + k, m)) * amount)
            store(rows, (_REST, m), load(rows, (_REST, m)) - load(rows, (k, m)) * amount)
    for m in range(n * recalls):
        if rows[_WEIGHTS, m, 0] > 0:
            store(w.memory, m, load(w.memory, m) - _recalled(w, m, _REST) / rows[_WEIGHTS, m, 0])


@inline
def _learns(w: Work) -> bool:
    """Whether G is free of noise, and so says something about the next step's."""
    now = w.now
    return bool(len(w.broyden) and not (now.iterated or now.turnovers or now.emptied or now.stiff))


@inline
def _recalls(w: Work) -> bool:
    """B grows with the step, so it would overshoot in a much shorter one."""
    return bool(_learns(w) and w.now.h > 0.7 * w.now.previous > 0)


@kernel
def _recalled(w: Work, m: int, row: int) -> Lanes:
    """Unknown m's part of B times a row of `iterates`."""
    even = odd = splat(0.0)
    for u in range(w.plan.unknowns):
        for j in range(0, WIDTH, 2):
            even += load(w.broyden, (m, WIDTH * u + j)) * w.iterates[row, u, j]
            odd += load(w.broyden, (m, WIDTH * u + j + 1)) * w.iterates[row, u, j + 1]
    return even + odd


@kernel
def learn(w: Work) -> None:
    """Update B after an accepted step, or start it afresh if that step had no use for it."""
    rows, recalls = w.iterates, _recalls(w)
    for m in range(len(w.broyden)):
        for column in range(0 if recalls else WIDTH * w.plan.unknowns):
            store(w.broyden, (m, column), 0.0)
        for k in range(w.now.secants):
            miss = load(rows, (_RESULTS + k, m)) * rows[_WEIGHTS, m, 0] - _recalled(w, m, k)
            for u in range(w.plan.unknowns if is_finite(miss) else 0):
                for j in range(WIDTH):
                    place = (m, WIDTH * u + j)
                    store(w.broyden, place, load(w.broyden, place) + miss * rows[k, u, j])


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
