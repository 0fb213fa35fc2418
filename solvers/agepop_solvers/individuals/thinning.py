"""The run: events are proposed at the rate of their bounds, and some of them are accepted."""

import math

from agepop_solvers.compiling import Entry, inline, kernel
from agepop_solvers.individuals.actions import (
    add_to_variable,
    count_event,
    grow_older,
    held_by,
    place_arrivals,
    send,
)
from agepop_solvers.individuals.box import (
    WIDEST_MARGIN,
    box_each_member,
    exposure,
    lasts,
    narrow,
    renew_box,
)
from agepop_solvers.individuals.cells import fail, insert, pick, remove
from agepop_solvers.individuals.chance import exponential, uniform
from agepop_solvers.individuals.events import fire, note_conditions, settle
from agepop_solvers.individuals.flow import move_to
from agepop_solvers.individuals.formulas import (
    evaluate,
    hold,
    inside,
    number,
    refresh,
    refresh_at,
    take_one,
)
from agepop_solvers.individuals.work import (
    ADDED,
    BORN,
    CHANNELS,
    EVERYTHING,
    HIGH,
    INSTANTS,
    LOW,
    MOVED,
    NONE,
    NOW,
    Status,
    Work,
    as_machine,
)
from agepop_solvers.machine import Section

_EFFORT = 300_000  # a few hundredths of a second, so that Ctrl-C is heard
_WATCHED_WINDOWS = 200
_FEW_MISSES, _MOST_MISSES = 200, 3_000_000
"""After so many rejections in a row, each member gets a box of its own; and the run stops."""


@inline
def _choose(w: Work, draw: float) -> tuple[int, int, float, float]:
    """The cell and the channel in which a draw falls, what is left of it, and their exposure."""
    for c in range(len(w.cells) - 1):
        cell = w.cells[c]
        rate = cell.count * cell.per_head + cell.sources
        if draw >= rate:
            draw -= rate
            continue
        population = w.populations[cell.population]
        for ch in range(population.first_channel, population.last_channel):
            size = float(cell.count) if w.channels[ch].per_head else exposure(w, c, ch)
            rate = size * w.hazards[c, ch - population.first_channel, HIGH]
            if draw < rate:
                return c, ch, draw, size
            draw -= rate
        break
    return NONE, NONE, 0.0, 0.0


@kernel
def _hazard(w: Work, c: int, ch: int) -> float:
    """That of the individual at hand, which must lie within its bound."""
    channel, first = w.channels[ch], w.populations[w.cells[c].population].first_channel
    refresh(w, CHANNELS + ch, w.run.t)
    if channel.value < 0:
        age = inside(w, c, w.run.t - w.one[BORN])
        take_one(w, age, age)
        evaluate(w, channel.section, 1)
    hazard, bound = number(w, channel.value), w.hazards[c, ch - first, HIGH]
    if not hazard <= bound * (1 + 1e-6):
        fail(w, Status.UNBOUNDED.value, ch)
    elif hazard < -1e-9 * bound:
        fail(w, Status.NEGATIVE.value, ch)
    return hazard


@inline
def _reject(w: Work, ch: int) -> None:
    run, enough = w.run, _FEW_MISSES + (0 if w.plan.flows else w.run.alive)
    run.first_window = run.first_window if run.misses else run.window
    run.rejected, run.misses = run.rejected + 1, run.misses + 1
    if run.misses > _MOST_MISSES + run.alive:
        fail(w, Status.UNBOUNDED.value, ch)
    elif run.misses > enough and not run.by_member:
        box_each_member(w, run.first_window)
    elif run.rejected > 30 + len(w.cells) + 4 * run.accepted:
        narrow(w)


@kernel
def _withdraw(w: Work, j: int) -> bool:
    """Take one from a variable. Its last fraction of an individual is the chance to get one."""
    chance = held_by(w, j) * (1 + 1e-9)
    add_to_variable(w, j, -1.0)
    return chance >= 1 or uniform(w) < chance


@inline
def _happen(w: Work, c: int, k: int, ch: int) -> None:
    channel, target = w.channels[ch], w.channels[ch].target
    if w.plan.has_instants:
        refresh(w, INSTANTS, w.run.t)
    if channel.from_variable != NONE and not _withdraw(w, channel.from_variable):
        return
    if channel.leaves:
        remove(w, c, k)
    count_event(w, ch)
    if target != NONE and w.populations[target].is_plain and not channel.keeps_age:
        w.one[BORN] = w.run.t
        insert(w, w.populations[target].first_cell)
    elif target != NONE:
        send(w, ch, MOVED if channel.leaves else ADDED)
        place_arrivals(w)


