"""The box about the present state, and the bounds of the hazards over it."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.cells import fail
from agepop_solvers.individuals.events import first_turn
from agepop_solvers.individuals.flow import move_to, take_step
from agepop_solvers.individuals.formulas import between_stops, evaluate, get, hold, inside, put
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
_SAFETY = 1 + 1e-9
"""Interval arithmetic here does not round outwards."""


@kernel
def _take_cells(w: Work, first: int, last: int) -> int:
    """Give the interval formulas the boxes of some cells, from this one on. Returns how many."""
    m, count = as_machine(w.plan.bounds), min(last - first, BATCH)
    for k in range(count):
        c = first + k
        put(m, w.columns[BORN, 1 + LOW], k, inside(w, c, 0.0))
        put(m, w.columns[BORN, 1 + HIGH], k, inside(w, c, w.cells[c].oldest + w.plan.rounding))
        for j in range(1, len(w.columns)):
            put(m, w.columns[j, 1 + LOW], k, w.hulls[c, j, LOW])
            put(m, w.columns[j, 1 + HIGH], k, w.hulls[c, j, HIGH])
    return count


@kernel
def _bound_weights(w: Work, s: int, p: int) -> float:
    """Add a part to the bounds of its sum. Returns the largest weight."""
    m, part, weighted, largest = as_machine(w.plan.bounds), w.parts[p], w.sums[s], 0.0
    population = w.populations[part.population]
    for first in range(population.first_cell, population.last_cell, BATCH):
        count = _take_cells(w, first, population.last_cell)
        evaluate(m, part.bounds_section, count)
        for k in range(count):
            cell, low, high = w.cells[first + k], get(m, part.low, k), get(m, part.high, k)
            if not (cell.count or high - low < math.inf):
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
    for p in range(weighted.first_part, weighted.last_part):
        largest = max(largest, _bound_weights(w, s, p))
    low, high, margin = weighted.least, weighted.most, 0.0 if w.plan.flows else w.run.margin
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


@kernel
def _bound_cell(w: Work, c: int, k: int) -> int:
    """Returns a channel that has no finite bound, or NONE.

    A hazard that may be negative is proposed too, so that it is found out.
    """
    m, cell = as_machine(w.plan.bounds), w.cells[c]
    population, cell.per_head, cell.sources = w.populations[cell.population], 0.0, 0.0
    for ch in range(population.first_channel, population.last_channel):
        channel = w.channels[ch]
        low, high = get(m, channel.low, k), get(m, channel.high, k)
        high, size = (
            max(abs(high), abs(low)) * _SAFETY,
            1.0 if channel.per_head else exposure(w, c, ch),
        )
        if not (high < math.inf and low == low and size):
            if size and (cell.count or not channel.per_head):
                return ch
            low, high, cell.is_covered = 0.0, 0.0, cell.is_covered and not size
        w.hazards[c, ch - population.first_channel, LOW] = low
        w.hazards[c, ch - population.first_channel, HIGH] = high
        cell.per_head += high if channel.per_head else 0.0
        cell.sources += 0.0 if channel.per_head else high * size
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
    m = as_machine(w.plan.bounds)
    for p in range(len(w.populations)):
        population = w.populations[p]
        for first in range(population.first_cell, population.last_cell, BATCH):
            count = _take_cells(w, first, population.last_cell)
            evaluate(m, population.bounds_section, count)
            for k in range(count):
                ch = _bound_cell(w, first + k, k)
                if ch != NONE:
                    return ch
    return NONE


@kernel
def narrow(w: Work) -> None:
    run = w.run
    run.window = max(min(run.window, run.window_end - run.t) / 2, 4 * w.plan.rounding)
    run.margin, run.is_boxed = run.margin / 2 if run.margin > 1e-6 else 0.0, False


@kernel
def renew_box(w: Work) -> None:
    """The box is narrowed until the bounds are finite. No random number bears on it."""
    run = w.run
    run.accepted = run.rejected = 0
    run.margin = min(1.3 * run.margin + 1e-6, WIDEST_MARGIN)
    while not run.status:
        end = min(run.t + run.window, w.stops[run.stop])
        if w.plan.flows or w.plan.watches:
            end = min(end, run.due)
        end = take_step(w, end) if w.plan.flows else end
        run.window_end = first_turn(w, end) if w.plan.watches else end
        _bound_scalars(w)
        culprit = _bound_hazards(w)
        run.effort += len(w.cells)
        if culprit == NONE:
            break
        if not run.margin and run.window <= 4 * w.plan.rounding:
            fail(w, Status.UNBOUNDED.value, culprit)
        move_to(w, run.t)
        narrow(w)
    run.is_boxed = True
