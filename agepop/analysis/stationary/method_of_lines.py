"""The whole nonlinear model near an equilibrium, as M x' = f(x), on a mesh that follows crossings.

Each crossing stays on an edge, so f is smooth. Its age A and its speed s are unknowns:

    A' = s,        g(A, u⁻, z) = level.

The edges between crossings and fixed ages move in proportion. At a node that moves at the speed
s, u_t = F - (1 - s) u_a, and a flow through an edge is 1 - s times that through a fixed one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agepop.analysis.stationary.adaptivity import NOTHING
from agepop.analysis.stationary.equations import StationaryEquations
from agepop.analysis.stationary.galerkin import nodal_operators
from agepop.analysis.stationary.profile import JUST_AFTER, Profile
from agepop.expression import AGE
from agepop.expression.evaluate import Formulas, Leaves
from agepop.importing import IMPORT_LOCK
from agepop.numerics.legendre import gauss
from agepop.types import Floats, Integers
from agepop_solvers.stationary.work import CASCADE, ROUNDING


class MethodOfLines:
    """x is z and then each group's unknowns, in units of their sizes. `rest` is a zero of f.

    `mass` is the diagonal of M.
    """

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
        self.mass = np.concatenate([equations.mass_matrix(scalars), *(g.mass for g in groups)])

    @np.errstate(all="ignore")
    def __call__(self, x: Floats) -> Floats:
        """Of one state, or of several as columns."""
        z, moments, rates = self._evaluated(np.atleast_2d(x.T))
        residual = self._equations.local(self._leaves(z), (len(z),)) + moments[:, : z.shape[1]]
        return np.asarray(np.hstack([residual, *rates]) / self._sizes).T.reshape(x.shape)

    @np.errstate(all="ignore")
    def series(self, states: Floats) -> Floats:
        """The model's series, with a row for each row of `states`."""
        z, moments, _ = self._evaluated(states)
        reported = zip(self._equations.scalars[z.shape[1] :], moments.T[z.shape[1] :], strict=True)
        return self._equations.series({**self._leaves(z), **dict(reported)}, (len(z),))

    def _evaluated(self, states: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """z, the moments and each group's part of f, with a row for each state."""
        z, *parts = np.split(states * self._sizes, self._cuts, axis=1)
        moments, rates = np.zeros((len(z), len(self._equations.scalars))), []
        for group, part in zip(self._groups, parts, strict=True):
            shares, own = group(self._leaves(z[:, None, None]), part)
            moments[:, group.profile.equations.rows] += shares.sum(axis=1)
            rates.append(own)
        return z, moments, rates

    @np.errstate(all="ignore")
    def jacobian(self, x: Floats, steps: Floats) -> Any:
        """f'(x) by central differences, as a sparse matrix."""
        with IMPORT_LOCK:
            from scipy.sparse import coo_array

        count, sizes = len(self._equations.unknowns), self._sizes
        wide, entries = np.ones(len(x), bool), []
        scalars = self._leaves((x * sizes)[None, None, None, :count])
        for group, first in zip(self._groups, self._cuts, strict=True):
            own, moments = first + np.arange(len(group.rest)), group.profile.equations.rows
            wide[own[: group.profile.values.size]] = False
            places = np.append(np.tile(np.where(moments < count, moments, -1), group.panels), own)
            for rows, columns, changes in group.changes(scalars, *((x, steps) * sizes)[:, own]):
                entries.append((places[rows], own[columns], changes / sizes[places[rows]]))
        moves = np.where(np.arange(len(x)) == np.flatnonzero(wide)[:, None], steps, 0.0)
        changes = self((x + moves).T) - self((x - moves).T)
        rows, columns = np.nonzero(changes)
        entries.append((rows, np.flatnonzero(wide)[columns], changes[rows, columns]))
        rows, columns, changes = map(np.concatenate, zip(*entries, strict=True))
        slopes, read = changes / (2 * steps[columns]), rows >= 0
        return coo_array((slopes[read], (rows[read], columns[read])), (len(x), len(x)))

    def _leaves(self, z: Floats) -> Leaves:
        unknowns = zip(self._equations.unknowns, np.moveaxis(z, -1, 0), strict=True)
        return {**self._scalars, **dict(unknowns)}


class _MovingMesh:
    """One group. Its unknowns are the components at every node, each A, and each s."""

    def __init__(self, profile: Profile) -> None:
        self.profile, self.panels = profile, len(profile.mesh)
        equations, edges = profile.equations, profile.mesh.edges
        self._crossings = crossings = np.flatnonzero(profile.modes.triggers >= 0)

        def at_rest(formulas: Formulas) -> Floats:
            state = profile.problem.environment, edges[None], profile.arriving[None]
            return np.asarray(self._at_crossings(formulas, *state)[0])

        if len(crossings):
            slopes = at_rest(Formulas(equations.event_slopes(equations.gates)))
            moving = np.abs(slopes) * edges[crossings] > ROUNDING * at_rest(equations.event_sizes)
            self._crossings = crossings = crossings[moving]  # the others rest on their level
        self._motion = self._shares_of_motion()
        self._levels, sizes = at_rest(equations.events), at_rest(equations.event_sizes)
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
        """Each panel's share of the moments, and its part of f, for each row of x.

        The scalars are by row, with two more axes of length 1.
        """
        rest, rule, count = self.profile, gauss(self.profile.mesh.order), self.profile.values.size
        equations, operators = rest.equations, nodal_operators(rest.mesh.order)
        values = x[:, :count].reshape(len(x), *rest.values.shape)
        ages, speeds = np.split(x[:, count:], 2, axis=1)
        edges = rest.mesh.edges + (ages - rest.mesh.edges[self._crossings]) @ self._motion.T
        of_edges, widths = speeds @ self._motion.T, np.diff(edges)[..., None]
        nodes = edges[:, :-1, None] + widths * rule.nodes

        by_edge = {leaf: v[:, 0] if np.ndim(v) else v for leaf, v in scalars.items()}
        born = equations.at_birth(by_edge, (len(x), 1))
        arriving = leaving = np.concatenate([born, operators.outflow @ values], axis=1)
        problem, alive = replace(rest.problem, environment=scalars), rest.alive[:, None]
        leaves = problem.leaves(nodes, values, alive, rest.modes.inside[:, None])
        shares = widths * (rule.weights @ equations.integrands(leaves, nodes.shape))
        if equations.has_jumps or equations.has_pulses:
            moved = dict(zip(equations.state, np.moveaxis(arriving, -1, 0), strict=True))
            on_edges = {**rest.edge_leaves, **by_edge, **moved, AGE: edges * JUST_AFTER + 1e-300}
            leaving = arriving + equations.jumps(on_edges, edges.shape)
            masses = (1 - of_edges[..., None]) * equations.masses(on_edges, edges.shape)
            shares += masses[:, 1:]
            shares[:, 0] += masses[:, 0]

        ageing = operators.derivative @ (values - alive * leaving[:, :-1, None]) / widths[..., None]
        of_nodes = of_edges[:, :-1, None] + np.diff(of_edges)[..., None] * rule.nodes
        ageing *= 1 - of_nodes[..., None] * equations.mass_matrix.diagonal()
        rates = (alive * equations.rates(leaves, nodes.shape) - ageing).reshape(len(x), count)
        misses = self._at_crossings(equations.events, by_edge, edges, arriving) - self._levels
        return shares, np.hstack([rates, speeds, misses / self._level_sizes])

    def changes(
        self, scalars: Leaves, x: Floats, steps: Floats
    ) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Rows, columns and central differences of both results in a row, by the values at nodes.

        A result reads one panel and at most the one before, so every other panel moves at once.
        """
        panels, order, size = self.profile.values.shape
        panel, crossings = np.arange(panels), np.tile(self._crossings - 1, 2)
        moments = len(self.profile.equations.rows)
        last = np.concatenate([panel.repeat(moments), panel.repeat(order * size), crossings])
        colours = np.arange(panels * order) % (2 * order) == np.arange(2 * order)[:, None]
        for i in range(size):
            moves, own = np.zeros((2 * order, len(x))), slice(i, panels * order * size, size)
            moves[:, own] = colours * steps[own]
            shares, rates = self(scalars, np.vstack([x + moves, x - moves]))
            up, down = np.split(np.hstack([shares.reshape(len(rates), -1), rates]), 2)
            colour, rows = np.nonzero(up != down)
            source = last[rows] - (last[rows] - colour // order) % 2
            colour, rows, source = (k[source >= 0] for k in (colour, rows, source))
            yield rows, (source * order + colour % order) * size + i, (up - down)[colour, rows]

    def _at_crossings(
        self, by_threshold: Formulas, scalars: Leaves, edges: Floats, arriving: Floats
    ) -> Floats:
        """Just before each crossing, the formula of its threshold, for each row of `edges`."""
        rest, at = self.profile, self._crossings
        if not len(at):
            return np.empty((len(edges), 0))
        leaves = replace(rest.problem, environment=scalars).leaves(
            edges[:, at] / JUST_AFTER,
            arriving[:, at],
            rest.alive[at - 1],
            rest.modes.inside[at - 1],
        )
        values = by_threshold(leaves, (len(edges), len(at)))
        return values[:, np.arange(len(at)), rest.modes.triggers[at]]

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
