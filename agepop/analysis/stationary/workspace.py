"""The arrays in which the stationary kernels follow a life, and the calls that fill them."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from agepop.analysis.stationary.equations import AgeEquations
from agepop.analysis.stationary.galerkin import nodal_operators
from agepop.analysis.stationary.modes import Modes
from agepop.analysis.stationary.profile import AgeProblem, PanelNotConverged, Profile
from agepop.analysis.stationary.program import Assembled, life_program
from agepop.errors import ModelError
from agepop.expression.evaluate import Leaves
from agepop.numerics.legendre import Mesh, basis, gauss
from agepop.numerics.roots import NotConverged
from agepop.system.mesh.stationary import StationaryMesh
from agepop.types import Floats
from agepop_solvers.machine import Machine
from agepop_solvers.stationary.entry import Task, perform
from agepop_solvers.stationary.work import ORDER, PLACES, PLAN, ROWS, Life, Status

T = TypeVar("T")
M = TypeVar("M", bound=Machine)
_LOCAL = threading.local()
_FIRST_ROOM = 64
_FAILURES: dict[int, str] = {
    Status.NOT_FINITE: "the profile is not finite",
    Status.TOO_DETAILED: "there is too much detail to resolve",
    Status.IMMORTAL: "the old die too slowly to be followed",
}


class Sliding(ModelError):
    """The rates on each side of a threshold push a cohort to the other."""


@dataclass
class Ages:
    """Where a life's grid starts from, and the edges that lead on from there."""

    domain: StationaryMesh
    first_edges: Floats
    tolerance: float = 0.0
    scale: float = 0.0
    """Unbounded ages are followed, if need be, to many times this age or the last breakpoint."""
    ladder: Floats = field(default_factory=lambda: np.zeros(1))
    grid: Floats = field(default_factory=lambda: np.zeros(0))
    """That of the last life, from which the next one starts."""
    fresh_count: int = 0
    """How many edges there were when they were last chosen from nothing."""

    def adopt(self, other: Ages) -> None:
        """Start from the grid that was found for other parameters, if it can be moved."""
        edges = self.domain.adopted(other.grid, other.domain) if len(other.grid) else None
        if edges is not None:
            self.grid, self.fresh_count = edges, other.fresh_count


def for_thread(kind: Callable[..., T], equations: object, *arguments: object) -> T:
    """This thread's `kind(equations, *arguments)`, kept for as long as the equations live."""
    if not hasattr(_LOCAL, "kept"):
        _LOCAL.kept = weakref.WeakKeyDictionary()
    kept = _LOCAL.kept.setdefault(equations, {})
    if (kind, arguments) not in kept:
        kept[kind, arguments] = kind(equations, *arguments)
    return cast(T, kept[kind, arguments])


def machine(w: M, assembled: Assembled) -> M:
    """Give a new bundle its program, and a copy of its records."""
    for name, array in assembled.arrays.items():
        setattr(w, name, array.copy())
    assembled.program.install(w, ROWS)
    return w


def supply(w: Machine, assembled: Assembled, values: Leaves) -> None:
    """Those scalars that `values` lacks are the kernel's to supply."""
    numbers = [values.get(leaf, np.nan) for leaf in assembled.leaves]
    w.memory[assembled.registers] = np.array(numbers, float)[:, None]


