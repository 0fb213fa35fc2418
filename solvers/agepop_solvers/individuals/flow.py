"""Between events, variables and traits follow their equations, by Dormand and Prince's pair."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.cells import fail
from agepop_solvers.individuals.formulas import evaluate, get, number, refresh, take_batch
from agepop_solvers.individuals.work import (
    BATCH,
    FLOW,
    HIGH,
    LOW,
    NONE,
    NOW,
    SLOPES,
    START,
    Status,
    Work,
)

STAGES = 7
ERROR, NODES, POWERS = 7, 8, 9
"""Rows of the tableau."""
_MOST_SHORT_STEPS = 100_000


@inline
def _moving(w: Work, c: int) -> tuple[int, int]:
    """The range of a cell's columns that move."""
    if c == len(w.cells) - 1:
        return 0, len(w.variables)
    return 1, w.plan.first_condition if w.populations[w.cells[c].population].moves else 1


@kernel
def _combine(w: Work, stages: int) -> None:
    """The state is that at the start, plus the slopes times `factors`."""
    for c in range(len(w.cells)):
        first, last = _moving(w, c)
        for j in range(first, last):
            now, start = w.state[NOW, c, j], w.state[START, c, j]
            for k in range(w.cells[c].count):
                now[k] = start[k]
            for s in range(stages):
                factor, slope = w.factors[s], w.state[SLOPES + s, c, j]
                for k in range(w.cells[c].count if factor else 0):
                    now[k] += factor * slope[k]
    for j in range(len(w.variables)):
        place = w.state[NOW, len(w.cells) - 1, j]
        place[0] = max(place[0], number(w, w.variables[j].floor))


@kernel
def _take_slopes(w: Work, stage: int, t: float) -> None:
    refresh(w, FLOW, t)
    for j in range(len(w.variables)):
        w.state[SLOPES + stage, len(w.cells) - 1, j, 0] = number(w, w.variables[j].rate)
    for c in range(len(w.cells) - 1):
        action, last = w.populations[w.cells[c].population].rates, _moving(w, c)[1]
        for first in range(0, w.cells[c].count if last > 1 else 0, BATCH):
            count = take_batch(w, c, first, t)
            evaluate(w, w.actions[action].section, count)
            for j in range(1, last):
                for k in range(count):
                    w.state[SLOPES + stage, c, j, first + k] = get(w, w.assigned[action, j], k)
    w.run.effort += 4


@inline
def _mixed(w: Work, row: int, c: int, j: int, k: int) -> float:
    total = 0.0
    for s in range(STAGES):
        total += w.tableau[row, s] * w.state[SLOPES + s, c, j, k]
    return float(total * w.run.step_size)


@kernel
def _error(w: Work) -> float:
    """The greatest of the step, each relative to the size of its value. NaN counts as infinite."""
    worst = 0.0
    for c in range(len(w.cells)):
        first, last = _moving(w, c)
        for j in range(first, last):
            for k in range(w.cells[c].count):
                size = abs(w.state[START, c, j, k]) + abs(w.state[NOW, c, j, k])
                size += 1e-6 * w.sizes[int(c == len(w.cells) - 1), j] + 1e-300
                error = abs(_mixed(w, ERROR, c, j, k)) / size
                worst = max(worst, error) if error == error else math.inf
    return worst / float(w.plan.rtol)


@kernel
def _attempt(w: Work, h: float) -> float:
    w.run.step_size = h
    for stage in range(1, STAGES):
        for s in range(stage):
            w.factors[s] = h * w.tableau[stage, s]
        _combine(w, stage)
        _take_slopes(w, stage, w.run.t + h * w.tableau[NODES, stage])
    return _error(w)


@kernel
def member_hull(w: Work, c: int, j: int, k: int) -> tuple[float, float]:
    """Bounds on one column of one member over the last step.

    A polynomial in θ lies between the sums of its negative and of its positive terms.
    """
    if not (w.plan.flows and j < _moving(w, c)[1]):
        return w.state[NOW, c, j, k], w.state[NOW, c, j, k]
    least = most = w.state[START, c, j, k]
    for power in range(POWERS, POWERS + 4):
        term = _mixed(w, power, c, j, k)
        least, most = least + min(term, 0.0), most + max(term, 0.0)
    return least, most


@kernel
def _take_hulls(w: Work) -> None:
    for c in range(len(w.cells)):
        first, last = _moving(w, c)
        sizes = w.sizes[int(c == len(w.cells) - 1)]
        for j in range(first, last):
            low, high = math.inf, -math.inf
            for k in range(w.cells[c].count):
                least, most = member_hull(w, c, j, k)
                low, high = min(low, least), max(high, most)
                sizes[j] = max(sizes[j], abs(w.state[NOW, c, j, k]))
            w.hulls[c, j, LOW], w.hulls[c, j, HIGH] = low, high


@kernel
def take_step(w: Work, end: float) -> float:
    """One step from the present towards a time, with its hulls. Returns its end."""
    run = w.run
    run.step_start = run.t
    for c in range(len(w.cells)):
        first, last = _moving(w, c)
        for j in range(first, last):
            for k in range(w.cells[c].count):
                w.state[START, c, j, k] = w.state[NOW, c, j, k]
    _take_slopes(w, 0, run.t)
    while not run.status:
        h = min(run.step, end - run.t)
        error = _attempt(w, h)
        factor = min(max(0.8 * (error + 1e-10) ** -0.2, 0.1), 5.0)
        run.step = max(run.step, h * factor) if error <= 1 and h < run.step else h * factor
        run.short_steps = run.short_steps + 1 if run.step < 1e-7 * w.plan.duration else 0
        if error <= 1 or (run.step < w.plan.rounding and error < math.inf):
            _take_hulls(w)
            run.step = max(run.step, w.plan.rounding)
            if run.short_steps > _MOST_SHORT_STEPS:
                break
            return end if h == end - run.t else float(run.t + h)
        if run.step < w.plan.rounding:
            break
    fail(w, Status.STALLED.value, NONE)
    return end


@kernel
def move_to(w: Work, t: float) -> None:
    """The state at a time within the last step."""
    if not (w.plan.flows and w.run.step_size):
        return
    theta = (t - w.run.step_start) / w.run.step_size
    for s in range(STAGES):
        factor = 0.0
        for power in range(POWERS + 3, POWERS - 1, -1):
            factor = (factor + w.tableau[power, s]) * theta
        w.factors[s] = factor * w.run.step_size
    _combine(w, len(w.factors))
