"""Prepare, solve and refine one step, which may have no length."""

import math

import numpy as np

from agepop_solvers.characteristics.error_estimate import assess, count_traces
from agepop_solvers.characteristics.iteration import converge, fastest_loss
from agepop_solvers.characteristics.layout import is_marching, lay_out, place_nodes
from agepop_solvers.characteristics.moments import sum_outputs
from agepop_solvers.characteristics.panels import add_edge, can_halve, can_split, split_marked
from agepop_solvers.characteristics.polynomials import nodes
from agepop_solvers.characteristics.sleepers import lacks_sleepers
from agepop_solvers.characteristics.transport import inflow
from agepop_solvers.characteristics.work import (
    JUMP_MARGIN,
    MOST_PANELS,
    STIFF,
    TINY,
    Shape,
    Status,
    Work,
)
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import is_finite
from agepop_solvers.lanes import (
    lane,
    larger,
    largest,
    load,
    smaller,
    smallest,
    splat,
    store,
    with_lane,
)
from agepop_solvers.machine import Op, Section, run

_WIDEST, _DEEPEST = 12.0, 36.0
"""The e-folds of a boundary layer in one of its intervals, and in all, down to rounding."""


@kernel
def prepare(w: Work) -> int:
    """Lay out a step of length `now.h`, or say what there is no room for."""
    w.now.slots, w.now.stiffness = Shape.EULERIAN.value, 0.0
    if lacks_sleepers(w):
        return Status.NEEDS_SLEEPERS.value
    for g in range(len(w.groups)):
        group = w.groups[g]
        w.now.needed = 2 * (group.panels + group.edges) + 8
        if group.panels > MOST_PANELS:
            w.now.culprit = ~g
            return Status.CROWDED.value
        if w.now.needed > w.panels.shape[1]:
            return Status.NEEDS_PANELS.value
        if not is_marching(w, g):
            lay_out(w, g)
    if w.now.slots > len(w.shapes):
        w.now.needed = w.now.slots
        return Status.NEEDS_SHAPES.value
    _set_clock(w)
    for g in range(len(w.groups)):
        if not is_marching(w, g):
            place_nodes(w, g)
    return Status.RUNNING.value


@inline
def _set_clock(w: Work) -> None:
    """As with ages, jumps in time are evaluated at a time kept clear of the stops."""
    plan, now = w.plan, w.now
    times = side = plan.start + (now.elapsed + now.h * nodes())
    if now.h > 0:
        lo = plan.start + (w.stops[now.stop - 1] if now.stop else 0.0)
        hi = plan.start + w.stops[now.stop]
        margin = min(JUMP_MARGIN * max(abs(lo), abs(hi)), (hi - lo) / 4)
        side = smaller(larger(times, lo + margin), hi - margin)
    elif now.started:
        side = times + JUMP_MARGIN * (abs(plan.start) + now.elapsed)
    store(w.memory, plan.time, times)
    store(w.memory, plan.time_side, side)
    run(w, Section.CLOCK.value, 1)


@kernel
def clock_jumps(w: Work) -> bool:
    """Whether a step in time lies at the present instant. It leaves the clock to be set again."""
    t = w.plan.start + w.now.elapsed
    margin = JUMP_MARGIN * (abs(w.plan.start) + max(w.now.elapsed, 1e-200))
    store(w.memory, w.plan.time, t)
    store(w.memory, w.plan.time_side, with_lane(splat(t + margin), 0, t - margin * w.now.started))
    run(w, Section.CLOCK.value, 1)
    jumps = False
    for k in range(w.sections[Section.CLOCK.value], w.sections[Section.CLOCK.value + 1]):
        op, values = w.code[k].op, load(w.memory, w.code[k].target)
        if op == Op.LT or op == Op.LE or op == Op.FLOOR or op == Op.SEARCH:
            jumps |= lane(values, 0) != lane(values, 1)
    return jumps


@kernel
def solve(w: Work) -> int:
    """Find the unknowns and the series, and judge them."""
    status = converge(w)
    if status != Status.RUNNING:
        return status
    sum_outputs(w)
    for g in range(len(w.groups)):
        if w.groups[g].moves and not is_marching(w, g):
            count_traces(w, g)
    run(w, Section.SERIES.value, 1)
    w.now.skipped = np.inf
    for k in range(w.plan.totals if w.now.h > 0 else w.plan.essentials):
        if not is_finite(load(w.memory, w.checks[k].value)):
            return Status.NOT_A_NUMBER.value
    return Status.RUNNING.value if assess(w) else Status.NOT_A_NUMBER.value