class LifeWorkspace:
    def __init__(self, equations: AgeEquations, slopes: bool) -> None:
        self._assembled = life_program(equations, slopes=slopes)
        self._domain: StationaryMesh | None = None
        self._labels = [threshold.label for threshold in equations.thresholds]
        w = self.life = machine(Life(), self._assembled)
        w.plan, (w.edges, w.first_edges, w.ladder) = np.zeros((), PLAN), np.zeros((3, 0))
        w.plan["linear"] = w.blocks["linear"].all() and not equations.thresholds
        w.plan["has_edge_terms"] = equations.has_jumps or equations.has_pulses
        w.rule, w.integral, w.to_series, w.sampling = _operators()
        size, moments, scalars = len(w.components), len(w.moments), len(w.inputs)
        self._columns = np.append(np.arange(size), size + w.inputs["column"])
        largest = ORDER * int(np.max(w.blocks["last"] - w.blocks["first"], initial=0))
        w.matrix, w.curves = np.zeros((largest + scalars + 1, largest)), np.zeros((4, ORDER))
        w.samples, w.outflow, w.shift_rates = map(np.zeros, (PLACES, size, size + moments))
        w.edge_slopes = np.zeros((2, size + moments + len(w.thresholds), size + scalars + 1))
        w.tangents, w.edge_tangents = np.zeros((size, scalars, ORDER)), np.zeros((2, size, scalars))
        self._make_room(_FIRST_ROOM)
        self._room_for_slopes(1)

    @classmethod
    def holding(cls, problem: AgeProblem, *, slopes: bool = False) -> LifeWorkspace:
        """The one that this thread keeps for such equations."""
        workspace = for_thread(cls, problem.equations, slopes)
        workspace.take(problem)
        return workspace

    def take(self, problem: AgeProblem) -> None:
        w = self.life
        supply(w, self._assembled, problem.environment)
        w.components["stops"] = [i in problem.nonnegative for i in range(len(w.components))]
        if problem.domain is self._domain:
            return
        self._domain, w.components["end"] = problem.domain, problem.ends
        w.plan["shortest"], w.plan["bounded"] = problem.domain.shortest, problem.domain.bounded

    def start_from(self, ages: Ages) -> None:
        w, plan = self.life, self.life.plan
        self._make_room(max(len(ages.grid), len(ages.first_edges)) + 1)
        if w.first_edges is not ages.first_edges or w.ladder is not ages.ladder:
            w.first_edges, w.ladder = ages.first_edges, ages.ladder
        w.grid[: len(ages.grid)] = ages.grid
        plan["grid"], plan["fresh_grid"] = len(ages.grid), ages.fresh_count
        plan["tolerance"], plan["ladder_end"] = ages.tolerance, ages.ladder[-1]
        plan["farthest"] = max(1e7 * ages.domain.shortest, 1e4 * ages.scale)

    def remember(self, ages: Ages) -> None:
        plan = self.life.plan
        ages.grid, ages.fresh_count = self.life.grid[: plan["grid"]].copy(), int(plan["fresh_grid"])

    def mend(self, status: int, ages: Ages) -> None:
        """Give the kernel what it has asked for, or raise the error that it has met."""
        w, age = self.life, float(self.life.plan["failed_age"])
        if status == Status.NEEDS_PANELS:
            self._make_room(2 * len(w.edges))
        elif status == Status.NEEDS_LADDER:
            ages.ladder = ages.domain.extended(np.array([ages.domain.shortest]), 4 * age)
        elif status == Status.SLIDING:
            label = self._labels[w.plan["failed_threshold"]]
            raise Sliding(
                f"at age {age:.6g}, the rates on each side of {label} push a cohort to the other "
                "side. Let the rate be 0 on one side, so that it rests there, or make the step a "
                "steep smooth curve."
            )
        else:
            raise NotConverged(_FAILURES[status]) if status in _FAILURES else PanelNotConverged(age)
        self.start_from(ages)

    def follow(self, task: Task, ages: Ages) -> None:
        self.start_from(ages)
        while status := perform((task.value, self.life.address)):
            self.mend(status, ages)

    def profile(self, problem: AgeProblem) -> Profile:
        w, count = self.life, int(self.life.plan["panels"])
        modes = Modes._make(x[:count].copy() for x in (w.inside, w.previous, w.crossed, w.triggers))
        return Profile(
            problem,
            Mesh(w.edges[: count + 1].copy(), ORDER),
            w.alive[:count].copy(),
            w.values[:count].transpose(0, 2, 1).copy(),
            modes,
            w.hides[:count] != 0,
            w.edges[: count + 1][w.on_grid[: count + 1] != 0],
        )

    def linearise(self, profile: Profile) -> tuple[Floats, Floats, Floats]:
        """`Life.slopes` by panel and node, `changes` and `fronts`, as dense Jacobians.

        Their columns are the components, and then all the scalars.
        """
        w, count, size = self.life, len(profile.mesh), len(self.life.components)
        self._put(profile)
        if len(w.slopes) != count + 1:
            self._room_for_slopes(count + 1)
        w.plan["keeps"] = True
        perform((Task.LINEARISE.value, w.address))
        columns, entries = self._columns, w.node_entries
        width = size + len(profile.equations.rates.environment)
        slopes = np.zeros((count, ORDER, size + len(w.moments), width))
        slopes[..., entries["row"], columns[entries["column"]]] = w.slopes[:count].swapaxes(1, 2)
        changes, fronts = (np.zeros((count + 1, x.shape[1], width)) for x in (w.changes, w.fronts))
        changes[..., columns], fronts[..., columns] = w.changes[..., :-1], w.fronts[..., :-1]
        return slopes, changes, fronts

    def at_birth(self, scalars: int) -> Floats:
        """b_z, once a life is linearised."""
        w, size = self.life, len(self.life.components)
        entries, slopes = w.birth_entries, np.zeros((size, scalars))
        columns = w.inputs["column"][entries["column"] - size]
        slopes[entries["row"], columns] = w.memory[entries["register"], 0]
        return slopes

    def _put(self, profile: Profile) -> None:
        w, count = self.life, len(profile.mesh)
        self._make_room(count + 1)
        w.plan["panels"], w.edges[: count + 1] = count, profile.mesh.edges
        w.alive[:count], w.values[:count] = profile.alive, profile.values.transpose(0, 2, 1)
        w.inside[:count], w.previous[:count], w.crossed[:count], w.triggers[:count] = profile.modes
        w.previous[count] = w.crossed[count] = w.inside[count - 1]

    def _make_room(self, count: int) -> None:
        w = self.life
        if count <= len(w.edges):
            return
        size, moments = len(w.components), len(w.moments)
        w.grid, w.edges = np.zeros((2, count))
        w.on_grid, w.triggers, w.hides, w.marked = np.zeros((4, count), np.int64)
        w.alive, w.arriving, w.jumps, w.leaving = np.zeros((4, count, size))
        w.previous, w.crossed, w.inside = np.zeros((3, count, len(w.thresholds)))
        w.values, w.integrands = np.zeros((count, size, ORDER)), np.zeros((count, moments, ORDER))
        w.masses = np.zeros((count, moments))

    def _room_for_slopes(self, count: int) -> None:
        w, columns = self.life, self.life.edge_slopes.shape[2]
        w.slopes = np.empty((count, len(w.node_entries), ORDER))
        w.changes = np.empty((count, len(w.shift_rates), columns))
        w.fronts = np.empty((count, len(w.moments), columns))


@functools.cache
def _operators() -> tuple[Floats, ...]:
    (nodes, weights, to_series), (_, integral, outflow) = gauss(ORDER), nodal_operators(ORDER)
    by_column = integral.T, to_series.T, basis(np.linspace(0, 1, PLACES), ORDER).T
    return tuple(map(np.ascontiguousarray, ([nodes, weights, outflow], *by_column)))
