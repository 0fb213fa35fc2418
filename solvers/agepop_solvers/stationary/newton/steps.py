"""Damped and deflated Newton steps in logarithms, and plain ones. Each is a least-squares step."""

import math

import numpy as np

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import Floats
from agepop_solvers.stationary.newton.least_squares import least_squares
from agepop_solvers.stationary.newton.logarithms import log_jacobian, log_ratios, move
from agepop_solvers.stationary.newton.work import LONGEST_STEP, Action, Outcome, Vector, Work

_MOST_STEPS, _MOST_FAILURES = 30, 4
_SHARES = (1.0, 0.3, 0.05)
_SHORT_STEP, _SHORT_PLAIN_STEP = 1e-4, 1e-9


@kernel
def advance(w: Work) -> int:
    """Take the next action, with the terms or the slopes at the point."""
    action = w.state.action
    if action == Action.PLAIN_STEP.value:
        return _plain_step(w)
    if action == Action.FIT.value:
        _solve(w, 1e-9)
        return Outcome.DONE.value
    if action == Action.STEP.value:
        return _step(w)
    log_ratios(w)
    if action == Action.LOGARITHMS.value:
        log_jacobian(w)
        return Outcome.DONE.value
    if action == Action.JUDGE.value:
        return _judge(w)
    w.state.steps, w.state.failures, w.state.radius = 0, 0.0, LONGEST_STEP
    return _accept(w)


@kernel
def _accept(w: Work) -> int:
    for k in range(len(w.point)):
        w.vectors[Vector.Z.value, k] = w.point[k]
    for i in range(len(w.jacobian)):
        w.vectors[Vector.RESIDUAL.value, i] = w.vectors[Vector.LATEST.value, i]
        if not math.isfinite(w.vectors[Vector.LATEST.value, i]):
            return Outcome.FAILED.value
    w.state.action = Action.STEP.value
    return Outcome.NEEDS_SLOPES.value


@kernel
def _step(w: Work) -> int:
    log_jacobian(w)
    if not _newton_step(w):
        return Outcome.FAILED.value
    step = w.vectors[Vector.STEP.value]
    if _largest(step, len(w.free)) < _SHORT_STEP:
        move(w, 1.0)
        return Outcome.DONE.value
    if not _deflate(w):
        return Outcome.FAILED.value
    share = w.state.radius / _largest(step, len(w.free))
    for j in range(len(w.free) if share < 1 else 0):
        step[j] *= share
    w.state.before, w.state.trial = _norm(w, Vector.RESIDUAL.value), 0
    move(w, _SHARES[0])
    w.state.action = Action.JUDGE.value
    return Outcome.NEEDS_TERMS.value


@kernel
def _deflate(w: Work) -> bool:
    """Make the step that of G times 1 + 1 / distance for each known root, unless it is at one."""
    step, pull = w.vectors[Vector.STEP.value], 0.0
    for r in range(len(w.known)):
        squares = along = 0.0
        for j in range(len(w.jacobian)):
            away = np.log(abs(w.point[w.free[j]] / w.known[r, w.free[j]]))
            squares += away * away
            along += away * step[j]
        if math.sqrt(squares) < 1e-3:
            return False
        pull += along / (squares * (1 + math.sqrt(squares)))
    for j in range(len(w.free)):
        step[j] /= 1 + pull
    return True


@kernel
def _judge(w: Work) -> int:
    """Shorten a step that doubles the residual. Lengthen the next if G was as good as linear."""
    state, size = w.state, _norm(w, Vector.LATEST.value)
    if not size < 2 * state.before and state.trial + 1 < len(_SHARES):
        state.trial += 1
        move(w, _SHARES[state.trial])
        return Outcome.NEEDS_TERMS.value
    changes, errors, is_lost = 0.0, 0.0, False
    for i in range(len(w.jacobian)):
        after = w.vectors[Vector.LATEST.value, i]
        change = error = after - w.vectors[Vector.RESIDUAL.value, i]
        for j in range(len(w.free)):
            error -= w.jacobian[i, j] * w.vectors[Vector.STEP.value, j]
        changes += change * change
        errors += error * error
        is_lost |= abs(after) == LONGEST_STEP
    is_linear = errors < 0.01 * changes
    state.radius = min(2 * state.radius, 4 * LONGEST_STEP) if is_linear else LONGEST_STEP
    state.failures += 0.4 if is_lost else 0.0 if size < 0.98 * state.before else 1.0
    state.steps += 1
    if state.failures > _MOST_FAILURES or state.steps == _MOST_STEPS:
        return Outcome.FAILED.value
    return _accept(w)


@kernel
def _plain_step(w: Work) -> int:
    """The terms are the whole residual. The step is left in units of the unknowns' sizes."""
    count, sizes = len(w.free), w.vectors[Vector.Z.value]
    for j in range(count):
        sizes[j] = max(abs(w.point[w.free[j]]), w.bounds[w.free[j]])
    for k in range(len(w.terms)):
        unsound = 0.0 * w.terms[k]
        for j in range(count):
            unsound += 0.0 * w.slopes[k, w.free[j]]
        if math.isnan(unsound):
            return Outcome.FAILED.value
    for i in range(count):
        w.vectors[Vector.RESIDUAL.value, i] = w.terms[w.free[i]]
        for j in range(count):
            w.jacobian[i, j] = w.slopes[w.free[i], w.free[j]] * sizes[j]
    if not _newton_step(w):
        return Outcome.FAILED.value
    step = w.vectors[Vector.STEP.value]
    for j in range(count):
        w.point[w.free[j]] += step[j] * sizes[j]
    w.state.steps += 1
    if _largest(step, count) < _SHORT_PLAIN_STEP:
        return Outcome.DONE.value
    return Outcome.NEEDS_TERMS.value if w.state.steps < _MOST_STEPS else Outcome.EXHAUSTED.value


@kernel
def _newton_step(w: Work) -> bool:
    """By least squares, so that a continuum is no obstacle. False if the Jacobian is not finite."""
    for i in range(len(w.jacobian)):
        largest = _largest(w.jacobian[i], len(w.free))
        if not math.isfinite(largest):
            return False
        w.vectors[Vector.ROWS.value, i] = size = largest + 1e-300
        right = -w.vectors[Vector.RESIDUAL.value, i] / size
        w.vectors[Vector.RIGHT.value, i] = right if largest else 0.0
        for j in range(len(w.free)):
            w.columns[j, i] = w.jacobian[i, j] / size
    _solve(w, 1e-11)
    return True


@kernel
def _solve(w: Work, cutoff: float) -> None:
    right, step = w.vectors[Vector.RIGHT.value], w.vectors[Vector.STEP.value]
    least_squares(w.columns, right, step, w.order, w.vectors[Vector.SPARE.value], cutoff)


@kernel
def _norm(w: Work, vector: int) -> float:
    """Of a residual, with each equation in the units of its row of the Jacobian."""
    squares = 0.0
    for i in range(len(w.jacobian)):
        scaled = w.vectors[vector, i] / w.vectors[Vector.ROWS.value, i]
        squares += scaled * scaled
    return math.sqrt(squares)


@kernel
def _largest(values: Floats, count: int) -> float:
    """The largest size among the first values, or NaN if one is."""
    largest = 0.0
    for j in range(count):
        if abs(values[j]) > largest or math.isnan(values[j]):
            largest = abs(values[j])
    return largest
