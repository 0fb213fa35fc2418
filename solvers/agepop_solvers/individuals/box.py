"""The box about the present state, and the bounds of the hazards over it."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.cells import fail
from agepop_solvers.individuals.events import first_turn
from agepop_solvers.individuals.flow import member_hull, move_to, take_step
from agepop_solvers.individuals.formulas import (
    between_stops,
    evaluate,
    get,
    hold,
    inside,
    number,
    put,
)
from agepop_solvers.individuals.work import (
    BATCH,
    BORN,
    HIGH,
    LOW,
    NONE,
    NOW,
    Status,
    Work,
    as_machine,
)
from agepop_solvers.machine import Section

WIDEST_MARGIN = 1.2
_EVENTS_BY_MEMBER = 50
_BRIEF = 1e-5
"""A box in which an event's condition may turn lasts at most this share of the run."""
_SAFETY = 1 + 1e-9
"""Interval arithmetic here does not round outwards."""


@inline
def lasts(w: Work) -> bool:
    """Whether a box can outlast an event, or someone's passing into the next band."""
    return not (w.plan.flows or w.plan.watches or w.run.by_member)


@kernel
def _take_cells(w: Work, first: int, last: int) -> int:
    """Give the interval formulas the boxes of some cells, from this one on. Returns how many."""
    m, count = as_machine(w.plan.bounds), min(last - first, BATCH)
    for k in range(count):
        c = first + k
        put(m, w.columns[BORN].low, k, inside(w, c, 0.0))
        put(m, w.columns[BORN].high, k, inside(w, c, w.cells[c].oldest + w.plan.rounding))
        for j in range(1, len(w.columns)):
            put(m, w.columns[j].low, k, w.hulls[c, j, LOW])
            put(m, w.columns[j].high, k, w.hulls[c, j, HIGH])
    return count


@kernel
def _take_members(w: Work, c: int, first: int) -> int:
    """As `_take_cells`, with the box of each member of one cell."""
    m, run, count = as_machine(w.plan.bounds), w.run, min(w.cells[c].count - first, BATCH)
    for k in range(count):
        born = w.state[NOW, c, BORN, first + k]
        put(m, w.columns[BORN].low, k, inside(w, c, run.t - born))
        put(m, w.columns[BORN].high, k, inside(w, c, run.window_end - born))
        for j in range(1, len(w.columns)):
            low, high = member_hull(w, c, j, first + k)
            put(m, w.columns[j].low, k, low)
            put(m, w.columns[j].high, k, high)
    run.effort += count
    return int(count)


@kernel
def _bound_weights_by_member(w: Work, s: int) -> None:
    m, weighted = as_machine(w.plan.bounds), w.sums[s]
    population = w.populations[weighted.population]
    for c in range(population.first_cell, population.last_cell):
        for first in range(0, w.cells[c].count, BATCH):
            count = _take_members(w, c, first)
            evaluate(m, weighted.bounds_section, count)
            for k in range(count):
                weighted.least += get(m, weighted.low_weight, k)
                weighted.most += get(m, weighted.high_weight, k)


@kernel
def _bound_weights(w: Work, s: int) -> float:
    """Add up the bounds of a sum, cell by cell. Returns the largest weight."""
    m, weighted, largest = as_machine(w.plan.bounds), w.sums[s], 0.0
    population = w.populations[weighted.population]
    for first in range(population.first_cell, population.last_cell, BATCH):
        count = _take_cells(w, first, population.last_cell)
        evaluate(m, weighted.bounds_section, count)
        for k in range(count):
            cell = w.cells[first + k]
            low, high = get(m, weighted.low_weight, k), get(m, weighted.high_weight, k)
            if not (cell.count or abs(high - low) < math.inf):
                low, high, cell.is_covered = 0.0, 0.0, False
            w.weights[first + k, s, LOW], w.weights[first + k, s, HIGH] = low, high
            weighted.least += cell.count * low
            weighted.most += cell.count * high
            largest = max(largest, abs(low), abs(high)) if cell.count else largest
    return largest


@kernel
def _bound_sum(w: Work, s: int) -> None:
    """Its box is wider by about the square root of its count, but keeps its sign."""
    m, weighted, largest = as_machine(w.plan.bounds), w.sums[s], 0.0
    weighted.least = weighted.most = 0.0
    if weighted.reads_state:
        evaluate(m, Section.RATES.value, 1)
    if w.run.by_member:
        _bound_weights_by_member(w, s)
    else:
        largest = _bound_weights(w, s)
    low, high, margin = weighted.least, weighted.most, w.run.margin if lasts(w) else 0.0
    room = margin * math.sqrt(largest) * math.sqrt(max(abs(low), abs(high)))
    weighted.floor = low - min(room, abs(low) / 2)
    weighted.ceiling = high + min(room, abs(high) / 2)
    hold(m, weighted.low, weighted.floor / w.plan.scale)
    hold(m, weighted.high, weighted.ceiling / w.plan.scale)


@inline
def exposure(w: Work, c: int, ch: int) -> float:
    """What multiplies the rate of a source: over ages if it is an inflow, and else at birth."""
    cell = w.cells[c]
    at_birth = 1.0 * (c == w.populations[cell.population].first_cell)
    return float(w.plan.scale * (cell.inflow_width if w.channels[ch].keeps_age else at_birth))


