"""The transfer function of a linearised life, from the scalars to the moments, in its kernel."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from agepop.analysis.stationary.galerkin import Array, Jumps, block_triangular, nodal_operators
from agepop.analysis.stationary.profile import Profile
from agepop.numerics.legendre import gauss
from agepop.system.mesh.stationary import StationaryMesh
from agepop.types import Complexes, Floats, Integers
from agepop_solvers.lanes import WIDTH
from agepop_solvers.spectrum.response import respond
from agepop_solvers.spectrum.work import PLAN, Work
from agepop_solvers.stationary.work import FIXED


class Plan(NamedTuple):
    """How finely the kernel works: see its `PLAN`. The order is at most the profile's."""

    order: int
    phase: float
    most_pieces: int
    fading: float


class Transfer:
    """The arguments are those of a `Linearisation`. Only the scalars that move v are followed."""

    def __init__(
        self,
        profile: Profile,
        by_state: Floats,
        by_environment: Floats,
        at_birth: Floats,
        jumps: Jumps | None,
        weights: Floats,
        edge_weights: Floats,
        front_weights: Floats,
    ) -> None:
        mesh, size = profile.mesh, len(at_birth)
        panels, order = mesh.nodes.shape
        terms = np.zeros((0, *at_birth.shape)) if jumps is None else np.asarray(jumps.terms)
        factors = np.zeros((0, size, size)) if jumps is None else jumps.factors
        moved = np.concatenate([by_environment.reshape(-1, *at_birth.shape), terms, at_birth[None]])
        columns = np.flatnonzero(moved.reshape(-1, at_birth.shape[1]).any(axis=0))

        self._work = w = Work()
        w.plan, w.lagrange, self._plan = np.zeros((), PLAN), _lagrange(order), Plan(0, 0, 0, 0)
        w.blocks, w.columns = (blocks := _blocks(_reads(by_state), size)).table, columns
        w.masses, w.widths = profile.equations.mass_matrix.diagonal().copy(), mesh.widths
        w.sudden, w.heard, self._before_a_jump = _discontinuities(profile)
        w.alive = np.ascontiguousarray(profile.alive, float)
        w.own_rates = _own_rates(by_state)
        parts = (
            by_state,
            by_environment[..., columns],
            weights / gauss(order).weights[:, None, None],
        )
        w.coefficients = _side_by_side(*(x.reshape(panels, order, -1) for x in parts))
        w.at_birth = np.ascontiguousarray(at_birth[:, columns])
        w.jumps = _side_by_side(factors, terms[..., columns])
        w.on_edges = _side_by_side(edge_weights, front_weights)

        largest = order * blocks.largest
        w.state = np.empty((len(columns), 2 * size + weights.shape[2], 2, WIDTH))
        w.inside = np.empty((len(columns), size * order, 2, WIDTH))
        w.matrix, w.vectors = (np.empty((n, largest + 1, 2, WIDTH)) for n in (largest, 2))
        w.samples = np.empty((w.coefficients.shape[2] + order, order + WIDTH))
        w.decayed = np.zeros((size, WIDTH))

    def add_to(self, responses: Complexes, rates: Complexes, plan: Plan) -> None:
        """Add what v does to the moments, by rate, moment and scalar."""
        w = self._work
        if plan != self._plan:
            w.plan[()], w.rule, self._plan = plan, _rule(plan.order), plan
        w.rates, w.responses = np.ascontiguousarray(rates), responses
        respond(w)

    def hear_as(self, coarse: Profile) -> None:
        """Take it from the same life on fewer edges that these narrower panels hold no detail."""
        own, last = self._work, coarse.mesh.edges[1:][_discontinuities(coarse)[1]].max(initial=0.0)
        own.heard[:] &= (np.cumsum(own.widths) - own.widths / 2 < last) | self._before_a_jump


def lone_rates(by_state: Floats) -> Floats:
    """By panel, the mean diagonal of F_u; but 0 for components that feed each other."""
    return np.asarray(_own_rates(by_state) * _blocks(_reads(by_state), by_state.shape[2]).alone)


def _own_rates(by_state: Floats) -> Floats:
    return np.ascontiguousarray(gauss(by_state.shape[1]).weights @ by_state.diagonal(0, 2, 3))


def _reads(by_state: Floats) -> bytes:
    return bytes(by_state.any(axis=(0, 1)).tobytes())


def _side_by_side(*arrays: Floats) -> Floats:
    return np.ascontiguousarray(np.concatenate(arrays, axis=2))


def _discontinuities(profile: Profile) -> tuple[Array, Array, Array]:
    """By panel: whether a transient may start there, and whether something sharper, or a jump,
    comes later.

    The error of a moment is that of v times that of the adjoint, which is as smooth as the rest of
    life is. So where nothing sharper is to come, an oscillation of v need not be resolved.
    """
    edges, widths, domain = profile.mesh.edges, profile.mesh.widths, profile.problem.domain
    sudden = profile.modes.triggers != FIXED
    sudden[edges[:-2].searchsorted(_knots(domain, edges[-1]))] = True
    sudden[1:] |= (profile.alive[1:] != profile.alive[:-1]).any(axis=1)
    later = np.concatenate([(widths * ~sudden)[1:], [0.0 if domain.bounded else np.inf]])
    sudden[1:] |= widths[1:] > 4 * widths[:-1]
    later = np.minimum.accumulate(later[::-1])[::-1]
    return sudden, later < 0.9 * widths, later == 0


@functools.lru_cache(maxsize=16)
def _knots(domain: StationaryMesh, horizon: float) -> Floats:
    return domain.knots(horizon)[:-1]


@functools.cache
def _rule(order: int) -> Floats:
    (nodes, weights, _), operators = gauss(order), nodal_operators(order)
    rows = np.vstack([nodes, weights, operators.outflow, operators.integral])
    return np.pad(rows, [(0, 0), (0, -order % WIDTH)])


@functools.cache
def _lagrange(order: int) -> Floats:
    nodes = gauss(order).nodes
    return np.array([nodes, 1 / (nodes[:, None] - nodes + np.eye(order)).prod(axis=1)])


class _Blocks(NamedTuple):
    """The strongly connected sets of components. `table` is `Work.blocks`."""

    table: Integers
    alone: Array
    largest: int


@functools.lru_cache(maxsize=256)
def _blocks(reads: bytes, size: int) -> _Blocks:
    sets = [own for own, _ in block_triangular(reads, size)]
    counts = list(map(len, sets))
    blocks = np.array([np.concatenate(sets), np.repeat(np.cumsum(counts), counts)], np.int64)
    alone = np.isin(np.arange(size), [own[0] for own in sets if len(own) == 1])
    return _Blocks(blocks, alone, max(counts))
