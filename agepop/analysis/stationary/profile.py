"""The stationary profile on a given mesh: the solution of u' = F(a, u, z), u(0) = b(z)."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.stationary.equations import AgeEquations
from agepop.analysis.stationary.galerkin import Array, nodal_operators
from agepop.analysis.stationary.modes import Modes
from agepop.expression import AGE, Expr
from agepop.expression.evaluate import Leaves
from agepop.numerics.legendre import Mesh
from agepop.numerics.roots import NotConverged
from agepop.system.mesh.stationary import StationaryMesh
from agepop.system.system import limit_of
from agepop.system.thresholds import NEWBORN
from agepop.types import Floats
from agepop_solvers.stationary.work import ORDER

__all__ = ["JUST_AFTER", "ORDER", "AgeProblem", "PanelNotConverged", "Profile"]
JUST_AFTER = 1 + 4e-15


class PanelNotConverged(NotConverged):
    """The equations have no solution on the panel at this age. Narrower panels may help."""

    def __init__(self, age: float) -> None:
        self.age = age


@dataclass(frozen=True, eq=False)
class AgeProblem:
    """The initial value problem in age of one group, in a constant environment."""

    equations: AgeEquations
    domain: StationaryMesh
    environment: Leaves
    """The parameters and the scalars z."""
    nonnegative: tuple[int, ...] = ()
    """The components that stop at 0."""

    @functools.cached_property
    def ends(self) -> Floats:
        """The greatest age of each component."""
        limits = self.domain.limits
        ends = [limits[limit_of(c.population)] for c in self.equations.components]
        return np.where(self.equations.mass_matrix.diagonal(), ends, self.domain.end)

    def leaves(
        self, ages: Floats | float, values: Floats, alive: Array, modes: Floats
    ) -> dict[Expr, Any]:
        leaves = {**self.environment, AGE: ages}
        for i, leaf in enumerate(self.equations.state):
            leaves[leaf], leaves[self.equations.gates[i]] = values[..., i], alive[..., i]
        for k, threshold in enumerate(self.equations.thresholds):
            leaves[threshold.mode] = modes[..., k]
        return leaves

    def edge_leaves(
        self, edges: Floats, arriving: Floats, alive: Array, modes: Modes
    ) -> dict[Expr, Any]:
        """A pulse counts those who arrive at its age, under the rates that start there."""
        crossed, previous = (
            np.vstack([x, modes.inside[-1:]]) for x in (modes.crossed, modes.previous)
        )
        ages = edges * JUST_AFTER + 1e-300
        leaves = self.leaves(ages, arriving, np.vstack([alive[:1], alive]), crossed)
        leaves |= {t.previous: previous[:, k] for k, t in enumerate(self.equations.thresholds)}
        leaves[NEWBORN] = 1.0 * (edges == 0)
        masses = self.domain.masses(np.append(edges[0] * (1 - 2e-12) - 1e-300, edges))
        return leaves | {pulse: mass[1:] for pulse, mass in masses.items()}  # without earlier ones


@dataclass(frozen=True, eq=False)
class Profile:
    problem: AgeProblem
    mesh: Mesh
    alive: Array
    """By panel and component: 0 where a cohort is empty or past its greatest age, or else 1."""
    values: Floats
    """By panel, node and component."""
    modes: Modes
    hides_surface: NDArray[np.bool_]
    """Marks the panels in which a switching surface g = 0 may lie unseen between the nodes."""
    grid: Floats
    """The edges that do not move with a crossing, or with an age at which a cohort empties."""

    @property
    def equations(self) -> AgeEquations:
        return self.problem.equations

    @functools.cached_property
    def leaves(self) -> Leaves:
        return self.problem.leaves(
            self.mesh.nodes, self.values, self.alive[:, None], self.modes.inside[:, None]
        )

    @functools.cached_property
    def arriving(self) -> Floats:
        """The components just before each edge."""
        born = self.equations.at_birth(self.problem.environment)
        return np.vstack([born, nodal_operators(self.mesh.order).outflow @ self.values])

    @functools.cached_property
    def edge_leaves(self) -> Leaves:
        return self.problem.edge_leaves(self.mesh.edges, self.arriving, self.alive, self.modes)

    @functools.cached_property
    def jumps(self) -> Floats:
        """By how much the components change at each edge."""
        if not self.equations.has_jumps:
            return np.zeros_like(self.arriving)
        return self.equations.jumps(self.edge_leaves, self.mesh.edges.shape)

    @functools.cached_property
    def integrands(self) -> Floats:
        return self.equations.integrands(self.leaves, self.mesh.nodes.shape)

    @functools.cached_property
    def masses(self) -> Floats:
        """What each edge adds to each moment."""
        if not self.equations.has_pulses:
            return np.zeros((len(self.mesh.edges), len(self.equations.rows)))
        return self.equations.masses(self.edge_leaves, self.mesh.edges.shape)

    @property
    def moments(self) -> Floats:
        return np.asarray(
            np.einsum("pn,pnq->q", self.mesh.weights, self.integrands) + self.masses.sum(axis=0)
        )

    def emptyings(self, i: int) -> Array:
        """The edges at which component i runs out, other than by a jump."""
        ends = 1 + np.flatnonzero((np.diff(self.alive[:, i]) < 0) & (self.jumps[1:-1, i] == 0))
        return np.asarray(ends[self.mesh.nodes[ends, 0] < self.problem.ends[i]])

    def at(self, ages: Floats) -> Floats:
        """The components at any ages. Beyond the mesh they keep their last values."""
        return self.mesh.interpolant(self.values)(ages, outside=None)
