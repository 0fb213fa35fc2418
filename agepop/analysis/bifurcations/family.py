"""The equations of equilibrium, F(z, p) = 0, with each parameter p scaled to [0, 1]."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from agepop.analysis.arguments import ParameterAxis
from agepop.analysis.equilibria.singular import Linearised, linearised
from agepop.analysis.stationary.system import StationaryProblem
from agepop.errors import AgepopError
from agepop.model import Model
from agepop.numerics.implicit_curve import ImplicitCurve
from agepop.numerics.roots import NotConverged
from agepop.types import Complexes, Floats

_KEPT = 160
"""So many values of the parameters stay set up: a branch's points are visited several times."""


class EquilibriumFamily:
    """Its points u are the unknowns z of an equilibrium, and then one place for each axis."""

    def __init__(self, model: Model, axes: Sequence[ParameterAxis]) -> None:
        self.axes = axes
        middle = model.with_parameters(**{a.parameter: a.value(0.5) for a in axes})
        self._steady = StationaryProblem(middle)
        self._at = functools.lru_cache(maxsize=_KEPT)(self._moved)
        self._smooth: set[bytes] = set()
        self._series: dict[bytes, dict[str, float]] = {}
        self._spectra: dict[bytes, Linearised] = {}

    def _moved(self, *places: float) -> StationaryProblem:
        values = {a.parameter: a.value(place) for a, place in zip(self.axes, places, strict=True)}
        self._steady = self._steady.with_parameters(**values)  # it starts from the last densities
        return self._steady

    def forget(self) -> None:
        """Let the next profiles owe nothing to the last."""
        self._at.cache_clear()
        self._steady.forget()

    def split(self, u: Floats) -> tuple[StationaryProblem, Floats]:
        count = len(self.axes)
        return self._at(*u[-count:].tolist()), u[:-count]

    def curve(self, solutions: Sequence[Floats]) -> ImplicitCurve:
        """The equilibria along one axis, scaled by each unknown's usual size, or by its least."""
        steady, z = self.split(solutions[0])
        typical, usual, largest = steady.scales(z), [], []
        for k, sizes in enumerate(np.abs(solutions).T[:-1]):
            present = sizes[sizes > 0] if sizes.any() else typical[k : k + 1]
            usual.append(min(np.median(present), 100 * present.min()))
            largest.append(present.max())
        rows = steady.time_units / usual
        return ImplicitCurve(
            lambda u: rows * StationaryProblem.residual(*self.split(u)),
            np.divide(usual, 5),
            self.admissible,
            lambda u: rows[:, None] * self.jacobian(u),
            unbounded=1e5 * np.divide(largest, usual),
        )

    def jacobian(self, u: Floats) -> Floats:
        """F_z. Where a rate is 0 / 0, it is for the proportions in which the few would grow."""
        steady, z = self.split(u)
        if np.isfinite(jacobian := steady.jacobian(z)).all():
            steady.profiles(z)  # they will be asked for, and cost least while they are at hand
        if (face := (z == 0).tobytes()) in self._smooth or not np.isfinite(jacobian).all():
            return jacobian
        if steady.smooth(z):
            self._smooth.add(face)
            return jacobian
        state, eigenvalues, _ = self._linearised(u)
        if np.isinf(eigenvalues).any():  # the effects of the absent would swamp all the others
            return np.where((z == 0) & ~np.eye(len(z), dtype=bool), 0.0, jacobian)
        return steady.jacobian(state)

    def admissible(self, u: Floats) -> bool:
        return StationaryProblem.admissible(*self.split(u))

    def series(self, u: Floats) -> dict[str, float]:
        if (key := u.tobytes()) not in self._series:
            self._series[key] = StationaryProblem.series(*self.split(u))
        return dict(self._series[key])

    def eigenvalues(self, u: Floats, *, afresh: bool = False) -> Complexes:
        """The leading one and, unless a species is absent, the others that grow.

        They are followed from the nearest states that have them. A search `afresh` may give more.
        """
        if afresh:
            self._spectra.pop(u.tobytes(), None)
        return np.asarray(self._linearised(u, afresh).eigenvalues, complex)

    def _linearised(self, u: Floats, afresh: bool = False) -> Linearised:
        if (key := u.tobytes()) not in self._spectra:
            try:
                steady, z = self.split(u)
                absent = not z[: len(steady.structure.species)].all()  # only stability counts
                near = None if afresh or not steady.structure.groups else self._predicted(u)
                self._spectra[key] = linearised(steady, z, few=absent, near=near)
            except (AgepopError, np.linalg.LinAlgError) as error:
                raise NotConverged("the eigenvalues were not found.") from error
        return self._spectra[key]

    def _predicted(self, u: Floats) -> Complexes | None:
        """The eigenvalues at the nearest known state, moved in line with those at the next."""
        if not self._spectra:
            return None
        known, count = np.frombuffer(b"".join(self._spectra)).reshape(-1, len(u)), len(self.axes)
        offsets = known - u
        offsets[:, :-count] /= np.abs(known[:, :-count]) + np.abs(u[:-count]) + 1e-300
        nearest = np.abs(offsets).sum(axis=1).argsort()[[0, min(1, len(known) - 1)]]
        (_, roots, smooth), (_, others, _) = (self._spectra[v.tobytes()] for v in known[nearest])
        if not smooth:
            return None
        if roots.shape != others.shape or not all(map(_may_be_one, roots, others)):
            return roots
        offset, chord = offsets[nearest[0]], offsets[nearest[1]] - offsets[nearest[0]]
        share = -(offset @ chord) / (chord @ chord or 1)
        return np.asarray(roots + min(max(share, -2), 1) * (others - roots))

    def where(self, u: Floats) -> str:
        places = zip(self.axes, u[-len(self.axes) :], strict=True)
        return ", ".join(f"{axis.parameter} = {axis.value(place):.6g}" for axis, place in places)


def _may_be_one(root: complex, other: complex) -> bool:
    """A real root has little size as it passes 0, so its size cannot tell."""
    return not (root.imag or other.imag) or abs(root - other) <= 0.3 * abs(root)