@inline
def _hazard_at(w: Work, ch: int, k: int) -> tuple[float, float]:
    """The bounds at one place of a batch. What may be negative is proposed, to be found out."""
    m, channel = as_machine(w.plan.bounds), w.channels[ch]
    low, high = get(m, channel.low, k), get(m, channel.high, k)
    if not abs(low) + abs(high) < math.inf:
        return 0.0, math.inf
    return low, max(abs(low), abs(high)) * _SAFETY


@kernel
def _bound_hazards_by_member(w: Work, c: int) -> None:
    population = w.populations[w.cells[c].population]
    for first in range(0, w.cells[c].count, BATCH):
        count = _take_members(w, c, first)
        evaluate(as_machine(w.plan.bounds), population.bounds_section, count)
        for ch in range(population.first_channel, population.last_channel):
            ends = w.hazards[c, ch - population.first_channel]
            for k in range(count if w.channels[ch].per_head else 0):
                low, high = _hazard_at(w, ch, k)
                if first + k:
                    low, high = min(low, ends[LOW]), max(high, ends[HIGH])
                ends[LOW], ends[HIGH] = low, high


@kernel
def _total_hazards(w: Work, c: int) -> int:
    """Returns a channel that can act and has no finite bound, or NONE."""
    cell = w.cells[c]
    population, cell.per_head, cell.sources = w.populations[cell.population], 0.0, 0.0
    for ch in range(population.first_channel, population.last_channel):
        ends, per_head = w.hazards[c, ch - population.first_channel], w.channels[ch].per_head
        size = float(cell.count) if per_head else exposure(w, c, ch)
        if ends[HIGH] == math.inf:
            if size:
                return ch
            ends[HIGH] = 0.0
            cell.is_covered &= not per_head
        cell.per_head += ends[HIGH] if per_head else 0.0
        cell.sources += 0.0 if per_head else ends[HIGH] * size
    return NONE


@kernel
def _bound_scalars(w: Work) -> None:
    m, run, last = as_machine(w.plan.bounds), w.run, len(w.cells) - 1
    hold(m, w.registers.low_time, between_stops(w, run.t))
    hold(m, w.registers.high_time, between_stops(w, run.window_end))
    for j in range(len(w.variables)):
        value = w.state[NOW, last, j, 0]
        hold(m, w.variables[j].low, w.hulls[last, j, LOW] if w.plan.flows else value)
        hold(m, w.variables[j].high, w.hulls[last, j, HIGH] if w.plan.flows else value)
    for c in range(last):
        cell = w.cells[c]
        born = w.state[NOW, c, BORN, 0] if cell.count else run.t - cell.lower
        is_whole = cell.inflow_width > 0 or not w.populations[cell.population].reads_age
        cell.oldest = cell.upper if is_whole else min(run.window_end - born, cell.upper)
        cell.is_covered = True
    for s in range(len(w.sums)):
        if w.sums[s].drives:
            _bound_sum(w, s)
    evaluate(m, Section.RATES.value, 1)


@kernel
def _bound_hazards(w: Work) -> int:
    """Returns a channel that has no finite bound, or NONE."""
    for p in range(len(w.populations)):
        population = w.populations[p]
        for first in range(population.first_cell, population.last_cell, BATCH):
            count = _take_cells(w, first, population.last_cell)
            evaluate(as_machine(w.plan.bounds), population.bounds_section, count)
            for ch in range(population.first_channel, population.last_channel):
                for k in range(count):
                    ends = w.hazards[first + k, ch - population.first_channel]
                    ends[LOW], ends[HIGH] = _hazard_at(w, ch, k)
    for c in range(len(w.cells) - 1):
        if w.run.by_member:
            _bound_hazards_by_member(w, c)
        ch = _total_hazards(w, c)
        if ch != NONE:
            return ch
    return NONE


@inline
def box_each_member(w: Work, window: float) -> None:
    """For where the members of a cell differ so much that no short box bounds them well."""
    w.run.by_member, w.run.window, w.run.is_boxed = _EVENTS_BY_MEMBER, window, False


@kernel
def narrow(w: Work) -> None:
    run = w.run
    run.window = max(min(run.window, run.window_end - run.t) / 2, 4 * w.plan.rounding)
    run.margin, run.is_boxed = run.margin / 2 if run.margin > 1e-6 else 0.0, False


@inline
def _may_hide_a_turn(w: Work) -> bool:
    m, run = as_machine(w.plan.bounds), w.run
    if w.plan.watches and run.window_end - run.t > _BRIEF * w.plan.duration + 8 * w.plan.rounding:
        for e in range(len(w.events)):
            if number(m, w.events[e].low) != number(m, w.events[e].high):
                return True
    return False


@kernel
def renew_box(w: Work) -> None:
    """The box is narrowed until the bounds are finite. No random number bears on it."""
    run, window = w.run, w.run.window
    run.accepted = run.rejected = 0
    run.margin = min(1.3 * run.margin + 1e-6, WIDEST_MARGIN)
    while not run.status:
        end = min(run.t + run.window, w.stops[run.stop])
        if not lasts(w):
            end = min(end, run.due)
        run.window_end = take_step(w, end) if w.plan.flows else end
        _bound_scalars(w)
        culprit = _bound_hazards(w)
        run.effort += len(w.cells)
        if culprit == NONE and not _may_hide_a_turn(w):
            run.window_end = first_turn(w, run.window_end) if w.plan.watches else run.window_end
            break
        move_to(w, run.t)
        if culprit == NONE or run.margin or run.window > 4 * w.plan.rounding:
            narrow(w)
        elif run.by_member:
            fail(w, Status.UNBOUNDED.value, culprit)
        else:
            box_each_member(w, window)
    run.is_boxed = True
