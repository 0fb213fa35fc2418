"""The values of formulas: for the whole system, for one individual, and for a batch of them."""

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.work import BATCH, BORN, NOW, Work, as_machine
from agepop_solvers.lanes import WIDTH, store
from agepop_solvers.machine import Machine, Section, locate, run

_INSIDE = 1e-12
"""Ages are kept so far within their band, so that a step on its edge is read on its own side."""


@inline
def get(m: Machine, register: int, k: int) -> float:
    """The value at place k of a batch."""
    row, stride = locate(as_machine(m), register, 0)
    return float(m.memory[row + stride * (k // WIDTH), k % WIDTH])


@inline
def number(m: Machine, register: int) -> float:
    return float(m.memory[locate(as_machine(m), register, 0)[0], 0])


@inline
def put(m: Machine, register: int, k: int, value: float) -> None:
    m.memory[locate(as_machine(m), register, k // WIDTH)[0], k % WIDTH] = value


@inline
def hold(m: Machine, register: int, value: float) -> None:
    """Set a scalar, or a field's first row."""
    store(m.memory, locate(as_machine(m), register, 0)[0], value)


@kernel
def run_section(m: Machine, section: int, count: int) -> None:
    run(m, section, (count + WIDTH - 1) // WIDTH)


@inline
def evaluate(m: Machine, section: int, count: int) -> None:
    if m.sections[section] < m.sections[section + 1]:
        run_section(as_machine(m), section, count)


@inline
def inside(w: Work, c: int, age: float) -> float:
    cell = w.cells[c]
    youngest = max(cell.lower * (1 + _INSIDE), w.plan.rounding)
    return float(min(max(age, youngest), cell.upper * (1 - _INSIDE)))


@inline
def between_stops(w: Work, t: float) -> float:
    """A time that is clear of the jumps at the last stop and at the next."""
    stop, rounding = w.run.stop, w.plan.rounding
    t = min(t, w.stops[stop] - rounding) if stop < len(w.stops) else t
    return float(max(t, w.stops[max(stop - 1, 0)] + rounding))


@kernel
def take_one(w: Work, age: float, below: float) -> None:
    """Give the formulas the individual at hand. The pulses from `below` to its age act."""
    registers = w.registers
    hold(w, registers.age, age)
    hold(w, registers.age_side, age)
    hold(w, registers.age_below, below)
    for j in range(1, len(w.columns)):
        hold(w, w.columns[j].value, w.one[j])


@kernel
def take_batch(w: Work, c: int, first: int, t: float) -> int:
    """Give the formulas some members of a cell, from this one on. Returns how many."""
    count, registers = min(w.cells[c].count - first, BATCH), w.registers
    for k in range(count):
        age = inside(w, c, t - w.state[NOW, c, BORN, first + k])
        put(w, registers.age, k, age)
        put(w, registers.age_side, k, age)
        put(w, registers.age_below, k, age)
    for j in range(1, len(w.columns)):
        for k in range(count):
            put(w, w.columns[j].value, k, w.state[NOW, c, j, first + k])
    w.run.effort += count
    return int(count)


@kernel
def _sum_by_member(w: Work, s: int, t: float) -> float:
    weighted, total = w.sums[s], 0.0
    population = w.populations[weighted.population]
    for c in range(population.first_cell, population.last_cell):
        for first in range(0, w.cells[c].count, BATCH):
            count = take_batch(w, c, first, t)
            evaluate(w, weighted.section, count)
            for k in range(count):
                total += get(w, weighted.weight, k)
    return total


@inline
def _sum_by_cell(w: Work, s: int) -> float:
    weighted, total = w.sums[s], 0.0
    population = w.populations[weighted.population]
    for first in range(population.first_cell, population.last_cell, BATCH):
        count = min(population.last_cell - first, BATCH)
        for k in range(count if weighted.weight < 0 else 0):
            age = (w.cells[first + k].lower + w.cells[first + k].upper) / 2
            put(w, w.registers.age, k, age)
            put(w, w.registers.age_side, k, age)
        evaluate(w, weighted.section, count)
        for k in range(count):
            if w.cells[first + k].count:
                total += w.cells[first + k].count * get(w, weighted.weight, k)
    return total


@kernel
def refresh_at(w: Work, needs: int, t: float, clock: float) -> None:
    """As `refresh`, where formulas read `clock` as the time."""
    hold(w, w.registers.time, clock)
    hold(w, w.registers.time_side, clock)
    for j in range(len(w.variables)):
        hold(w, w.variables[j].value, w.state[NOW, len(w.cells) - 1, j, 0])
    evaluate(w, Section.CLOCK.value, 1)
    for s in range(len(w.sums)):
        weighted, total = w.sums[s], 0.0
        if w.needs[needs, s]:
            if weighted.reads_state:
                evaluate(w, Section.RATES.value, 1)
            total = _sum_by_cell(w, s) if weighted.is_stepped else _sum_by_member(w, s, t)
        hold(w, weighted.value, total / w.plan.scale)
    evaluate(w, Section.RATES.value, 1)


@inline
def refresh(w: Work, needs: int, t: float) -> None:
    """Evaluate the scalars at this time, with those sums that some formulas need."""
    refresh_at(w, needs, t, between_stops(w, t))
