"""The stationary equations as programs and records for the kernels."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.stationary.equations import AgeEquations, StationaryEquations
from agepop.analysis.stationary.galerkin import block_triangular
from agepop.expression import AGE, TIME, ZERO, Expr, is_scalar, postorder, substitute
from agepop.expression.derivative import derivative
from agepop.simulation.program import AGE_BELOW, AGE_SIDE, TIME_SIDE, Assembler, Program, Scope
from agepop.system.surfaces import Passage
from agepop.system.thresholds import NEWBORN, carried
from agepop_solvers.machine import Section
from agepop_solvers.stationary import work


class Assembled(NamedTuple):
    program: Program
    arrays: Mapping[str, NDArray[Any]]
    """By the name of their field in the bundle."""
    leaves: Sequence[Expr]
    registers: NDArray[np.int64]
    """The scalars that Python supplies, and their registers."""


def life_program(equations: AgeEquations, *, slopes: bool) -> Assembled:
    """With `slopes`, it has the Jacobians too."""
    return _LifeAssembler(equations, slopes).assembled()


def scalar_program(equations: StationaryEquations) -> Assembled:
    """For φ and its terms."""
    assembler, formulas = Assembler(), [*equations.local.exprs, *equations.terms.exprs]
    unknowns, outputs = ([*map(assembler.scalar, x)] for x in (equations.unknowns, formulas))
    slopes = _slopes(formulas, equations.unknowns)
    entries = [(i, j, assembler.scalar(slope, Section.SERIES)) for i, j, slope in slopes]
    arrays = {
        "unknowns": np.array(unknowns, np.int64),
        "outputs": np.array(outputs, np.int64),
        "entries": np.array(entries, work.ENTRY),
    }
    return _assembled(assembler, arrays, formulas)


def _assembled(
    assembler: Assembler, arrays: Mapping[str, NDArray[Any]], formulas: Iterable[Expr]
) -> Assembled:
    leaves = [e for e in postorder(formulas) if is_scalar(e) and not e.args and e.op != "number"]
    registers = [*map(assembler.input, leaves + [TIME_SIDE] * (TIME in leaves))]
    leaves += [TIME] * (TIME in leaves)
    return Assembled(assembler.program(), arrays, leaves, np.array(registers, np.int64))


def _slopes(formulas: Iterable[Expr], leaves: Sequence[Expr]) -> Iterator[tuple[int, int, Expr]]:
    """The rows, columns and formulas of the entries of a Jacobian that are not 0."""
    columns = {leaf: j for j, leaf in enumerate(leaves)}
    for i, formula in enumerate(formulas):
        for leaf in filter(columns.__contains__, postorder([formula]) if leaves else ()):
            if (slope := derivative(formula, leaf)) is not ZERO:
                yield i, columns[leaf], slope


def _blocks(rates: Sequence[Expr], state: Sequence[Expr]) -> list[list[int]]:
    """The strongly connected sets of components, each after the others that it reads."""
    reads = [set(postorder([rate])) for rate in rates]
    direct = np.array([[u in read for u in state] for read in reads], bool)
    return [own.tolist() for own, _ in block_triangular(direct.tobytes(), len(state))]


class _LifeAssembler:
    """It asks for the formulas in the order in which their sections are run."""

    def __init__(self, equations: AgeEquations, slopes: bool) -> None:
        self._equations, self._assembler, self._state = equations, Assembler(), equations.state
        self._gates = [carried(f"gate {i}") for i in range(len(self._state))]
        fields = dict(zip(equations.gates, self._gates, strict=True))
        self._integrands, self._masses = (
            [substitute(e, fields) for e in x.exprs]
            for x in (equations.integrands, equations.masses)
        )
        self._formulas = [*equations.rates.exprs, *equations.jumps.exprs, *equations.at_birth.exprs]
        self._formulas += [*self._integrands, *self._masses, *equations.events.exprs]
        read = set(postorder(self._formulas))
        self._inputs = [(j, z) for j, z in enumerate(equations.rates.environment) if z in read]
        self._columns = [*self._state, *(z for _, z in self._inputs)] if slopes else []
        self._registers = np.zeros((), work.REGISTERS)
        self._components = np.zeros(len(self._state), work.COMPONENT)
        self._moments = np.zeros(len(equations.rows), work.MOMENT)
        self._thresholds = np.zeros(len(equations.thresholds), work.THRESHOLD)
        self._arrays: dict[str, NDArray[Any]] = {}

    def assembled(self) -> Assembled:
        self._describe()
        self._scalars()
        self._at_nodes(self._assembler.scope())
        self._at_a_point(self._assembler.scope())
        records = "registers", "components", "moments", "thresholds"
        arrays = self._arrays | {name: getattr(self, f"_{name}") for name in records}
        return _assembled(self._assembler, arrays, self._formulas)

    def _describe(self) -> None:
        equations, thresholds = self._equations, self._equations.thresholds
        self._components["is_density"][equations.densities] = True
        self._components["can_empty"] = [c.can_empty for c in equations.components]
        self._moments["decides_tail"], self._moments["row"] = equations.decides_tail, equations.rows
        ends = np.cumsum([0, *(len(t.levels) for t in thresholds)])
        self._thresholds["first_level"], self._thresholds["last_level"] = ends[:-1], ends[1:]
        self._thresholds["strict"] = [t.strict for t in thresholds]
        self._thresholds["is_kink"] = [t.is_kink for t in thresholds]
        self._arrays["levels"] = np.array([x for t in thresholds for x in t.levels], float)

    def _scalars(self) -> None:
        scalar, born = self._assembler.scalar, self._equations.at_birth.exprs
        self._components["born"] = [*map(scalar, born)]
        self._enter("inputs", [(0, j, scalar(z)) for j, z in self._inputs])
        slopes = _slopes(born, self._columns)
        self._enter("birth_entries", [(i, j, scalar(slope)) for i, j, slope in slopes])

    def _at_nodes(self, scope: Scope) -> None:
        equations, components = self._equations, self._components
        self._registers["node_fixed"] = self._section = scope.fixed
        ask = functools.partial(self._ask, scope)
        self._registers["node_age"], self._registers["node_side"] = ask([AGE, AGE_SIDE])
        components["node_value"], components["node_gate"] = ask(self._state), ask(self._gates)
        self._thresholds["node_mode"] = ask(t.mode for t in equations.thresholds)
        self._rates_by_block(scope)

        self._open("integrals")
        self._moments["node_integrand"] = ask(self._integrands)
        components["node_source"] = ask(
            substitute(rate, {c.value: ZERO}) if c.can_empty else ZERO
            for c, rate in zip(equations.components, equations.rates.exprs, strict=True)
        )
        self._thresholds["node_g"] = ask(equations.events.exprs)
        self._thresholds["node_size"] = ask(equations.event_sizes.exprs)
        smooth = [s for s in equations.surfaces if s.kind is not Passage.KINK]
        surfaces = [(*ask([s.event_function, s.scale]), s.kind is Passage.LAYER) for s in smooth]
        self._arrays["surfaces"] = np.array(surfaces, work.SURFACE)

        self._open("node_slopes")
        rows = [*equations.rates.exprs, *self._linearised(self._integrands)]
        self._enter("node_entries", self._entries(scope, rows, self._columns))
        starts = self._arrays["node_entries"]["row"].searchsorted(np.arange(len(rows) + 1))
        self._arrays["first_entries"] = starts.astype(np.int64)

    def _rates_by_block(self, scope: Scope) -> None:
        order, blocks, entries = list[int](), [], list[tuple[int, int, int]]()
        for b, members in enumerate(_blocks(self._equations.rates.exprs, self._state)):
            rates, own = (
                [x[i] for i in members] for x in (self._equations.rates.exprs, self._state)
            )
            self._section, first, first_entry = self._assembler.section(), len(order), len(entries)
            self._components["node_rate"][members] = self._ask(scope, rates)
            self._components["block"][members] = b
            order, entries = order + members, entries + self._entries(scope, rates, own)
            linear = set(own).isdisjoint(postorder(slope for *_, slope in _slopes(rates, own)))
            blocks.append((first, len(order), self._section, linear, first_entry, len(entries)))
        self._arrays["order"] = np.array(order, np.int64)
        self._arrays["blocks"] = np.array(blocks, work.BLOCK)
        self._enter("block_entries", entries)

    def _at_a_point(self, scope: Scope) -> None:
        equations, components, thresholds = self._equations, self._components, self._thresholds
        self._registers["fixed"] = self._section = scope.fixed
        ask = functools.partial(self._ask, scope)
        places = {"age": AGE, "side": AGE_SIDE, "below": AGE_BELOW, "newborn": NEWBORN}
        for name, register in zip(places, ask(places.values()), strict=True):
            self._registers[name] = register
        components["value"], components["gate"] = ask(self._state), ask(self._gates)
        thresholds["mode"] = ask(t.mode for t in equations.thresholds)
        thresholds["previous"] = ask(t.previous for t in equations.thresholds)

        self._open("events")
        thresholds["g"] = ask(equations.events.exprs)
        self._open("jumps")
        components["jump"], self._moments["mass"] = ask(equations.jumps.exprs), ask(self._masses)
        self._open("flows")
        if equations.thresholds or components["can_empty"].any():
            components["rate"] = ask(equations.rates.exprs)
            self._moments["integrand"] = ask(self._integrands)
            thresholds["size"] = ask(equations.event_sizes.exprs)
            thresholds["slope"] = ask(equations.event_slopes(self._gates))
        self._open("slopes")
        rows = [*equations.jumps.exprs, *self._linearised(self._masses), *equations.events.exprs]
        columns = [*self._columns, AGE] if self._columns and equations.thresholds else self._columns
        self._enter("edge_entries", self._entries(scope, rows, columns))

    def _linearised(self, by_moment: Sequence[Expr]) -> list[Expr]:
        pairs = zip(by_moment, self._equations.linearised, strict=True)
        return [formula if is_read else ZERO for formula, is_read in pairs]

    def _open(self, name: str) -> None:
        self._registers[name] = self._section = self._assembler.section()

    def _ask(self, scope: Scope, formulas: Iterable[Expr]) -> list[int]:
        return [self._assembler.by_age(formula, scope, self._section) for formula in formulas]

    def _entries(
        self, scope: Scope, formulas: Iterable[Expr], leaves: Sequence[Expr]
    ) -> list[tuple[int, int, int]]:
        return [(i, j, self._ask(scope, [slope])[0]) for i, j, slope in _slopes(formulas, leaves)]

    def _enter(self, name: str, entries: Sequence[tuple[int, int, int]]) -> None:
        self._arrays[name] = np.array(entries, work.ENTRY)