@inline
def _propose(w: Work, total: float) -> None:
    run = w.run
    c, ch, draw, size = _choose(w, uniform(w) * total)
    if c == NONE:
        return
    cell, channel = w.cells[c], w.channels[ch]
    k = int(uniform(w) * cell.count)
    is_sure = draw < size * w.hazards[c, ch - w.populations[cell.population].first_channel, LOW]
    if w.plan.flows:
        move_to(w, run.t)
    if not channel.per_head:
        w.one[BORN] = run.t - cell.lower - uniform(w) * cell.inflow_width * channel.keeps_age
    elif channel.keeps_age or channel.value < 0:
        pick(w, c, k)
    if not (is_sure or draw < size * _hazard(w, c, ch)):
        _reject(w, ch)
        return
    run.accepted += 1
    run.misses = run.turns = 0
    _happen(w, c, k, ch)
    if w.plan.has_conditions:
        settle(w)
    if not lasts(w):
        run.is_boxed, run.by_member = False, max(run.by_member - 1, 0)


@kernel
def _record(w: Work) -> None:
    row = w.values[w.run.outputs]
    refresh(w, EVERYTHING, w.run.t)
    evaluate(w, Section.SERIES.value, 1)
    for j in range(len(w.series)):
        row[j] = number(w, w.series[j])
    for j in range(len(w.tallies)):
        row[len(w.series) + j], w.tallies[j] = w.tallies[j] / w.plan.scale, 0.0
    w.run.outputs += 1


@kernel
def _reach_stop(w: Work) -> None:
    """From now on, rates and noise have the values that start here."""
    stop = w.run.stop
    w.run.t, w.run.stop = w.stops[stop], stop + 1
    for j in range(len(w.noise_registers)):
        hold(w, w.noise_registers[j].value, w.noise[stop, j])
        hold(as_machine(w.plan.bounds), w.noise_registers[j].low, w.noise[stop, j])


@kernel
def _pass_stop(w: Work) -> None:
    run, stop = w.run, w.run.stop - 1
    settle(w)
    for e in range(w.dates.shape[1]):
        if not (math.isnan(w.dates[stop, e]) or run.status):
            fire(w, e, w.dates[stop, e])
            settle(w)
    if w.is_output[stop] and not run.status:
        _record(w)
    if run.stop == len(w.stops):
        fail(w, Status.FINISHED.value, NONE)


@kernel
def _reach(w: Work, t: float) -> None:
    """Go to the end of the box, or to where someone leaves a band."""
    run = w.run
    run.t, is_stop = t, t >= w.stops[run.stop] - w.plan.rounding
    move_to(w, t)
    if is_stop:
        _reach_stop(w)
    if run.due <= run.t + w.plan.rounding:
        if w.plan.has_instants:
            refresh(w, INSTANTS, t)
        grow_older(w)
        run.due = math.inf
        for c in range(len(w.cells) - 1):
            run.due = min(run.due, w.cells[c].due)
    if is_stop:
        _pass_stop(w)
    else:
        settle(w)
    if is_stop or t >= run.window_end:
        longest = w.plan.duration / (_WATCHED_WINDOWS if w.plan.watches else 1)
        run.is_boxed, run.window = False, min(2 * run.window, longest)


@kernel
def _begin(w: Work) -> None:
    run, last = w.run, len(w.cells) - 1
    run.started, run.t, run.due, run.margin = True, w.stops[0], math.inf, WIDEST_MARGIN
    run.window = run.step = w.plan.duration / _WATCHED_WINDOWS
    evaluate(w, Section.CONSTANTS.value, 1)
    evaluate(as_machine(w.plan.bounds), Section.CONSTANTS.value, 1)
    for c in range(last + 1):
        w.cells[c].count, w.cells[c].due = c == last, math.inf
        for j in range(w.hulls.shape[1]):
            w.hulls[c, j, LOW], w.hulls[c, j, HIGH] = math.inf, -math.inf
            w.sizes[0, j] = w.sizes[1, j] = 0.0
    for j in range(len(w.variables)):
        w.state[NOW, last, j, 0] = number(w, w.variables[j].initial)
    for j in range(len(w.tallies)):
        w.tallies[j] = 0.0
    for j in range(len(w.one)):
        w.one[j] = 0.0
    _reach_stop(w)
    fire(w, len(w.events) - 1, run.t)
    refresh_at(w, EVERYTHING, run.t, run.t)
    for p in range(len(w.populations)):
        if w.populations[p].has_conditions:
            note_conditions(w, p)
    for e in range(len(w.events)):
        w.events[e].holds = number(w, w.events[e].condition) != 0
    _pass_stop(w)


@Entry
def advance(w: Work) -> int:
    """Go on with a run for a while. Returns its status."""
    run = w.run
    run.effort = 0
    if not run.started:
        _begin(w)
    while run.effort < _EFFORT and not run.status:
        run.effort += 1
        if not run.is_boxed:
            renew_box(w)
            continue
        total = 0.0
        for c in range(len(w.cells) - 1):
            total += w.cells[c].count * w.cells[c].per_head + w.cells[c].sources
        t, horizon = run.t + exponential(w) / total, max(min(run.window_end, run.due), run.t)
        if t < horizon:
            run.t = t
            _propose(w, total)
        else:
            _reach(w, horizon)
    return int(run.status)
