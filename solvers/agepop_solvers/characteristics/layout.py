"""Tile a step with elements. The panels are only read, so a step can be tried again."""

import numpy as np

from agepop_solvers.characteristics.panels import project, projection_error, restrict
from agepop_solvers.characteristics.paths import build_feet
from agepop_solvers.characteristics.polynomials import NODES, nodes
from agepop_solvers.characteristics.work import JUMP_MARGIN, Shape, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import exp
from agepop_solvers.lanes import WIDTH, lane, larger, load, smaller, splat, store
from agepop_solvers.machine import locate, run, write

_MOST_DRIFT = 8.0
"""With more e-folds in a step, an exponential's factors might overflow well before it does."""


@inline
def is_marching(w: Work, g: int) -> bool:
    """Whether a group is carried in strips. In a step of no length, every group has elements."""
    return bool(w.groups[g].marches and w.now.h > 0)


@inline
def age_slack(w: Work, age: float, h: float) -> float:
    """Ages that differ by less than this differ by the rounding of earlier steps."""
    return min(3e-14 * (age + abs(w.plan.start) + w.now.elapsed), 0.25 * h)


@inline
def _interval_end(w: Work, g: int, interval: int, first: int) -> int:
    """The index after the last panel of the interval that begins with panel `first`."""
    while first < w.groups[g].panels and w.panels[g, first].lo < w.edges[g, interval + 1]:
        first += 1
    return first


@inline
def _first_leaving(w: Work, g: int, first: int, last: int, h: float) -> tuple[int, float]:
    """The youngest of panels first to last that leaves in this step, and the age from which."""
    top = w.panels[g, last].hi
    slack, k = age_slack(w, top, h), last
    while k > first and w.panels[g, k].lo > top - h + slack:
        k -= 1
    return k, w.panels[g, k].lo if w.panels[g, k].lo > top - h - slack else top - h


@kernel
def until_break(w: Work, g: int, h: float) -> float:
    """The longest step, up to h, in which what leaves each interval is one smooth polynomial.

    This is how a step comes to end where a jump or a kink meets an edge, and only for as long
    as it matters at the tolerance.
    """
    first = 0
    for interval in range(w.groups[g].edges - 1):
        end, top = _interval_end(w, g, interval, first), w.edges[g, interval + 1]
        oldest = w.panels[g, end - 1].hi
        if oldest < top:
            return min(h, top - oldest)
        k, lo = _first_leaving(w, g, first, end - 1, h)
        while (
            top - w.edges[g, interval] >= w.plan.min_width
            and k < end - 1
            and not _is_smooth(w, g, k, end - 1, lo)
        ):
            k += 1
            lo = w.panels[g, k].lo
            h = top - lo
        first = end
    return h


@kernel
def _is_smooth(w: Work, g: int, first: int, last: int, lo: float) -> bool:
    for c in range(w.groups[g].first, w.groups[g].last):
        if projection_error(w, g, c, first, last, lo, project(w, g, c, first, last, lo)) > 0.5:
            return False
    return True


@kernel
def lay_out(w: Work, g: int) -> None:
    """A step of no length has one element for each panel."""
    group, h = w.groups[g], w.now.h
    group.elements, group.newborn, group.reached = 0, 0, 1
    first = 0
    for interval in range(group.edges - 1):
        end, top = _interval_end(w, g, interval, first), w.edges[g, interval + 1]
        full = w.panels[g, end - 1].hi == top
        if full and h > 0:
            _lay_full_interval(w, g, interval, first, end - 1)
        else:
            _enter(w, g, interval)
            for k in range(first, end):
                _add_lagrangian(w, g, interval, k, w.panels[g, k].hi)
            last = w.elements[g, max(group.elements - 1, 0)]
            if h > 0 and last.end > top - age_slack(w, last.end, h):
                last.end = top
        if not full:
            break
        first, group.reached = end, interval + 2
    if group.newborn == 0:
        group.newborn = group.elements


@kernel
def _lay_full_interval(w: Work, g: int, interval: int, first: int, last: int) -> None:
    group, h = w.groups[g], w.now.h
    bottom, top = w.edges[g, interval], w.edges[g, interval + 1]
    k, lo = _first_leaving(w, g, first, last, h)
    if h > top - bottom + age_slack(w, top, h) or top - bottom < w.plan.min_width:
        e = _append(w, g, Shape.EULERIAN.value, interval, bottom, top)
        w.elements[g, e].pace = top - bottom >= w.plan.min_width
        w.elements[g, e].slot = _slot(w, g, e)
    else:
        _enter(w, g, interval)
        for staying in range(first, k + 1):
            if w.panels[g, staying].lo < lo:
                _add_lagrangian(w, g, interval, staying, min(lo, w.panels[g, staying].hi))
        w.elements[g, group.elements - 1].end = top
        e = _append(w, g, Shape.LEAVING.value, interval, lo, top)
    for c in range(group.first, group.last):
        store(w.before, (c, e), project(w, g, c, k, last, lo))


@inline
def _slot(w: Work, g: int, e: int) -> int:
    """An Eulerian element's operators are those of a recent one as wide to rounding, or new."""
    element = w.elements[g, e]
    width = element.hi - element.lo
    slack = min(1e-15 * element.hi, 1e-6 * w.plan.tolerance * width)
    for k in range(e - 1, max(e - 40, -1), -1):
        other = w.elements[g, k]
        alike = other.shape == Shape.EULERIAN and other.pace == element.pace
        if alike and abs(other.hi - other.lo - width) <= slack:
            return int(other.slot)
    w.now.slots += 1
    return int(w.now.slots - 1)


