"""A life's formulas at the nodes of a panel, and at one point on either side of an edge."""

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import WIDTH, Floats, Lanes, load, store
from agepop_solvers.machine import Machine, Section, locate, run
from agepop_solvers.stationary.work import ROWS, Life, as_machine

_AFTER, _BEFORE = 1 + 9e-13, 1 - 2e-12
"""Steps and pulses that only rounding parts from an edge count as on it."""
_NEXT = 1 + 4e-15


@inline
def _row(m: Machine, register: int, row: int) -> int:
    return locate(as_machine(m), register, row)[0]


@inline
def get(m: Machine, register: int, row: int) -> Lanes:
    return load(m.memory, _row(m, register, row))


@inline
def number(m: Machine, register: int) -> float:
    """The value of a scalar, or of a formula at a point."""
    return float(m.memory[_row(m, register, 0), 0])


@inline
def put(m: Machine, register: int, value: float) -> None:
    store(m.memory, _row(m, register, 0), value)


@inline
def hold(w: Life, register: int, value: float) -> None:
    """Give a field one value at all nodes."""
    for r in range(ROWS):
        store(w.memory, _row(w, register, r), value)


@inline
def put_curve(w: Life, register: int, curve: Floats) -> None:
    for r in range(ROWS):
        store(w.memory, _row(w, register, r), load(curve, r * WIDTH))


@inline
def get_curve(w: Life, register: int, curve: Floats) -> None:
    for r in range(ROWS):
        store(curve, r * WIDTH, get(w, register, r))


@kernel
def run_sections(m: Machine, first: int, last: int, rows: int) -> None:
    for section in range(first, last + 1):
        run(m, section, rows)


@inline
def run_scalars(m: Machine) -> None:
    run_sections(as_machine(m), Section.CONSTANTS.value, Section.RATES.value, 1)


@inline
def run_at_nodes(w: Life, first: int, last: int) -> None:
    run_sections(as_machine(w), first, last, ROWS)


@inline
def run_at_point(w: Life, last: int) -> None:
    run_sections(as_machine(w), w.registers.fixed, last, 1)


@kernel
def place_nodes(w: Life, p: int) -> None:
    """Give the formulas the ages, the gates and the modes of panel p."""
    registers, start = w.registers, w.edges[p]
    for r in range(ROWS):
        ages = start + (w.edges[p + 1] - start) * load(w.rule, (0, r * WIDTH))
        store(w.memory, _row(w, registers.node_age, r), ages)
        store(w.memory, _row(w, registers.node_side, r), ages)
    for i in range(len(w.components)):
        hold(w, w.components[i].node_gate, w.alive[p, i])
    for k in range(len(w.thresholds)):
        hold(w, w.thresholds[k].node_mode, w.inside[p, k])
    run_at_nodes(w, registers.node_fixed, registers.node_fixed)


@kernel
def _place_point(w: Life, values: Floats, alive: Floats, modes: Floats, previous: Floats) -> None:
    for i in range(len(w.components)):
        put(w, w.components[i].value, values[i])
        put(w, w.components[i].gate, alive[i])
    for k in range(len(w.thresholds)):
        put(w, w.thresholds[k].mode, modes[k])
        put(w, w.thresholds[k].previous, previous[k])


@kernel
def _place_age(w: Life, age: float, side: float, below: float, newborn: bool) -> None:
    """The pulses between `below` and `side` act."""
    registers = w.registers
    put(w, registers.age, age)
    put(w, registers.side, side)
    put(w, registers.below, below)
    put(w, registers.newborn, 1.0 if newborn else 0.0)


@kernel
def place_before(w: Life, p: int, values: Floats, alive: Floats) -> None:
    """The point just before edge p, in the modes of the panel that ends there."""
    age = w.edges[p]
    _place_age(w, age / _NEXT, age * _BEFORE, age, age < 0)
    _place_point(w, values, alive, w.inside[p - 1], w.inside[p - 1])


@kernel
def place_after(w: Life, p: int, values: Floats, modes: Floats, previous: Floats) -> None:
    """The point just after edge p, once its pulses are over."""
    age = w.edges[p]
    _place_age(w, age * _NEXT + 1e-300, age * _AFTER + 1e-300, age * _AFTER + 1e-300, age < 0)
    _place_point(w, values, w.alive[p], modes, previous)


@kernel
def place_on_edge(w: Life, p: int) -> None:
    """A pulse counts those who arrive at its age, under the rates that start there."""
    age, below = w.edges[p], w.edges[p - 1] * _AFTER + 1e-300 if p else -1.0
    _place_age(w, age * _NEXT + 1e-300, age * _AFTER + 1e-300, below, p == 0)
    _place_point(w, w.arriving[p], w.alive[max(p - 1, 0)], w.crossed[p], w.previous[p])
