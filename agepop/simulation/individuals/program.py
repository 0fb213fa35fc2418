"""A process as records and two programs for the kernel: one for values, and one for bounds."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agepop.expression import AGE, TIME, ZERO, Expr, Uses, is_scalar, node, number, postorder
from agepop.expression.derivative import derivative
from agepop.model.noise import noise_node
from agepop.simulation.individuals.intervals import Interval, extension
from agepop.simulation.individuals.process import Action, Addition, Channel, Firing, Process
from agepop.simulation.program import AGE_BELOW, AGE_SIDE, TIME_SIDE, Assembler, Scope
from agepop.system.surfaces import is_moving_step
from agepop.system.system import start_of, unknown
from agepop.system.thresholds import carried
from agepop_solvers.individuals import work
from agepop_solvers.individuals.work import NONE
from agepop_solvers.machine import Section

_CONTINUOUS = Uses.AGE | Uses.TIME | Uses.COHORT
Fields = dict[str, Any]


class _Sections:
    """Each group of formulas has a section that needs no other, and all read the same inputs."""

    def __init__(self, inputs: Iterable[Expr]) -> None:
        self.assembler, self._inputs = Assembler(), Scope(NONE)
        self.registers = {leaf: self.assembler.input(leaf, self._inputs) for leaf in inputs}

    def add(self, formulas: Iterable[Expr]) -> tuple[int, list[int]]:
        scope = Scope(self.assembler.section(), dict(self._inputs.registers))
        return scope.fixed, [self.assembler.by_age(x, scope, scope.fixed) for x in formulas]


def records(dtype: np.dtype[np.void], rows: Iterable[Fields]) -> NDArray[np.void]:
    """The fields that a row leaves out are 0."""
    zeros = dict.fromkeys(dtype.names or (), 0)
    return np.array([tuple((zeros | row).values()) for row in rows], dtype)


def _is_stepped(weight: Expr) -> bool:
    """Whether a formula has one value between any two of its breakpoints in age."""
    parts = postorder([weight], opaque=is_scalar)
    is_fixed = not (weight.uses & Uses.COHORT or any(map(is_moving_step, parts)))
    return is_fixed and derivative(weight, AGE, saturating=False) is ZERO


class IndividualsProgram:
    """It serves for any values of the parameters."""

    def __init__(self, process: Process) -> None:
        self.process, self._variables = process, list(process.rates)
        self._names, self._lives = list(process.lives), list(process.lives.values())
        self._columns = [AGE, *process.traits, *process.conditions]
        self.channels, self.additions = list[Channel](), list[Addition]()
        tallies = [f"{x}.{kind}" for x in self._names for kind in ("deaths", "catch", "recruits")]
        tallies += [c.tally for x in self._lives for c in x.hazards + x.instant.channels if c.tally]
        self.tallies = [*dict.fromkeys(tallies), ""]
        """The last counts what no series reports."""
        leaves = [node("variable", value=y) for y in self._variables]
        leaves += [*(s.value for s in process.sums.found), TIME, *self._columns]
        self._boxes = {leaf: _box(leaf, k) for k, leaf in enumerate(leaves)}
        self._boxes |= {AGE_SIDE: self._boxes[AGE], TIME_SIDE: self._boxes[TIME]}
        self._noise = [noise_node(process.equations, name) for name in process.equations.noise]
        self._values = _Sections([*leaves, *self._noise, TIME_SIDE, AGE_SIDE, AGE_BELOW])
        self._bounds = _Sections([*itertools.chain(*self._boxes.values()), *self._noise])
        self._channels: list[Fields] = []
        self._actions: list[Fields] = []
        self._assigned: list[list[int]] = []
        self.arrays = self._records()
        self.values = self._values.assembler.program()
        self.bounds = self._bounds.assembler.program()

    def _records(self) -> dict[str, NDArray[Any]]:
        """What drives the process is asked for first, to stay out of the series' section."""
        process, firings = self.process, self.process.firings
        driving = {
            "populations": records(work.POPULATION, map(self._population, self._names)),
            "sums": records(work.SUM, self._sums()),
            "variables": records(work.VARIABLE, map(self._variable, self._variables)),
            "event_actions": _integers(
                [[self._action(f.actions.get(x)) for x in self._names] for f in firings]
            ),
        }
        conditions = [self._values.assembler.scalar(f.condition) for f in firings]
        events = [*map(self._event, firings, conditions)]
        return driving | {
            "events": records(work.EVENT, events),
            "event_variables": _integers([*map(self._new_values, firings)]),
            "additions": records(work.ADDITION, map(self._addition, self.additions)),
            "series": _integers([*map(self._reported, process.series.values())]),
            "channels": records(work.CHANNEL, self._channels),
            "actions": records(work.ACTION, self._actions),
            "assigned": _integers(self._assigned).reshape(-1, len(self._columns)),
            "columns": records(work.LEAF, map(self._leaf, self._columns)),
            "noise_registers": records(work.LEAF, map(self._leaf, self._noise)),
            "registers": records(work.REGISTERS, [self._inputs()]).reshape(()),
            "needs": self._needs(),
            "plan": records(work.PLAN, [self._plan()]).reshape(()),
        }

    def _leaf(self, leaf: Expr) -> Fields:
        low, high = (self._bounds.registers[end] for end in self._boxes.get(leaf, (leaf, leaf)))
        return {"value": self._values.registers[leaf], "low": low, "high": high}

    def _inputs(self) -> Fields:
        time, registers = self._leaf(TIME), self._values.registers
        return {
            "time": time["value"],
            "low_time": time["low"],
            "high_time": time["high"],
            "time_side": registers[TIME_SIDE],
            "age": registers[AGE],
            "age_side": registers[AGE_SIDE],
            "age_below": registers[AGE_BELOW],
        }

    def _reported(self, formula: Expr) -> int:
        return self._values.assembler.scalar(formula, Section.SERIES)

    def _bounded(self, formulas: Iterable[Expr]) -> tuple[int, list[int]]:
        return self._bounds.add(end for x in formulas for end in extension(x, self._boxes))

    def _population(self, name: str) -> Fields:
        life, first = self.process.lives[name], len(self.channels)
        bounds_section, ends = self._bounded(c.rate for c in life.hazards)
        for channel, low, high in zip(life.hazards, ends[::2], ends[1::2], strict=True):
            section, [value] = self._values.add([channel.rate])
            self._channel(channel, section=section, value=value, low=low, high=high)
        return {
            "bounds_section": bounds_section,
            "first_channel": first,
            "last_channel": first + len(life.hazards),
            "rates": self._action(life.rates, unset=ZERO),
            "at_birth": self._action(life.at_birth),
            "initial": self._action(life.initial),
            "founding": self._action(life.founding),
            "instant": self._action(life.instant),
            "is_plain": not (life.at_birth or life.instant),
            "moves": any(rate is not ZERO for rate in life.rates.formulas()),
            "has_conditions": any(x in life.instant.set for x in self.process.conditions),
            "tally": self.tallies.index(f"{name}.deaths"),
        }

    def _channel(self, channel: Channel, **registers: int) -> None:
        fields = {
            "per_head": channel.per_head,
            "leaves": channel.leaves,
            "keeps_age": channel.keeps_age,
            "target": _index(self._names, channel.to),
            "to_variable": _index(self._variables, channel.to),
            "from_variable": _index(self._variables, channel.from_variable),
            "tally": self.tallies.index(channel.tally),
        }
        self._channels.append(fields | registers)
        self.channels.append(channel)

    def _action(self, action: Action | None, unset: Expr | None = None) -> int:
        """The columns that it does not set are `unset`, or else stay as they are."""
        if not action:
            return NONE
        columns = [action.set.get(column, unset or column) for column in self._columns]
        section, registers = self._values.add([*columns, *(c.rate for c in action.channels)])
        first = len(self.channels)
        for channel, value in zip(action.channels, registers[len(columns) :], strict=True):
            self._channel(channel, section=section, value=value)
        self._assigned.append(registers[: len(columns)])
        self._actions.append(
            {"section": section, "first_channel": first, "last_channel": len(self.channels)}
        )
        return len(self._actions) - 1

    def _sums(self) -> Iterator[Fields]:
        sums = self.process.sums
        hazards = [c.rate for life in self._lives for c in life.hazards]
        driving = sums.read_by([*hazards, *map(self._certified, self.process.firings)])
        for weighted, drives in zip(sums.found, driving, strict=True):
            section, [weight] = self._values.add([weighted.weight])
            bounds_section, [low, high] = self._bounded([weighted.weight if drives else ZERO])
            yield self._leaf(weighted.value) | {
                "population": self._names.index(weighted.population),
                "reads_state": bool(weighted.weight.uses & (Uses.SYSTEM | Uses.TIME)),
                "drives": drives,
                "section": section,
                "weight": weight,
                "is_stepped": _is_stepped(weighted.weight),
                "bounds_section": bounds_section,
                "low_weight": low,
                "high_weight": high,
                "floor": -math.inf,
                "ceiling": math.inf,
            }

    def _variable(self, name: str) -> Fields:
        floor, scalar = self.process.equations.variables[name].floor, self._values.assembler.scalar
        return self._leaf(node("variable", value=name)) | {
            "rate": scalar(self.process.rates[name]),
            "initial": scalar(start_of(name)),
            "floor": scalar(floor or number(-math.inf)),
        }

    def _new_values(self, firing: Firing) -> list[int]:
        values = (firing.variables.get(y, node("variable", value=y)) for y in self._variables)
        return [*map(self._reported, values)]

    def _has_steady_sums(self, formulas: list[Expr]) -> bool:
        """Whether the sums that they read change only with the numbers in the bands."""
        sums = self.process.sums
        read = itertools.compress(sums.found, sums.read_by(formulas))
        return all(_is_stepped(s.weight) and not s.weight.uses & Uses.TIME for s in read)

    def _certified(self, firing: Firing) -> Expr:
        """The truth of a condition, if its bounds close in on it as a box gets shorter."""
        if firing.condition is ZERO or not self._has_steady_sums([firing.condition]):
            return ZERO
        return node("ne", firing.condition, ZERO)

    def _event(self, firing: Firing, condition: int) -> Fields:
        first, (_, [low, high]) = len(self.additions), self._bounded([self._certified(firing)])
        self.additions += firing.additions
        return {
            "condition": condition,
            "last": -math.inf,
            "low": low,
            "high": high,
            "first_addition": first,
            "last_addition": len(self.additions),
        }

    def _addition(self, addition: Addition) -> Fields:
        return {
            "population": self._names.index(addition.population),
            "amount": self._reported(addition.amount),
            "age": self._reported(addition.age),
            "from_variable": _index(self._variables, addition.from_variable),
        }

    def _instants(self) -> list[Expr]:
        actions = (x for life in self._lives for x in (life.instant, life.at_birth))
        return [formula for action in actions for formula in action.formulas()]

    def _flow(self) -> list[Expr]:
        traits = (x for life in self._lives for x in life.rates.formulas())
        return [rate for rate in (*self.process.rates.values(), *traits) if rate is not ZERO]

    def _needs(self) -> NDArray[np.bool_]:
        sums = self.process.sums
        rows = [
            [s.value for s in sums.found],
            self._instants() + self.process.awaited(),
            self._flow(),
        ]
        rows += [[channel.rate] for channel in self.channels]
        return np.array([sums.read_by(row) for row in rows], bool)

    def _plan(self) -> Fields:
        conditions, flows = self.process.awaited(), bool(self._flow())
        changes_between_events = (
            flows
            or any(x.uses & _CONTINUOUS for x in conditions)
            or not self._has_steady_sums(conditions)
        )
        return {
            "flows": flows,
            "has_instants": bool(self._instants()),
            "has_conditions": bool(conditions),
            "watches": bool(conditions) and changes_between_events,
            "first_condition": 1 + len(self.process.traits),
        }


def _box(leaf: Expr, k: int) -> Interval:
    make = unknown if is_scalar(leaf) else carried
    return Interval(make(f"low {k}"), make(f"high {k}"))


def _index(names: list[str], name: str | None) -> int:
    return names.index(name) if name in names else NONE


def _integers(rows: Sequence[Any]) -> NDArray[np.int64]:
    return np.array(rows, np.int64)
