"""What happens to individuals at an instant: they are born, move, breed at one age, or die."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.cells import cell_at, fail, insert, pick, remove
from agepop_solvers.individuals.chance import exponential, uniform
from agepop_solvers.individuals.formulas import evaluate, inside, number, take_one
from agepop_solvers.individuals.work import (
    ADDED,
    BORN,
    MOVED,
    NEWBORN,
    NONE,
    NOW,
    Status,
    Work,
)

_AFTER = 1 + 1e-12


@inline
def queue(w: Work, p: int, how: int, born: float) -> None:
    """A copy of the individual at hand is to join a population."""
    run, size = w.run, len(w.columns)
    if run.waiting == len(w.arrivals):
        fail(w, Status.OUTGROWN.value if run.waiting > w.plan.most else Status.NEEDS_ROOM.value, p)
        return
    for j in range(1, size):
        w.arrivals[run.waiting, j] = w.one[j]
    w.arrivals[run.waiting, BORN] = born
    w.arrivals[run.waiting, size], w.arrivals[run.waiting, size + 1] = p, how
    run.waiting += 1


@inline
def add_to_variable(w: Work, j: int, count: float) -> None:
    """Individuals that are taken from a variable leave no less than nothing, or than its floor."""
    if j != NONE:
        place = w.state[NOW, len(w.cells) - 1, j]
        least = max(min(place[0], 0.0), number(w, w.variables[j].floor))
        place[0] = max(place[0] + count / w.plan.scale, least)
        w.run.is_boxed = False


@inline
def held_by(w: Work, j: int) -> float:
    """How many individuals a variable is worth."""
    return float(w.state[NOW, len(w.cells) - 1, j, 0] * w.plan.scale)


@inline
def count_event(w: Work, ch: int) -> None:
    channel = w.channels[ch]
    w.tallies[channel.tally] += 1
    w.run.events += 1
    add_to_variable(w, channel.to_variable, 1.0)


@kernel
def send(w: Work, ch: int, how: int) -> None:
    """Whom an event of a channel sends to a population, if anyone."""
    channel = w.channels[ch]
    if channel.target != NONE and channel.keeps_age:
        queue(w, channel.target, how, w.one[BORN])
    elif channel.target != NONE:
        queue(w, channel.target, NEWBORN, w.run.t)


@kernel
def _assign(w: Work, action: int, first: int, last: int) -> None:
    evaluate(w, w.actions[action].section, 1)
    for j in range(first, last):
        w.one[j] = number(w, w.assigned[action, j])


@kernel
def act(w: Work, action: int, age: float, below: float) -> bool:
    """Apply an action to the individual at hand. Returns whether it stays.

    Its shares exclude each other, and its litters are Poisson.
    """
    take_one(w, age, below)
    _assign(w, action, 1, len(w.columns))
    draw, shares, stays = uniform(w), 0.0, True
    for ch in range(w.actions[action].first_channel, w.actions[action].last_channel):
        channel = w.channels[ch]
        mass = number(w, channel.value)
        shares += mass if channel.leaves else 0.0
        if not (mass >= 0 and shares <= 1 + 1e-12):
            fail(w, Status.BAD_SHARE.value, ch)
        elif channel.leaves and stays and draw < shares:
            stays = False
            count_event(w, ch)
            send(w, ch, MOVED)
        while not channel.leaves and mass > 0 and not w.run.status:
            mass -= exponential(w)
            if mass > 0:
                count_event(w, ch)
                send(w, ch, MOVED)
    w.run.effort += 1
    return stays


@kernel
def _enter(w: Work, p: int, c: int, age: float, below: float) -> None:
    """Take the pulses at the lower edge of a cell, and go into it; past the last, die."""
    population = w.populations[p]
    if population.instant != NONE and not act(w, population.instant, age, below):
        return
    if c < population.last_cell:
        insert(w, c)
    else:
        w.tallies[population.tally] += 1


@kernel
def _arrive(w: Work, p: int, how: int) -> None:
    population, age, first = w.populations[p], w.run.t - w.one[BORN], w.plan.first_condition
    c = population.first_cell if how == NEWBORN else cell_at(w, p, age)
    if c == population.last_cell:
        w.tallies[population.tally] += 1
        return
    age = inside(w, c, age)
    traits = population.initial if how == ADDED else population.founding
    traits = population.at_birth if how == NEWBORN else traits
    if how != MOVED and traits != NONE:
        take_one(w, age, age)
        _assign(w, traits, 1, len(w.columns))
    if how == NEWBORN:
        _enter(w, p, c, age, -1.0)
        return
    if population.instant != NONE and first < len(w.columns):
        take_one(w, age, age)
        _assign(w, population.instant, first, len(w.columns))
    insert(w, c)


@kernel
def place_arrivals(w: Work) -> None:
    run, size = w.run, len(w.columns)
    most = 20 * (run.waiting + w.plan.most)
    while run.waiting and not run.status:
        run.waiting, most = run.waiting - 1, most - 1
        for j in range(size):
            w.one[j] = w.arrivals[run.waiting, j]
        _arrive(w, int(w.arrivals[run.waiting, size]), int(w.arrivals[run.waiting, size + 1]))
        if most < 0:
            fail(w, Status.ENDLESS.value, NONE)


@kernel
def grow_older(w: Work) -> None:
    """All who are due leave their band for the next."""
    run = w.run
    for c in range(len(w.cells) - 1):
        cell = w.cells[c]
        while cell.due <= run.t + w.plan.rounding and not run.status:
            pick(w, c, 0)
            remove(w, c, 0)
            _enter(w, cell.population, c + 1, cell.upper * _AFTER, cell.lower * _AFTER + 1e-300)
            run.effort += 1
    place_arrivals(w)


@kernel
def act_on_all(w: Work, p: int, action: int) -> None:
    """Those who leave wait among the arrivals, so that no action meets them twice.

    Each cell is filled again from its start, which mends its heap.
    """
    for c in range(w.populations[p].first_cell, w.populations[p].last_cell):
        cell = w.cells[c]
        count, w.run.is_boxed = cell.count, False
        cell.count, cell.due, w.run.alive = 0, math.inf, w.run.alive - count
        for k in range(count):
            pick(w, c, k)
            age = inside(w, c, w.run.t - w.one[BORN])
            if act(w, action, age, age):
                insert(w, c)
