"""Lotka's series for the recruits of a linear population, B(t) = Σ Aᵢ exp(rᵢ t).

With the initial density φ, the coefficient of a simple root z of K(z) = 1 is its residue,

    A = ∫ φ(a) V(a) da / -K'(z),        V(a) = exp(z a) / l(a) ∫ₐ^∞ exp(-z x) l(x) m(x) dx.

Where the last integral diverges, its analytic continuation is 1 less the integral up to a.
"""

import math

import numpy as np

from agepop.analysis.demography.environment import Environment
from agepop.analysis.demography.life_cycle import LifeCycle
from agepop.analysis.demography.schedule import REACH, Schedule
from agepop.analysis.demography.transform import Columns
from agepop.analysis.stationary.profile import Profile
from agepop.errors import ModelError, warn
from agepop.expression import node
from agepop.model import Model
from agepop.types import Complexes

_PHASE, _MOST_PIECES = 4, 4000  # |z| times a panel's width, and the number of panels
_AGREED = 1e-7


@np.errstate(all="ignore")
def lotka_coefficients(model: Model, cycle: LifeCycle, roots: Complexes) -> Complexes:
    """NaN for a root that is multiple, or at which the integrals cannot be resolved."""
    stage, environment = cycle.stages[0], Environment.of(model)
    if (
        len(cycle.homes) > 1
        or stage.jumps is not None
        or stage.lags.any()
        or not stage.living.all()
    ):
        raise ModelError(
            "Lotka's coefficients need a life of one state, without inflows, transitions, delays "
            "or `cohort`. Take the recruits from a run."
        )
    name = stage.states[0]
    if environment.scalars.traits(name):
        warn(f"Lotka's coefficients give each founder of {name} the traits of its age.")
    start = environment.sampled([node("density", value=name)], stage.edges)
    if isinstance(start, float):
        return np.full(len(roots), math.nan if start else 0, complex)
    founders = start.mesh.weights * start.integrands[..., 0]
    unreached = cycle.cohort.survivors(start.mesh.nodes, max(cycle.r, 0)) < np.exp(-REACH)
    if founders[unreached].sum() > 1e-9 * founders.sum():
        raise ModelError(
            f"some founders of {name} are at ages that next to no recruit reaches, where their "
            "reproductive value is not known. Take the recruits from a run."
        )
    values = np.array([_value_of_founders(cycle.cohort, start, z) for z in roots.tolist()])
    coefficients = values / -_slopes(cycle, roots)
    return np.asarray(np.where(roots.imag == 0, coefficients.real, coefficients))


def _value_of_founders(cohort: Schedule, start: Profile, z: complex) -> complex:
    """∫ φ V da."""
    oldest = min(start.mesh.edges[-1], cohort.edges[-1])
    if oldest * abs(z) > _PHASE * _MOST_PIECES:
        return math.nan
    cuts = [
        np.linspace(0, end, min(int(end * abs(z) / _PHASE), _MOST_PIECES) + 2)
        for end in (oldest, cohort.edges[-1])
    ]
    fine = cohort.cut_at(np.concatenate([*cuts, start.mesh.edges]))
    mesh, (flows, litters) = fine.mesh, (x.sum(axis=0) for x in fine.maternity(z.real))
    flows = flows * np.exp(-1j * z.imag * mesh.nodes)
    litters = litters * np.exp(-1j * z.imag * fine.litter_ages)
    density = start.mesh.interpolant(start.integrands[..., 0])(mesh.nodes) * mesh.weights
    survivors = fine.survivors(mesh.nodes, z.real)
    present = (density != 0) & (survivors > 0) & (mesh.nodes < oldest)
    ages = mesh.nodes[present]
    weights = density[present] / survivors[present] * np.exp(1j * z.imag * ages)
    past = np.searchsorted(fine.litter_ages, ages)
    if abs((flows * mesh.weights).sum() + litters.sum() - 1) < _AGREED:
        real, imag = (mesh.interpolant(x).integral_from(ages) for x in (flows.real, flows.imag))
        return complex(
            weights @ (real + 1j * imag + np.append(litters[::-1].cumsum()[::-1], 0)[past])
        )
    flows[mesh.nodes > oldest] = 0
    real, imag = (mesh.interpolant(x).integral_to(ages) for x in (flows.real, flows.imag))
    value = complex(weights @ (1 - real - 1j * imag - np.append(0, litters.cumsum())[past]))
    cancels = _AGREED * np.abs(weights).sum() > 1e-3 * abs(value)
    return math.nan if cancels else value


def _slopes(cycle: LifeCycle, roots: Complexes) -> Complexes:
    """K' at each root, from whichever approximation of K is nearest to 1 there."""
    columns, scale = Columns(cycle), 1 / cycle.stable_generation
    transforms = [columns.summed(1e-40, 1.5 * max(np.abs(roots).max(), scale))]
    if columns.has_smooth_tails:
        transforms.append(columns.continued(cycle.r, 20 * np.pi * scale))
    values, slopes = np.array([transform(roots) for transform in transforms]).swapaxes(0, 1)
    misses = np.nan_to_num(np.abs(values - 1), nan=np.inf)
    slope = np.take_along_axis(slopes, misses.argmin(axis=0)[None], axis=0).ravel()
    is_simple = (misses.min(axis=0).ravel() < 10 * _AGREED) & (np.abs(slope) * scale > 1e-4)
    return np.where(is_simple, slope, np.nan)
