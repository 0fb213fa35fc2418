"""The whole nonlinear model near an equilibrium, as M x' = f(x), on a mesh that follows crossings.

Each crossing stays on an edge, so f is smooth. Its age A and its speed s are unknowns:

    A' = s,        g(A, u⁻, z) = level.

The edges between crossings and fixed ages move in proportion. At a node that moves at the speed
s, u_t = F - (1 - s) u_a, and a flow through an edge is 1 - s times that through a fixed one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agepop.analysis.stationary.adaptivity import NOTHING
from agepop.analysis.stationary.equations import StationaryEquations
from agepop.analysis.stationary.galerkin import nodal_operators
from agepop.analysis.stationary.profile import JUST_AFTER, Profile
from agepop.expression.evaluate import Formulas, Leaves
from agepop.numerics.legendre import Mesh, gauss
from agepop.types import Floats, Integers
from agepop_solvers.stationary.work import CASCADE, ROUNDING


class MethodOfLines:
    """x is z and then each group's unknowns, in units of their sizes. `rest` is a zero of f."""

    def __init__(
        self,
        equations: StationaryEquations,
        scalars: Leaves,
        z: Floats,
        sizes: Floats,
        profiles: Sequence[Profile],
    ) -> None:
        self._equations, self._scalars = equations, scalars
        self._groups = groups = [_MovingMesh(profile) for profile in profiles]
        self._sizes = np.concatenate([sizes, *(group.sizes for group in groups)])
        self._cuts = np.cumsum([len(z), *(len(group.rest) for group in groups)])[:-1]
        self.rest = np.concatenate([z, *(group.rest for group in groups)]) / self._sizes
        self.mass = np.diag(
            np.concatenate([equations.mass_matrix(scalars), *(group.mass for group in groups)])
        )

    @np.errstate(all="ignore")
    def __call__(self, x: Floats) -> Floats:
        equations, (z, *parts) = self._equations, np.split(x * self._sizes, self._cuts)
        scalars = {**self._scalars, **dict(zip(equations.unknowns, z, strict=True))}
        moments, rates = np.zeros(len(equations.scalars)), []
        for group, part in zip(self._groups, parts, strict=True):
            shares, own = group(scalars, part)
            moments[group.profile.equations.rows] += shares
            rates.append(own)
        residual = equations.local(scalars) + moments[: len(z)]
        return np.asarray(np.concatenate([residual, *rates]) / self._sizes)


class _MovingMesh:
    """One group. Its unknowns are the components at every node, each A, and each s."""

    def __init__(self, profile: Profile) -> None:
        self.profile, edges = profile, profile.mesh.edges
        self._crossings = crossings = np.flatnonzero(profile.modes.triggers >= 0)
        if len(crossings):
            equations = profile.equations
            slopes = _at_crossings(
                profile, crossings, Formulas(equations.event_slopes(equations.gates))
            )
            sizes = _at_crossings(profile, crossings, equations.event_sizes)
            moving = (
                np.abs(slopes) * edges[crossings] > ROUNDING * sizes
            )  # not at rest on its level
            self._crossings = crossings = crossings[moving]
        self._motion = self._shares_of_motion()
        self._levels = _at_crossings(profile, crossings, profile.equations.events)
        sizes = _at_crossings(profile, crossings, profile.equations.event_sizes)
        self._level_sizes = np.where(sizes > 0, sizes, 1.0)
        largest, ones = np.abs(profile.values).max(axis=(0, 1)), np.ones(len(crossings))
        sizes, masses = (
            np.tile(x, profile.mesh.nodes.size)
            for x in (
                np.where(largest > NOTHING, largest, 1),
                np.diag(profile.equations.mass_matrix),
            )
        )
        self.rest = np.concatenate([profile.values.ravel(), edges[crossings], 0 * ones])
        self.sizes = np.concatenate([sizes, edges[crossings], ones])
        self.mass = np.concatenate([masses, ones, 0 * ones])

    def __call__(self, scalars: Leaves, x: Floats) -> tuple[Floats, Floats]:
        """Its share of the moments, and its part of f."""
        rest, mesh, count = self.profile, self.profile.mesh, self.profile.values.size
        ages, speeds = np.split(x[count:], 2)
        if len(ages):
            mesh = Mesh(
                mesh.edges + self._motion @ (ages - mesh.edges[self._crossings]), mesh.order
            )
        now = replace(
            rest,
            problem=replace(rest.problem, environment=scalars),
            mesh=mesh,
            values=x[:count].reshape(rest.values.shape),
        )
        of_edges = self._motion @ speeds
        rates = _time_derivative(now, of_edges).ravel()
        levels = _at_crossings(now, self._crossings, now.equations.events)
        misses = (levels - self._levels) / self._level_sizes
        return now.moments - of_edges @ now.masses, np.concatenate([rates, speeds, misses])

    def _shares_of_motion(self) -> Floats:
        """By edge and by crossing."""
        profile, edges = self.profile, self.profile.mesh.edges
        held = np.isin(edges, profile.problem.domain.knots(edges[-1]))
        held[:-1] |= (profile.modes.crossed != profile.modes.previous).any(axis=1)
        held[1:-1] |= np.diff(profile.alive, axis=0).any(axis=1)
        held[[0, -1, *self._crossings]] = True
        shares = np.zeros((len(edges), len(self._crossings)))
        shares[self._crossings] = np.eye(len(self._crossings))
        for k in np.flatnonzero(profile.modes.triggers == CASCADE):
            shares[k], held[k] = shares[k - 1], True
        for column in shares.T:
            column[:] = np.interp(edges, edges[held], column[held])
        return shares


def _at_crossings(profile: Profile, edges: Integers, by_threshold: Formulas) -> Floats:
    """Just before each of these edges, the formula of the threshold that places it."""
    if not len(edges):
        return np.empty(0)
    ages, alive = profile.mesh.edges[edges] / JUST_AFTER, profile.alive[edges - 1]
    modes = profile.modes.inside[edges - 1]
    leaves = profile.problem.leaves(ages, profile.arriving[edges], alive, modes)
    return by_threshold(leaves, edges.shape)[np.arange(len(edges)), profile.modes.triggers[edges]]


def _time_derivative(profile: Profile, edge_speeds: Floats) -> Floats:
    alive, mesh, equations = profile.alive[:, None], profile.mesh, profile.equations
    rises = profile.values - alive * (profile.arriving + profile.jumps)[:-1, None]
    ageing = nodal_operators(mesh.order).derivative @ rises / mesh.widths[:, None, None]
    speeds = edge_speeds[:-1, None] + np.diff(edge_speeds)[:, None] * gauss(mesh.order).nodes
    ageing *= 1 - speeds[..., None] * equations.mass_matrix.diagonal()
    return np.asarray(alive * equations.rates(profile.leaves, mesh.nodes.shape) - ageing)