@kernel
def refine_ages(w: Work, limit: float) -> bool:
    """Bisect the panels and narrow intervals whose indicator exceeds `limit`. False if none."""
    refined = False
    for g in range(len(w.groups)):
        group = w.groups[g]
        for e in range(0 if is_marching(w, g) else group.elements):
            element = w.elements[g, e]
            if element.shape == Shape.LAGRANGIAN and element.indicator > limit:
                w.panels[g, element.panel].indicator = element.indicator
                refined |= can_split(w, element.lo, element.hi)
        if refined:
            split_marked(w, g)
        for e in range(group.elements - 1, -1, -1):
            element = w.elements[g, e]
            marked = element.shape == Shape.EULERIAN and element.indicator > limit
            if marked and can_halve(element.lo, element.hi):
                add_edge(w, g, element.interval, (element.lo + element.hi) / 2)
                refined = True
    return refined


@kernel
def insert_breakpoint(w: Work, g: int) -> None:
    """Where a triangle's detail in age keeps the steps short, give it a narrow interval.

    An interval narrower than the step is Eulerian, and is refined in age alone. That pays for
    very high mortality among the young, and next to a pole.
    """
    group, now = w.groups[g], w.now
    for e in range(group.elements):
        element = w.elements[g, e]
        bottom, top = w.edges[g, element.interval], w.edges[g, element.interval + 1]
        if element.shape > Shape.LEAVING.value or element.indicator < 0.3 * now.error:
            continue
        if group.graded and top - bottom < 4 * now.h and now.scalar_error < 0.3 * now.error:
            age = (bottom + top) / 2
        elif now.limited_steps >= 48 and group.edges < 500 and _is_steady(w, g, e):
            age = bottom + min(now.h, (top - bottom) / 2)
        else:
            continue
        if can_halve(bottom, age) and can_halve(age, min(top, 2 * age)):
            add_edge(w, g, element.interval, age)
            now.limited_steps = max(now.limited_steps - 4, 0)
            return


@kernel
def set_off_layers(w: Work, g: int) -> bool:
    """Extend the narrow intervals of each boundary layer, and return whether any needed it.

    Those who enter out of balance with a fast loss μ come to it as exp(-μ a). That layer stands
    still, so Eulerian elements can hold it whatever the step. Each is narrower than the step that
    its own share of the layer would allow, at order 8. They are laid only over the ages that this
    step's newcomers reached, so that the front of a new layer never has to cross them.
    Where the leavers may return, what a layer omits is lost at each turnover, so it is completed.
    """
    group, h, edges = w.groups[g], w.now.h, w.groups[g].edges
    for e in range(group.elements - 1 if group.moves and edges < 500 else -1, -1, -1):
        element, k = w.elements[g, e], w.elements[g, e].interval
        if element.shape != Shape.ENTERING or not (group.returns or element.indicator >= 0.01):
            continue
        fold, bottom, first = 1 / (fastest_loss(w, g, e) + TINY), w.edges[g, k], k
        if h < STIFF * fold * (0.1 if element.indicator > 0.1 else 1.0):
            continue
        while first and w.edges[g, first] - w.edges[g, first - 1] < 1.25 * _WIDEST * fold:
            first -= 1
        if first == k and element.indicator < 0.01:
            continue
        age, origin = bottom, w.edges[g, first]
        end = max(origin + (3 - math.log(w.plan.tolerance)) * fold, bottom) + 1.25 * _WIDEST * fold
        fits = w.edges[g, k + 1] > end and can_halve(bottom, bottom + 0.1 * fold)
        while fits and age < origin + _DEEPEST * fold:
            age += min(0.8 * h, min(2.4 * math.exp((age - origin) / fold / 8), _WIDEST) * fold)
            fits = age < min(bottom + h, w.edges[g, k + 1] - fold)
            if fits:
                add_edge(w, g, k, age)
                group.keep, k = max(group.keep, age + fold), k + 1
                fits = max(group.edges, group.panels) < w.panels.shape[1]
    return group.edges > edges


@inline
def _is_steady(w: Work, g: int, e: int) -> bool:
    """Whether what enters an interval changes far less with time than it then does with age."""
    steady = w.elements[g, e].shape == Shape.ENTERING
    for c in range(w.groups[g].first, w.groups[g].last):
        entering, aged = inflow(w, g, c, w.elements[g, e].interval), load(w.after, (c, e))
        steady &= largest(entering) - smallest(entering) <= 0.01 * (largest(aged) - smallest(aged))
    return steady
