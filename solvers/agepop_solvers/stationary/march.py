"""Follow a life over a given grid, with a further edge wherever its equations change."""

import math

from agepop_solvers.compiling import kernel
from agepop_solvers.stationary.crossings import cut_at_crossing, first_crossing, hides_crossing
from agepop_solvers.stationary.curves import hides_surface
from agepop_solvers.stationary.edges import (
    STAYS,
    copy,
    cross,
    enter,
    pass_edge,
    sets_off_a_jump,
    take_pulses,
)
from agepop_solvers.stationary.emptying import first_turn
from agepop_solvers.stationary.formulas import get_curve, number, place_before, run_at_point
from agepop_solvers.stationary.panel import fill, outflow, revisit, solve_panel
from agepop_solvers.stationary.work import CASCADE, SAME_AGE, Life, Status

_MOST_ATTEMPTS = 10_000
"""Beyond one for each panel of the grid."""
_FAILED = -2


@kernel
def _end_lives(w: Life, p: int) -> None:
    for i in range(len(w.components)):
        if w.edges[p] + w.plan.end >= 2 * w.components[i].end:
            w.alive[p, i] = 0


@kernel
def _be_born(w: Life) -> None:
    w.plan.panels, w.edges[0], w.on_grid[0], w.plan.end = 0, 0.0, True, w.grid[1]
    for i in range(len(w.components)):
        component = w.components[i]
        w.arriving[0, i], w.alive[0, i], component.turned = number(w, component.born), 1, -1
    for k in range(len(w.thresholds)):
        threshold = w.thresholds[k]
        w.previous[0, k] = threshold.rounding = threshold.greatest = 0
        threshold.arriving_g = math.nan
    _end_lives(w, w.plan.panels)
    enter(w, w.plan.panels)


@kernel
def _keep(w: Life, p: int) -> None:
    """Keep the panel that has just been solved, and find what arrives at its end."""
    hides = False
    for q in range(len(w.moments)):
        get_curve(w, w.moments[q].node_integrand, w.integrands[p, q])
    for k in range(len(w.thresholds)):
        threshold = w.thresholds[k]
        hides |= hides_crossing(w, p, k)
        threshold.rounding = threshold.panel_rounding
        threshold.greatest = max(threshold.greatest, threshold.rounding)
    for s in range(len(w.surfaces)):
        hides = hides or hides_surface(w, s)
    end = w.edges[p + 1]
    w.hides[p] = hides and end - w.edges[p] > 1e-10 * max(end, w.plan.shortest)
    outflow(w, p, w.arriving[p + 1])
    if len(w.thresholds):
        place_before(w, p + 1, w.arriving[p + 1], w.alive[p])
        run_at_point(w, w.registers.events)
    for k in range(len(w.thresholds)):
        w.thresholds[k].arriving_g = number(w, w.thresholds[k].g)


@kernel
def _cascade(w: Life, p: int) -> None:
    """Give a transition that a jump sets off its own edge, after a panel too narrow to matter."""
    age = w.edges[p]
    w.edges[p + 1], w.hides[p] = age + SAME_AGE * (age if age else w.grid[1]), False
    copy(w.crossed[p], w.inside[p])
    copy(w.leaving[p], w.arriving[p + 1])
    for i in range(len(w.components)):
        fill(w.values[p, i], w.leaving[p, i])
    revisit(w, p, w.registers.integrals)
    for q in range(len(w.moments)):
        get_curve(w, w.moments[q].node_integrand, w.integrands[p, q])
    for k in range(len(w.thresholds)):
        w.thresholds[k].arriving_g = w.thresholds[k].crossed_g


@kernel
def _move_on(w: Life, next_edge: int) -> int:
    """Go to the panel after the one that is kept. Returns the index of the grid's next edge."""
    plan = w.plan
    p = plan.panels = plan.panels + 1
    w.on_grid[p] = w.edges[p] >= plan.end
    while next_edge < plan.grid and w.grid[next_edge] <= w.edges[p]:
        next_edge += 1
    copy(w.alive[p - 1], w.alive[p])
    copy(w.inside[p - 1], w.previous[p])
    if next_edge == plan.grid:
        copy(w.previous[p], w.crossed[p])
        take_pulses(w, p)
    else:
        plan.end = w.grid[next_edge]
        _end_lives(w, p)
        enter(w, p)
    return next_edge


@kernel
def _turn(w: Life, p: int, i: int) -> None:
    """Component i empties or begins to fill on this edge."""
    component = w.components[i]
    w.alive[p, i] = 1 - w.alive[p, i] if w.edges[p] + w.plan.end < 2 * component.end else 0
    if not w.alive[p, i] or w.jumps[p, i] <= 0:
        component.turned = w.edges[p]
    pass_edge(w, p)


@kernel
def _advance(w: Life, next_edge: int) -> tuple[int, int]:
    """Try the next panel, and keep it up to its first change. Returns a status, and `next_edge`."""
    p = w.plan.panels
    if sets_off_a_jump(w, p):
        _cascade(w, p)
        next_edge = _move_on(w, next_edge)
        w.triggers[p + 1] = CASCADE
        return Status.DONE.value, next_edge
    if not solve_panel(w, p, w.plan.end):
        return _FAILED, next_edge
    (i, age), k, start = first_turn(w, p), first_crossing(w, p), w.edges[p]
    if k >= 0 and start + w.thresholds[k].place * (w.plan.end - start) <= age:
        status, i = cross(w, p, p), -1
        if status != STAYS:
            return status, next_edge
        if not cut_at_crossing(w, p, k):
            return _FAILED, next_edge
    elif age == start:
        _turn(w, p, i)
        return Status.DONE.value, next_edge
    elif age < w.plan.end and not solve_panel(w, p, age):
        return _FAILED, next_edge
    _keep(w, p)
    next_edge = _move_on(w, next_edge)
    if next_edge < w.plan.grid and i >= 0:
        _turn(w, p + 1, i)
    elif next_edge < w.plan.grid and k >= 0:
        return max(cross(w, p + 1, p), Status.DONE.value), next_edge
    return Status.DONE.value, next_edge


@kernel
def march(w: Life) -> int:
    """A panel that has no solution is shortened, and its new end becomes an edge of the grid."""
    plan, next_edge = w.plan, 1
    _be_born(w)
    for _ in range(plan.grid + _MOST_ATTEMPTS):
        if plan.panels + 2 > len(w.edges):
            return Status.NEEDS_PANELS.value
        status, next_edge = _advance(w, next_edge)
        start = w.edges[plan.panels]
        plan.failed_age = start if status == Status.SLIDING else (start + plan.end) / 2
        if status == _FAILED:
            if plan.linear:
                return Status.NOT_FINITE.value
            plan.end = start + (plan.end - start) / 3
            if plan.end - start < max(1e-9 * start, 1e-20 * w.grid[1]):
                return Status.UNBOUNDED.value
        elif status or next_edge == plan.grid:
            return status
    return Status.TOO_DETAILED.value
