"""Oscillations that may lead the spectrum, but are too fast for the `generator` to hold.

At a high frequency ω, whatever is spread over many ages averages out. What is left are the lags,
the pulses and the narrow windows, each an echo K_j of a change at birth, after an age a_j:

    Δ(λ) ≈ Δ₀(λ) - Σ K_j exp(-λ a_j),        Δ₀(λ) = λ D - φ_z - ∫ m_z da.

By Nyquist's criterion, there is a root right of the line λ = g + iω only if somewhere on it the
loop gain, an eigenvalue of Δ₀⁻¹ Σ K_j exp(-λ a_j), is real and exceeds 1.

A flow through a moving front changes by λ v, so it also hears the part of v that falls as 1 / λ:

    v ≈ F_z ζ / λ + exp(-λ a) Φ(a) (b_z - F_z(0) / λ) ζ,        Φ' = F_u Φ.

That adds to Δ₀ and to K_j, and gives each echo a second term, λ L_j.
"""

from collections.abc import Sequence

import numpy as np

from agepop.analysis.stationary.galerkin import Array, Jumps, march, nodal_operators
from agepop.analysis.stationary.linearisation import Linearisation
from agepop.types import Floats

_NARROW = 1 / 200  # of the ages that are followed
_PHASES = 40 + 0.4 * np.arange(2048)
"""The values of ω a that are tried for the last echo, beyond those that the small matrix holds."""
_ABOUT_A_RESONANCE = 0.4 * np.arange(-128, 128)
_RUN = 64
"""Both are evenly spaced in runs of so many, so that their exponentials are products of a few."""
_MOST_FREQUENCIES = 3
_LEAST_GAIN = 1.01  # births at exact ages give endless roots on the line, each with a gain of 1


def has_sharp_echoes(group: Linearisation) -> bool:
    """Whether some come from an edge, or from a narrow panel after a far wider one.

    If not, a rough response resolves every frequency that is tried here.
    """
    widths, end = group.mesh.widths, group.mesh.edges[-1]
    narrow = widths < np.minimum(_NARROW * end, np.maximum.accumulate(widths) / 4)
    return bool(narrow.any() or group.edge_weights.any() or group.front_weights.any())


def fast_guesses(
    groups: Sequence[Linearisation], local: Floats, mass: Floats, growth: float
) -> list[complex]:
    """Where the largest such gains would fall to 1. `local` is φ_z, and `mass` D's diagonal."""
    ages, widths, echoes, sharp = map(
        np.concatenate, zip(*(_echoes(g, len(mass), growth) for g in groups), strict=True)
    )
    if not (last := ages.max(initial=0.0)):
        return []
    instant, read, masses = local.copy(), (echoes != 0) | (sharp != 0), np.diag(mass)
    for group in groups:
        instant[group.rows] += group.direct + _at_fronts(group)
        masses[group.rows] -= group.front_direct
    instant, echoes, read = instant - growth * masses, echoes + growth * sharp, read.any((0, 1))
    resonances = np.linalg.eigvals(instant[np.ix_(mass > 0, mass > 0)]).imag
    resonances = resonances[resonances * last > _PHASES[0]]

    def inverses(frequencies: Floats) -> Array:
        return np.linalg.inv(1j * frequencies[:, None, None] * masses - instant)[:, read]

    echoes, sharp = echoes[..., read], sharp[..., read]
    few = np.append(_PHASES[::256] / last, resonances)
    lowest = np.append(_PHASES[::256], resonances * last + _ABOUT_A_RESONANCE[0]) / last
    loudest = np.tensordot(lowest[:, None] * widths < groups[0].mesh.order, np.abs(echoes), 1)
    loudest += few[:, None, None] * np.abs(sharp).sum(axis=0)
    bounds = np.linalg.eigvals(np.abs(inverses(few)) @ loudest)
    if np.abs(bounds).max() <= _LEAST_GAIN:
        return []
    runs = np.append(
        _PHASES[::_RUN] / last, resonances[:, None] + _ABOUT_A_RESONANCE[::_RUN] / last
    )
    within = (_PHASES[:_RUN] - _PHASES[0]) / last
    frequencies = (runs[:, None] + within).reshape(-1, 1)
    factors = np.exp(-1j * runs[:, None, None] * ages) * np.exp(-1j * within[:, None] * ages)
    factors = factors.reshape(len(frequencies), -1) * (frequencies * widths < groups[0].mesh.order)
    loops = np.tensordot(factors, echoes + 0j, 1)
    if sharp.any():
        loops += 1j * frequencies[..., None] * np.tensordot(factors, sharp + 0j, 1)
    loops = inverses(frequencies[:, 0]) @ loops
    # The Frobenius norm of L⁴ bounds the fourth power of each gain, and is far cheaper.
    may_pass = np.linalg.norm(np.linalg.matrix_power(loops, 4), axis=(1, 2)) > 1
    gains = np.zeros(loops.shape[:2], complex)
    gains[may_pass] = np.linalg.eigvals(loops[may_pass])
    largest = np.where(np.abs(np.angle(gains)) < 0.25, np.abs(gains), 0).max(axis=1)
    worst = np.argsort(-largest)[:_MOST_FREQUENCIES]
    worst = worst[largest[worst] > _LEAST_GAIN]
    return list(growth + np.log(largest[worst]) / last + 1j * np.abs(frequencies[worst, 0]))


def _at_fronts(group: Linearisation) -> Floats:
    """What F_z ζ / λ adds at once to the flows through fronts."""
    forcing = np.einsum("n,pnus->pus", nodal_operators(group.mesh.order).outflow, _forcing(group))
    return np.tensordot(group.front_weights[1:], forcing, ([0, 2], [0, 1]))


def _forcing(group: Linearisation) -> Floats:
    """F_z, of the components that have a time derivative."""
    return np.asarray(group.profile.equations.mass_matrix @ group.by_environment)


def _echoes(group: Linearisation, size: int, growth: float) -> tuple[Floats, ...]:
    """Each a_j, the width of its panel, K_j exp(-g a_j), and L_j exp(-g a_j)."""
    mesh = group.mesh
    if not len(group.at_birth):
        return np.empty(0), np.empty(0), *np.empty((2, 0, size, size))
    forcing = np.zeros_like(group.by_environment)
    jacobian = group.by_state - growth * group.profile.equations.mass_matrix
    jumps = None if group.jumps is None else Jumps(group.jumps.factors)
    change = march(mesh, jacobian, forcing, group.at_birth, group.profile.alive, jumps)
    narrow = mesh.widths < _NARROW * mesh.edges[-1]
    inside = (group.weights @ change.inside)[narrow]
    ages = np.append(mesh.edges, mesh.nodes[narrow])
    widths = np.append(0 * mesh.edges, mesh.widths[narrow].repeat(mesh.order))
    echoes, sharp = np.zeros((2, len(ages), size, size))
    echoes[:, group.rows] = np.concatenate([group.edge_weights @ change.arriving, *inside])
    if group.front_weights.any():
        start = np.tensordot(nodal_operators(mesh.order).outflow[::-1], _forcing(group)[0], 1)
        forced = march(mesh, jacobian, forcing, start, group.profile.alive, jumps)
        echoes[: len(mesh) + 1, group.rows] -= group.front_weights @ forced.arriving
        sharp[: len(mesh) + 1, group.rows] = group.front_weights @ change.arriving
    heard = (np.abs(echoes) > 1e-4 * np.abs(echoes).max(axis=0)) | (sharp != 0)
    return tuple(x[heard.any(axis=(1, 2))] for x in (ages, widths, echoes, sharp))
