"""The equations in age, linearised about a profile."""

from __future__ import annotations

import enum
import functools
import math

import numpy as np

from agepop.analysis.stationary.adaptivity import solve
from agepop.analysis.stationary.galerkin import Array, Jumps, Solution, march
from agepop.analysis.stationary.profile import Profile
from agepop.analysis.stationary.transfer import Plan, Transfer, lone_rates
from agepop.analysis.stationary.workspace import LifeWorkspace
from agepop.numerics.legendre import Mesh
from agepop.types import Complexes, Floats

_PHASE = 7.0
"""How much |λ| times a panel's width may be, for an error near 1e-13."""
_MOST_PIECES = 32
_NEGLIGIBLE, _UNDERFLOW, _MOST_RISE = 30.0, 600.0, 3.0
"""As exponents."""


class Accuracy(enum.Enum):
    """Of a response. The first two take half as many nodes as the profile has."""

    ROUGH = "a few digits, up to ten periods in a panel; faster oscillations are damped"
    HALF = "about eight digits"
    FULL = "as many digits as the profile has"


class Linearisation:
    """Let the scalars change by ζ exp(λ t), and the components by v(a) exp(λ t). Then

        v' = (F_u - λ) v + F_z ζ,        v(0) = b_z ζ,

    and v jumps by J_u v + J_z ζ. The moments change by `direct` ζ + Σ `weights` v at the nodes +
    Σ `edge_weights` v at the edges. The weights are those of ∫ m_u v da, and `direct` is ∫ m_z da.
    Crossings add to the jumps and to the terms on edges, and a flow through one changes by a
    further λ (Σ `front_weights` v + `front_direct` ζ): see the kernels' `saltation`.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile, self.mesh = profile, profile.mesh
        equations, size = profile.equations, len(profile.equations.state)
        workspace = LifeWorkspace.holding(profile.problem, slopes=True)
        slopes, changes, fronts = workspace.linearise(profile)
        [kept] = equations.linearised.nonzero()
        self.rows, self.at_birth = equations.rows[kept], workspace.at_birth(slopes.shape[-1] - size)
        self.by_state, self.by_environment = slopes[..., :size, :size], slopes[..., :size, size:]
        inside = self.mesh.weights[..., None, None] * slopes[:, :, size + kept]
        on_edges, jumps, fronts = changes[:, size + kept], changes[:-1, :size], fronts[:, kept]
        self.weights, self.edge_weights = inside[..., :size], on_edges[..., :size]
        self.direct = (inside.sum(axis=(0, 1)) + on_edges.sum(axis=0))[:, size:]
        self.front_weights, self.front_direct = fronts[..., :size], fronts[..., size:].sum(axis=0)
        self.jumps: Jumps | None = None
        if equations.has_jumps or jumps.any():
            self.jumps = Jumps(np.eye(size) + jumps[..., :size], jumps[..., size:])
        self._most_pieces = max(_MOST_PIECES, _MOST_PIECES**2 // len(self.mesh))
        self._finer: dict[tuple[float, bool, int], Linearisation] = {}

    def change(self) -> Solution:
        """v at λ = 0, for a unit ζ in each scalar."""
        rates = self.by_state, self.by_environment
        return march(self.mesh, *rates, self.at_birth, self.profile.alive, self.jumps)

    def response(self, rate: complex) -> Array:
        """The change in each moment for a unit ζ in each scalar. At λ = 0 it is their Jacobian."""
        response = self.responses(np.array([rate], complex))[0]
        return np.asarray(response if np.iscomplexobj(rate) else response.real)

    def responses(self, rates: Complexes, accuracy: Accuracy = Accuracy.FULL) -> Complexes:
        """One for each rate."""
        direct = np.ascontiguousarray(self.direct + rates[:, None, None] * self.front_direct)
        if len(self.at_birth):
            order, most = self.mesh.order, self._most_pieces
            if accuracy is Accuracy.FULL:
                plan = Plan(order, _PHASE, most, _NEGLIGIBLE)
            elif accuracy is Accuracy.HALF:
                plan = Plan(order // 2, _PHASE / 2, 3 * most, 20.0)
            else:
                plan = Plan(order // 2, _PHASE, 1 if self.has_many_pulses else 9, 0.0)
            self._transfer.add_to(direct, rates, plan)
        return direct

    @functools.cached_property
    def has_many_pulses(self) -> bool:
        """Then the roots are endless and dense, and only Nyquist's criterion can judge the fast."""
        return bool(self.edge_weights.any(axis=(1, 2)).sum() > 8)

    @functools.cached_property
    def _transfer(self) -> Transfer:
        inputs = self.by_environment, self.at_birth, self.jumps
        outputs = self.weights, self.edge_weights, self.front_weights
        return Transfer(self.profile, self.by_state, *inputs, *outputs)

    @functools.cached_property
    def tail_mortality(self) -> float:
        """The rate at which the oldest cohorts die away: infinite if life has an end."""
        profile = self.profile
        living = [i for i in profile.equations.densities if profile.alive[-1, i]]
        if self.jumps is not None:  # all may have moved on at some age
            living = [i for i in living if profile.values[-1, :, i].any()]
        if profile.problem.domain.bounded or not living:
            return np.inf
        weights = self.mesh.weights * (self.mesh.nodes > 0.8 * self.mesh.edges[-1])
        mean = np.einsum("pn,pnij->ij", weights, self.by_state)[living][:, living] / weights.sum()
        return float(-(np.linalg.eigvals(mean) if len(living) > 1 else mean).real.max())

    def suited_to(self, rate: complex, refinement: int = 1) -> Linearisation:
        """The same, with coefficients that hold as far as a change at this rate reaches.

        Each panel is cut into `refinement` parts, on which the profile is solved again.
        """
        reach, lifted = 1.0, False
        if rate.real < 0 and len(self.at_birth):
            reach = self._reach(rate.real)
            is_far = -rate.real * reach * self.mesh.edges[-1] > _MOST_RISE
            lifted = is_far and self._rise(rate.real, reach) > _MOST_RISE
        if (key := (reach, lifted, refinement)) == (1.0, False, 1):
            return self
        if key not in self._finer:
            self._finer[key] = self._refined(*key)
            self._finer[key]._most_pieces = self._most_pieces
            if lifted:
                self._finer[key]._transfer.hear_as(self.profile)
        return self._finer[key]

    def resolving(self, frequency: float) -> Linearisation:
        """The same, on panels that need no cutting for an oscillation of this angular frequency."""
        return self.on(self._cut(frequency).edges)

    def can_resolve(self, rate: complex) -> bool:
        """Whether the panels may be cut as finely as a change at this rate needs."""
        return bool(abs(rate) * self.mesh.widths.max() <= _PHASE * self._most_pieces)

    def on(self, edges: Floats) -> Linearisation:
        """The same, on edges that include its own."""
        if len(edges) == len(self.mesh.edges):
            return self
        return Linearisation(solve(self.profile.problem, Mesh(edges, self.mesh.order)))

    def _reach(self, growth: float) -> float:
        """By what factor the horizon must move out, as exp(-λ a) lifts the tail if Re λ < 0."""
        mortality, horizon = self.tail_mortality, self.mesh.edges[-1]
        if growth >= 0 or not 0 < mortality + growth < np.inf:
            return 1.0
        decayed = self._decayed + growth * horizon
        more = min(max(_NEGLIGIBLE - decayed, 0) / (mortality + growth), _UNDERFLOW / mortality)
        return float(1.25 ** math.ceil(math.log(1 + more / horizon, 1.25)))

    def _rise(self, growth: float, reach: float) -> float:
        """The exponent by which some part of v may rise with age, up to `reach` horizons."""
        mesh, masses = self.mesh, self.profile.equations.mass_matrix.diagonal()
        rates = np.maximum(self._lone_rates - growth * masses, 0) * self.profile.alive
        return float((mesh.widths @ rates + (reach - 1) * mesh.edges[-1] * rates[-1]).max())

    @functools.cached_property
    def _lone_rates(self) -> Floats:
        return lone_rates(self.by_state)

    @functools.cached_property
    def _decayed(self) -> float:
        """The exponent by which the densities have fallen at the horizon."""
        sizes = np.abs(self.profile.values[..., self.profile.equations.densities])
        left = (sizes[-1, -1] / (sizes.max(axis=(0, 1)) + 1e-300)).max()
        return -math.log(max(left, math.exp(-_NEGLIGIBLE - 10)))

    def _refined(self, reach: float, lifted: bool, refinement: int) -> Linearisation:
        """Where v is `lifted`, the densities that weigh it must keep their digits as they fall."""
        edges = self._cut(0.0).edges if lifted else self.mesh.edges
        if reach > 1:
            more = (reach - 1) * edges[-1]
            count = min(int(more * self.tail_mortality / _PHASE) + 1, 4 * _MOST_PIECES)
            even = np.linspace(edges[-1], edges[-1] + more, count + 1 if lifted else 2)
            edges = np.union1d(self.profile.problem.domain.extended(edges, even[-1]), even[1:-1])
        return self.on(Mesh(edges, 1).subdivided(np.full(len(edges) - 1, refinement)).edges)

    def _cut(self, frequency: float) -> Mesh:
        mesh, losses = self.mesh, np.einsum("pnii->pni", self.by_state)
        losses = (mesh.weights * np.abs(losses).max(axis=-1, initial=0.0)).sum(axis=1)
        phases = frequency * mesh.widths + np.minimum(losses, 10 * _PHASE)
        return mesh.subdivided(np.ceil(phases / _PHASE).clip(1, self._most_pieces).astype(np.intp))


@np.errstate(all="ignore")
def moments_jacobian(profile: Profile) -> Floats:
    """The derivatives of the moments by the scalars: NaN for those that bisection never confirms.

    A mesh that resolves the moments need not resolve their derivatives.
    """
    scalars = [profile.problem.environment[x] for x in profile.equations.rates.environment]
    rounding = 1e-10 * np.abs(np.outer(profile.moments, [1 / (x or 1) for x in scalars]))
    fine = Linearisation(profile).response(0.0)
    for _ in range(4):
        profile = solve(profile.problem, profile.mesh.bisected(profile.mesh.widths > 0))
        coarse, fine = fine, Linearisation(profile).response(0.0)
        if not (differs := np.abs(fine - coarse) > 1e-7 * np.abs(fine) + rounding).any():
            break
    return np.where(differs, np.nan, fine)
