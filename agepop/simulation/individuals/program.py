"""A process as records and two programs for the kernel: one for values, and one for bounds."""

import itertools
import math
from collections.abc import Iterable, Sequence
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


class _Sections:
    """Each group of formulas has a section that needs no other, and all read the same inputs."""

    def __init__(self, inputs: Iterable[Expr]) -> None:
        self.assembler, self._inputs = Assembler(), Scope(NONE)
        self.registers = {leaf: self.assembler.input(leaf, self._inputs) for leaf in inputs}

    def add(self, formulas: Iterable[Expr]) -> tuple[int, list[int]]:
        scope = Scope(self.assembler.section(), dict(self._inputs.registers))
        return scope.fixed, [self.assembler.by_age(x, scope, scope.fixed) for x in formulas]


def is_stepped(weight: Expr) -> bool:
    """Whether a formula has one value between any two of its breakpoints in age."""
    parts = postorder([weight], opaque=is_scalar)
    is_fixed = not (weight.uses & Uses.COHORT or any(map(is_moving_step, parts)))
    return is_fixed and derivative(weight, AGE, saturating=False) is ZERO


class IndividualsProgram:
    """Nothing here depends on the parameters' values."""

    def __init__(self, process: Process) -> None:
        self.process, self._variables = process, list(process.rates)
        self._columns = [AGE, *process.traits, *process.conditions]
        self.channels, self.additions = list[Channel](), list[Addition]()
        self.tallies = [f"{x}.{k}" for x in process.lives for k in ("deaths", "catch", "recruits")]
        hazards = (
            c for life in process.lives.values() for c in life.hazards + life.instant.channels
        )
        self.tallies = list(dict.fromkeys([*self.tallies, *(c.tally for c in hazards), ""]))
        leaves = [node("variable", value=y) for y in self._variables]
        leaves += [*(s.value for s in process.sums.found), TIME, *self._columns]
        self._boxes = {leaf: _box(leaf, k) for k, leaf in enumerate(leaves)}
        self._boxes |= {AGE_SIDE: self._boxes[AGE], TIME_SIDE: self._boxes[TIME]}
        self._noise = [noise_node(process.equations, name) for name in process.equations.noise]
        self._values = _Sections([*leaves, *self._noise, TIME_SIDE, AGE_SIDE, AGE_BELOW])
        self._bounds = _Sections([*itertools.chain(*self._boxes.values()), *self._noise])
        self._channels: list[tuple[Any, ...]] = []
        self._actions: list[tuple[int, int, int]] = []
        self._assigned: list[list[int]] = []
        self.arrays = self._records()
        self.values = self._values.assembler.program()
        self.bounds = self._bounds.assembler.program()

    def _records(self) -> dict[str, NDArray[Any]]:
        """What drives the process is asked for first, to stay out of the series' section."""
        process, registers = self.process, self._values.registers
        arrays = {"populations": self._populations(), **self._sums()}
        arrays["variables"] = np.array([*map(self._variable, self._variables)], work.VARIABLE)
        conditions = [self._values.assembler.scalar(f.condition) for f in process.firings]
        arrays["event_actions"] = _integers(
            [[self._action(f.actions.get(x)) for x in process.lives] for f in process.firings]
        )
        arrays["event_variables"] = _integers([*map(self._new_values, process.firings)])
        arrays["events"], arrays["additions"] = self._events(conditions)
        inputs = [registers[x] for x in (TIME, TIME_SIDE, AGE, AGE_SIDE, AGE_BELOW)]
        return arrays | {
            "series": _integers([*map(self._reported, process.series.values())]),
            "channels": np.array(self._channels, work.CHANNEL),
            "actions": np.array(self._actions, work.ACTION),
            "assigned": _integers(self._assigned).reshape(-1, len(self._columns)),
            "columns": _integers([self._leaf(column) for column in self._columns]),
            "first_condition": _integers([1 + len(process.traits)]),
            "registers": np.array((*inputs, *self._leaf(TIME)[1:]), work.REGISTERS),
            "noise_registers": _integers(
                [[registers[x], self._bounds.registers[x]] for x in self._noise]
            ).reshape(-1, 2),
            "needs": self._needs(),
            "plan": self._plan(),
        }

    def _leaf(self, leaf: Expr) -> list[int]:
        """Its register, and those of its two bounds."""
        return [self._values.registers[leaf], *map(self._bounds.registers.get, self._boxes[leaf])]  # type: ignore[list-item]

    def _reported(self, formula: Expr) -> int:
        return self._values.assembler.scalar(formula, Section.SERIES)

    def _bounded(self, formulas: Iterable[Expr]) -> tuple[int, list[int]]:
        return self._bounds.add(end for x in formulas for end in extension(x, self._boxes))

    def _populations(self) -> NDArray[np.void]:
        found = np.zeros(len(self.process.lives), work.POPULATION)
        for record, (name, life) in zip(found, self.process.lives.items(), strict=True):
            record["bounds_section"], ends = self._bounded(c.rate for c in life.hazards)
            record["first_channel"] = len(self.channels)
            for channel, low, high in zip(life.hazards, ends[::2], ends[1::2], strict=True):
                section, [value] = self._values.add([channel.rate])
                self._channel(channel, section, value, low, high)
            record["last_channel"] = len(self.channels)
            for key in ("rates", "at_birth", "initial", "instant"):
                record[key] = self._action(getattr(life, key))
            record["is_plain"] = not (life.at_birth or life.instant)
            record["moves"] = any(rate is not ZERO for rate in life.rates.set.values())
            record["has_conditions"] = any(x in life.instant.set for x in self.process.conditions)
            record["tally"] = self.tallies.index(f"{name}.deaths")
        return found

    def _channel(self, channel: Channel, *registers: int) -> None:
        kind = channel.per_head, channel.leaves, channel.keeps_age
        target = _index(list(self.process.lives), channel.to)
        variables = (_index(self._variables, y) for y in (channel.to, channel.from_variable))
        tally = self.tallies.index(channel.tally)
        self._channels.append((*registers, *kind, target, *variables, tally))
        self.channels.append(channel)

    def _action(self, action: Action | None) -> int:
        if not action:
            return NONE
        unset = (
            (lambda _: ZERO)
            if any(action is x.rates for x in self.process.lives.values())
            else (lambda c: c)
        )
        columns = [action.set.get(column, unset(column)) for column in self._columns]
        section, registers = self._values.add([*columns, *(c.rate for c in action.channels)])
        self._actions.append(
            (section, len(self.channels), len(self.channels) + len(action.channels))
        )
        self._assigned.append(registers[: len(columns)])
        for channel, value in zip(action.channels, registers[len(columns) :], strict=True):
            self._channel(channel, section, value, 0, 0)
        return len(self._actions) - 1

    def _sums(self) -> dict[str, NDArray[Any]]:
        process, sums, parts = self.process, [], list[tuple[int, ...]]()
        drives = process.sums.read_by([c.rate for x in process.lives.values() for c in x.hazards])
        for weighted, is_read in zip(process.sums.found, drives, strict=True):
            first, weights = len(parts), weighted.weights
            for name, weight in weights.items():
                section, [value] = self._values.add([weight])
                bounds, ends = self._bounded([weight if is_read else ZERO])
                population = list(process.lives).index(name)
                parts.append((population, section, value, is_stepped(weight), bounds, *ends))
            reads_state = any(
                weight.uses & (Uses.SYSTEM | Uses.TIME) for weight in weights.values()
            )
            box = 0, 0, -math.inf, math.inf
            sums.append(
                (*self._leaf(weighted.value), first, len(parts), reads_state, is_read, *box)
            )
        return {"sums": np.array(sums, work.SUM), "parts": np.array(parts, work.PART)}

    def _variable(self, name: str) -> tuple[int, ...]:
        floor, scalar = self.process.equations.variables[name].floor, self._values.assembler.scalar
        value, low, high = self._leaf(node("variable", value=name))
        rate, initial = scalar(self.process.rates[name]), scalar(start_of(name))
        return value, rate, initial, low, high, scalar(floor or number(-math.inf))

    def _new_values(self, firing: Firing) -> list[int]:
        values = (firing.variables.get(y, node("variable", value=y)) for y in self._variables)
        return [*map(self._reported, values)]

    def _events(self, conditions: Sequence[int]) -> tuple[NDArray[np.void], NDArray[np.void]]:
        events, additions = [], list[tuple[int, ...]]()
        for firing, condition in zip(self.process.firings, conditions, strict=True):
            first = len(additions)
            for x in firing.additions:
                registers = map(self._reported, (x.amount, x.age))
                population = list(self.process.lives).index(x.population)
                variable = _index(self._variables, x.from_variable)
                additions.append((population, *registers, 0, 0, variable))
            self.additions += firing.additions
            events.append((condition, False, first, len(additions), math.inf))
        return np.array(events, work.EVENT), np.array(additions, work.ADDITION)

    def _instants(self) -> list[Expr]:
        actions = (x for life in self.process.lives.values() for x in (life.instant, life.at_birth))
        return [formula for action in actions for formula in action.formulas()]

    def _flow(self) -> list[Expr]:
        traits = (x for life in self.process.lives.values() for x in life.rates.formulas())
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

    def _plan(self) -> NDArray[np.void]:
        plan, sums, conditions = np.zeros((), work.PLAN), self.process.sums, self.process.awaited()
        read = (
            s for s, is_read in zip(sums.found, sums.read_by(conditions), strict=True) if is_read
        )
        weights = [weight for s in read for weight in s.weights.values()]
        plan["flows"], plan["has_instants"] = bool(self._flow()), bool(self._instants())
        plan["has_conditions"] = bool(conditions)
        plan["watches"] = bool(conditions) and (
            plan["flows"]
            or any(x.uses & _CONTINUOUS for x in conditions)
            or any(x.uses & Uses.TIME or not is_stepped(x) for x in weights)
        )
        return plan


def _box(leaf: Expr, k: int) -> Interval:
    make = unknown if is_scalar(leaf) else carried
    return Interval(make(f"low {k}"), make(f"high {k}"))


def _index(names: list[str], name: str | None) -> int:
    return names.index(name) if name in names else NONE


def _integers(rows: Sequence[Any]) -> NDArray[np.int64]:
    return np.array(rows, np.int64)
