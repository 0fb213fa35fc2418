"""A register machine that evaluates a model's expressions, so that a model is data.

Memory is rows of lanes. A *scalar* register is one row, and its operand is that row's number. A
*field* register is a run of rows, one for each place at which it is wanted, and field k has the
operand `~k`. A program is cut into *sections*, so that a solver can run each part only as often
as its inputs change.
"""

import enum
import math

import numpy as np

from agepop_solvers.bundle import Bundle, Field, record
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import exp, log, power, tanh
from agepop_solvers.lanes import (
    WIDTH,
    Lanes,
    choose,
    every,
    floor,
    lane,
    larger,
    largest,
    load,
    smaller,
    smallest,
    splat,
    sqrt,
    store,
    with_lane,
)

Op = enum.IntEnum(
    "Op",
    "ADD SUB MUL DIV EXP WHERE SEARCH LOOKUP NEG ABS SQRT FLOOR MIN MAX LT LE EQ "
    "POW LOG SIN COS TAN TANH GAMMA ERF CLASSES GATHER",
)
"""SEARCH counts the entries of `data[y:z]` that do not exceed x; LOOKUP is `data[y + x]`.

CLASSES numbers the first z rows of its target, and what follows runs over those rows alone. GATHER
ends that: it gives each place the row of y that x names.
"""


class Section(enum.IntEnum):
    """The scalar sections, by what they depend on. A solver opens others for formulas by age."""

    CONSTANTS = 0
    CLOCK = 1
    RATES = 2
    SERIES = 3
    """What depends on the state, but drives nothing."""


INSTRUCTION = record(op=np.int64, target=np.int64, x=np.int64, y=np.int64, z=np.int64)
LAYOUT = record(scalars=np.int64, height=np.int64)


class Machine(Bundle):
    """A program and its registers. Each solver adds its own arrays in a subclass."""

    code = Field(INSTRUCTION, 1)
    sections = Field(np.int64, 1)
    """Section k is `code[sections[k]:sections[k + 1]]`."""
    data = Field(np.float64, 1)
    memory = Field(np.float64, 2)
    layout = Field(LAYOUT, 0)
    """The number of scalar registers, which come first, and the rows in each field."""


@inline
def locate(m: Machine, operand: int, row: int) -> tuple[int, int]:
    """Where a register's `row` is in memory, and the distance from there to its next row."""
    if operand >= 0:
        return operand, 0
    return m.layout.scalars + ~operand * m.layout.height + row, 1


@inline
def read(m: Machine, operand: int, row: int) -> Lanes:
    return load(m.memory, locate(m, operand, row)[0])


@inline
def write(m: Machine, operand: int, row: int, value: Lanes) -> None:
    store(m.memory, locate(m, operand, row)[0], value)


@inline
def run(m: Machine, section: int, count: int) -> None:
    """Run a section over the first `count` rows of its fields. For scalars, `count` is 1."""
    first, last = m.sections[section], m.sections[section + 1]
    if first < last and section <= Section.SERIES.value:
        _execute_scalars(m, first, last)
    elif first < last:
        _execute(m, first, last, count)


@kernel
def _execute_scalars(m: Machine, first: int, last: int) -> None:
    memory = m.memory
    for k in range(first, last):
        step = m.code[k]
        op, x = step.op, load(memory, step.x)
        if op == Op.SEARCH:
            _search(m, step.target, step.x, step.y, step.z, 1)
        elif op == Op.LOOKUP:
            store(memory, step.target, _look_up(m, x, step.y))
        elif op == Op.WHERE:
            store(memory, step.target, choose(x, load(memory, step.y), load(memory, step.z)))
        else:
            store(memory, step.target, _operation(op, x, load(memory, step.y)))