@kernel
def _enter(w: Work, g: int, interval: int) -> None:
    group, edge = w.groups[g], w.edges[g, interval]
    if w.now.h > 0:
        e = _append(w, g, Shape.ENTERING.value, interval, edge, edge)
        for c in range(group.first, group.last):
            store(w.before, (c, e), 0.0)
        if group.newborn == 0:
            group.newborn = e + 1


@kernel
def _add_lagrangian(w: Work, g: int, interval: int, k: int, hi: float) -> None:
    """An element that moves with the part of panel k below age hi."""
    lo = w.panels[g, k].lo
    e = _append(w, g, Shape.LAGRANGIAN.value, interval, lo, hi)
    element, panel = w.elements[g, e], w.panels[g, k]
    element.panel, element.sleeper, element.divided = k, panel.sleeper, panel.divided
    for c in range(w.groups[g].first, w.groups[g].last):
        store(w.before, (c, e), restrict(w, g, c, k, lo, hi))


@inline
def _append(w: Work, g: int, shape: int, interval: int, lo: float, hi: float) -> int:
    e = w.groups[g].elements
    w.groups[g].elements += 1
    element = w.elements[g, e]
    element.shape = element.slot = shape
    element.interval, element.lo, element.hi = interval, lo, hi
    element.hi_moves = w.now.h if shape == Shape.LAGRANGIAN or shape == Shape.ENTERING else 0.0
    element.lo_moves, element.pace, element.stiffness = 0.0, 1.0, 0.0
    if shape == Shape.LAGRANGIAN or shape == Shape.LEAVING:
        element.lo_moves = w.now.h if shape == Shape.LAGRANGIAN else hi - lo
    element.end, element.crowd = hi + element.hi_moves, 0.0
    element.sleeper, element.divided = 0, 0.0
    return e


@kernel
def place_nodes(w: Work, g: int) -> None:
    """Give every node its age, and evaluate all that depends on nothing else.

    A node's *side* is its age kept clear of the interval's edges. Jumps are evaluated there, so
    that rounding never puts a node on the wrong side of one.
    """
    group, built = w.groups[g], 0
    age, sides = locate(w, group.inside.age, 0)[0], locate(w, group.inside.side, 0)[0]
    for e in range(group.elements):
        element = w.elements[g, e]
        bottom, top = w.edges[g, element.interval], w.edges[g, element.interval + 1]
        lo = element.lo + element.lo_moves * nodes()
        width = element.hi - element.lo + (element.hi_moves - element.lo_moves) * nodes()
        for i in range(WIDTH):
            ages = lo + width * NODES[i]
            clear = smaller(larger(ages, bottom * (1 + JUMP_MARGIN)), top * (1 - JUMP_MARGIN))
            store(w.memory, age + WIDTH * e + i, ages)
            store(w.memory, sides + WIDTH * e + i, clear)
        if element.shape == Shape.EULERIAN and element.slot > built:
            built = element.slot
            build_feet(w, element.slot, element.shape, (top - bottom) / w.now.h, element.pace)
        for c in range(group.first, group.last):
            store(w.survivals, (c, e, 0), np.nan)
    for k in range(group.first_exponential, group.last_exponential):
        _fill_exponential(w, g, k, age)
    run(w, group.inside.fixed, WIDTH * group.elements)

    below = -1.0
    for s in range(group.reached):
        side = w.edges[g, s] * (1 + JUMP_MARGIN) + 1e-300
        write(w, group.on_edges.age, s, splat(w.edges[g, s]))
        write(w, group.on_edges.side, s, splat(side))
        write(w, group.on_edges.below, s, splat(below))
        below = side
    run(w, group.on_edges.fixed, group.reached)


@kernel
def _fill_exponential(w: Work, g: int, k: int, age: int) -> None:
    """Along cohorts it is a factor for the age at the start, times one for the time since."""
    formula, memory = w.exponentials[k], w.memory
    offset, rate, shift = (
        memory[formula.offset, 0],
        memory[formula.rate, 0],
        memory[formula.shift, 0],
    )
    out, drift = locate(w, formula.value, 0)[0], exp(nodes() * (rate * w.now.h))
    for e in range(w.groups[g].elements):
        element, first = w.elements[g, e], WIDTH * e
        if element.shape == Shape.LAGRANGIAN and abs(rate * w.now.h) < _MOST_DRIFT:
            start = exp(offset + rate * (element.lo + (element.hi - element.lo) * nodes() + shift))
            for i in range(WIDTH):
                store(memory, out + first + i, drift * lane(start, i))
        else:
            for row in range(first, first + WIDTH):
                store(memory, out + row, exp(offset + rate * (load(memory, age + row) + shift)))


@kernel
def leave_panels(w: Work, g: int) -> None:
    """Replace the panels by what an accepted step ended with."""
    group = w.groups[g]
    k, lo = 0, 0.0
    for e in range(group.elements):
        element = w.elements[g, e]
        hi = min(element.end, w.edges[g, element.interval + 1])
        if element.shape != Shape.LEAVING and hi > lo:
            panel = w.panels[g, k]
            panel.lo, panel.hi, panel.indicator = lo, hi, element.indicator
            panel.goal_weight, panel.local_weight = element.goal_weight, element.local_weight
            panel.widest, panel.crowd = element.widest, element.crowd
            panel.sleeper, panel.divided = element.sleeper, element.divided
            for c in range(group.first, group.last):
                store(w.nodal, (c, k), load(w.after, (c, e)))
            for m in range(group.first_threshold, group.last_threshold):
                w.modes[m, k] = w.next_modes[m, e]
            k, lo = k + 1, hi
    group.panels = k
