"""The model's events, and the conditions on which they and transitions wait."""

import numpy as np

from agepop_solvers.compiling import kernel
from agepop_solvers.individuals.actions import (
    act_on_all,
    add_to_variable,
    held_by,
    place_arrivals,
    queue,
)
from agepop_solvers.individuals.cells import fail
from agepop_solvers.individuals.chance import draw_age, whole
from agepop_solvers.individuals.flow import move_to
from agepop_solvers.individuals.formulas import (
    between_stops,
    evaluate,
    get,
    number,
    refresh,
    refresh_at,
    take_batch,
)
from agepop_solvers.individuals.work import (
    ADDED,
    BATCH,
    EVERYTHING,
    FOUNDER,
    INSTANTS,
    NEWBORN,
    NONE,
    NOW,
    Status,
    Work,
)
from agepop_solvers.machine import Section

_SAMPLES, _MOST_ROUNDS = 8, 1000
_MOST_TURNS, _TURNS_PER_HEAD, _MOMENT = 1000, 10, 1e-3
"""Conditions chatter if they turn so often in so small a share of the run, and not by chance."""


@kernel
def _add(w: Work, d: int, how: int) -> None:
    """A variable that cannot pay for the number rounded up pays the mean in any case."""
    addition, t = w.additions[d], w.run.t
    is_spread, amount = addition.last_panel > addition.first_panel, number(w, addition.amount)
    amount *= w.plan.scale * (w.panels[addition.last_panel - 1, 2] if is_spread else 1.0)
    if not (amount >= 0 and number(w, addition.age) >= 0):
        fail(w, Status.BAD_AMOUNT.value, d)
    elif amount > w.plan.most + 1:
        fail(w, Status.OUTGROWN.value, d)
    count = 0 if w.run.status else whole(w, amount)
    if addition.from_variable != NONE:
        can_pay = np.ceil(amount) <= held_by(w, addition.from_variable) * (1 + 1e-9)
        add_to_variable(w, addition.from_variable, -1.0 * count if can_pay else -amount)
    for _ in range(count):
        age = number(w, addition.age)
        age = draw_age(w, addition.first_panel, addition.last_panel) if is_spread else age
        queue(w, addition.population, how if age else NEWBORN, t - age)


@kernel
def fire(w: Work, e: int, date: float) -> None:
    """All its formulas read the state just before it, and `date` as the time."""
    refresh_at(w, EVERYTHING, w.run.t, date)
    evaluate(w, Section.SERIES.value, 1)
    for j in range(len(w.variables)):
        value = max(number(w, w.event_variables[e, j]), number(w, w.variables[j].floor))
        w.state[NOW, len(w.cells) - 1, j, 0] = value
    for p in range(len(w.populations)):
        if w.event_actions[e, p] != NONE:
            act_on_all(w, p, w.event_actions[e, p])
    for d in range(w.events[e].first_addition, w.events[e].last_addition):
        _add(w, d, FOUNDER if e == len(w.events) - 1 else ADDED)
    place_arrivals(w)
    w.run.is_boxed = False


@kernel
def _has_turned(w: Work, p: int, t: float) -> bool:
    """Whether a condition of some individual is no longer as it was."""
    population = w.populations[p]
    if not population.has_conditions:
        return False
    registers = w.assigned[population.instant]
    for c in range(population.first_cell, population.last_cell):
        for first in range(0, w.cells[c].count, BATCH):
            count = take_batch(w, c, first, t)
            evaluate(w, w.actions[population.instant].section, count)
            for j in range(w.plan.first_condition, len(w.columns)):
                for k in range(count):
                    if get(w, registers[j], k) != w.state[NOW, c, j, first + k]:
                        return True
    return False


@kernel
def note_conditions(w: Work, p: int) -> None:
    """A condition that holds for a founder has not turned true."""
    population = w.populations[p]
    for c in range(population.first_cell, population.last_cell):
        for first in range(0, w.cells[c].count, BATCH):
            count = take_batch(w, c, first, w.run.t)
            evaluate(w, w.actions[population.instant].section, count)
            for j in range(w.plan.first_condition, len(w.columns)):
                for k in range(count):
                    w.state[NOW, c, j, first + k] = get(w, w.assigned[population.instant, j], k)


@kernel
def _turned_event(w: Work) -> int:
    for e in range(len(w.events)):
        if (number(w, w.events[e].condition) != 0) != w.events[e].holds:
            return e
    return NONE


@kernel
def settle(w: Work) -> None:
    """Act on each condition that has turned true, until none has."""
    for _ in range(_MOST_ROUNDS if w.plan.has_conditions else 0):
        refresh(w, INSTANTS, w.run.t)
        acted = False
        for p in range(len(w.populations)):
            if _has_turned(w, p, w.run.t):
                act_on_all(w, p, w.populations[p].instant)
                acted = True
        place_arrivals(w)
        e = NONE if acted else _turned_event(w)
        if e != NONE:
            event = w.events[e]
            event.holds = not event.holds
            if event.holds and w.run.t <= event.last + w.plan.rounding:
                fire(w, e, between_stops(w, w.run.t))
        if w.run.status or (e == NONE and not acted):
            return
    if w.plan.has_conditions:
        fail(w, Status.ENDLESS.value, NONE)


@kernel
def _any_turned(w: Work, t: float) -> bool:
    move_to(w, t)
    refresh(w, INSTANTS, t)
    for p in range(len(w.populations)):
        if _has_turned(w, p, t):
            return True
    return _turned_event(w) != NONE


@kernel
def _count_turn(w: Work) -> None:
    run = w.run
    if not run.turns or run.t > run.first_turn + _MOMENT * w.plan.duration:
        run.turns, run.first_turn = 0, run.t
    run.turns += 1
    if run.turns > _MOST_TURNS + _TURNS_PER_HEAD * run.alive:
        fail(w, Status.ENDLESS.value, NONE)


@kernel
def first_turn(w: Work, end: float) -> float:
    """The time just after a condition first turns, or else the end."""
    start = before = w.run.t
    for k in range(1, _SAMPLES + 1):
        after = end if k == _SAMPLES else start + (end - start) * k / _SAMPLES
        if _any_turned(w, after):
            while after - before > max(1e-2 * w.plan.rtol * (end - start), w.plan.rounding):
                middle = (before + after) / 2
                before, after = (before, middle) if _any_turned(w, middle) else (middle, after)
            _count_turn(w)
            return float(after)
        before = after
    return end