@kernel
def _execute(m: Machine, first: int, last: int, places: int) -> None:
    memory, count = m.memory, places
    for k in range(first, last):
        step = m.code[k]
        op, out = step.op, locate(m, step.target, 0)[0]
        x, dx = locate(m, step.x, 0)
        y, dy = locate(m, step.y, 0)
        if op == Op.MUL:
            for i in range(count):
                store(memory, out + i, load(memory, x + i * dx) * load(memory, y + i * dy))
        elif op == Op.ADD:
            for i in range(count):
                store(memory, out + i, load(memory, x + i * dx) + load(memory, y + i * dy))
        elif op == Op.SUB:
            for i in range(count):
                store(memory, out + i, load(memory, x + i * dx) - load(memory, y + i * dy))
        elif op == Op.EXP:
            for i in range(count):
                store(memory, out + i, exp(load(memory, x + i * dx)))
        elif op == Op.WHERE:
            z, dz = locate(m, step.z, 0)
            for i in range(count):
                test = load(memory, x + i * dx)
                value = choose(test, load(memory, y + i * dy), load(memory, z + i * dz))
                store(memory, out + i, value)
        elif op == Op.SEARCH:
            _search(m, out, x, step.y, step.z, count)
        elif op == Op.LOOKUP:
            for i in range(count):
                store(memory, out + i, _look_up(m, load(memory, x + i * dx), step.y))
        elif op == Op.CLASSES:
            count = step.z
            for i in range(count):
                store(memory, out + i, i)
        elif op == Op.GATHER:
            count = places
            for i in range(count):
                store(memory, out + i, _gather(m, load(memory, x + i), y))
        else:
            for i in range(count):
                value = _operation(op, load(memory, x + i * dx), load(memory, y + i * dy))
                store(memory, out + i, value)


@inline
def _operation(op: int, x: Lanes, y: Lanes) -> Lanes:
    if op == Op.MUL:
        return x * y
    if op == Op.ADD:
        return x + y
    if op == Op.SUB:
        return x - y
    if op == Op.EXP:
        return exp(x)
    if op == Op.DIV:
        return x / y
    if op == Op.NEG:
        return -x
    if op == Op.LE:
        return x <= y
    if op == Op.LT:
        return x < y
    if op == Op.EQ:
        return x == y
    if op == Op.ABS:
        return abs(x)
    if op == Op.SQRT:
        return sqrt(x)
    if op == Op.FLOOR:
        return floor(x)
    if op == Op.MIN:
        return choose(y == y, smaller(x, y), y)
    if op == Op.MAX:
        return choose(y == y, larger(x, y), y)
    return _transcendental(op, x, y)


@kernel
def _transcendental(op: int, x: Lanes, y: Lanes) -> Lanes:
    """A constant is left to the C library, so that 10^2 is exactly 100."""
    if every(x == lane(x, 0)) and every(y == lane(y, 0)):
        return splat(_from_library(op, lane(x, 0), lane(y, 0)))
    if op == Op.LOG:
        return log(x)
    if op == Op.TANH:
        return tanh(x)
    if op == Op.POW:
        value, trusted = power(x, y)
        if trusted:
            return value
    for j in range(WIDTH):
        x = with_lane(x, j, _from_library(op, lane(x, j), lane(y, j)))
    return x


@kernel
def _from_library(op: int, x: float, y: float) -> float:
    if op == Op.POW:
        return math.pow(x, y)
    if op == Op.LOG:
        return math.log(x)
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.TAN:
        return math.tan(x)
    if op == Op.TANH:
        return math.tanh(x)
    return math.gamma(x) if op == Op.GAMMA else math.erf(x)


@kernel
def _search(m: Machine, out: int, x: int, first: int, last: int, count: int) -> None:
    """Neighbouring rows mostly fall in one class, so after one bisection each search walks on."""
    k, above, start = first, last, m.memory[x, 0]
    while k < above:
        middle = (k + above) // 2
        k, above = (middle + 1, above) if m.data[middle] <= start else (k, middle)
    lo = hi = np.inf
    for i in range(count):
        values = load(m.memory, x + i)
        if every(values >= lo) and every(values < hi):
            store(m.memory, out + i, k - first)
            continue
        k = _walk(m, smallest(values), k, first, last)
        lo, hi = m.data[k - 1] if k > first else -np.inf, m.data[k] if k < last else np.inf
        found = splat(k - first)
        if largest(values) >= hi:
            for j in range(WIDTH):
                found = with_lane(found, j, _walk(m, lane(values, j), k, first, last) - first)
        store(m.memory, out + i, found)


@inline
def _walk(m: Machine, value: float, k: int, first: int, last: int) -> int:
    while k > first and m.data[k - 1] > value:
        k -= 1
    while k < last and m.data[k] <= value:
        k += 1
    return k


@inline
def _look_up(m: Machine, index: Lanes, first: int) -> Lanes:
    if every(index == lane(index, 0)):
        return splat(m.data[first + int(lane(index, 0))])
    for j in range(WIDTH):
        index = with_lane(index, j, m.data[first + int(lane(index, j))])
    return index


@inline
def _gather(m: Machine, index: Lanes, first: int) -> Lanes:
    if every(index == lane(index, 0)):
        return load(m.memory, first + int(lane(index, 0)))
    for j in range(WIDTH):
        index = with_lane(index, j, m.memory[first + int(lane(index, j)), j])
    return index
