"""The characteristic matrix of an equilibrium, and its leading roots."""

import functools
import itertools
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from agepop.analysis.stationary.galerkin import Array
from agepop.analysis.stationary.generator import approximate_eigenvalues
from agepop.analysis.stationary.linearisation import Accuracy, Linearisation
from agepop.analysis.stationary.nyquist import fast_guesses, has_sharp_echoes
from agepop.analysis.stationary.winding import roots_right_of
from agepop.errors import SolverError, warn
from agepop.numerics.roots import NotConverged, bisect
from agepop.types import Complexes, Floats

_PANELS = (5, 10, 20)
_LEVELS = ((Accuracy.HALF, 1), (Accuracy.FULL, 1), (Accuracy.FULL, 2), (Accuracy.FULL, 4))
"""Accuracies and refinements. A root is confirmed when two in a row agree on it."""
_AGREEMENT = 1e-6
_WANTED, _MOST_TRIED, _MOST_STEPS, _AT_ONCE = 3, 40, 12, 4
_FOLLOWING = 20.0
"""How far a root may move between two states, over its size. One that passes 0 has little size."""
_MARGIN = 0.96
"""The share of the way to the essential spectrum in which roots can be told from it."""


class CharacteristicMatrix:
    """Δ(λ) = λ D - φ_z - ∫ (m_u V + m_z) da, with det Δ(λ) = 0 at the eigenvalues.

    V(a) solves V' = (F_u - λ) V + F_z from V(0) = b_z: see `Linearisation`. `local` is φ_z. For one
    linear population, det Δ(λ) = 0 is the Euler-Lotka equation.
    """

    def __init__(self, groups: Sequence[Linearisation], local: Floats, mass_matrix: Floats) -> None:
        self.groups, self.local, self.mass_matrix = groups, local, mass_matrix
        self._masses = np.diag(mass_matrix).astype(np.complex128)

    def __call__(self, rate: complex) -> Array:
        return np.asarray(self.at(np.array([rate], complex))[0])

    @np.errstate(all="ignore")
    def at(
        self, rates: Complexes, accuracy: Accuracy = Accuracy.FULL, refinement: int = 1
    ) -> Complexes:
        """Δ at each of these. For `refinement`, see `suited_to`."""
        matrices = rates[:, None, None] * self._masses - self.local
        for group in self.groups:
            suited = {g: group.suited_to(g, refinement) for g in set(rates.real.tolist())}
            if len(kinds := set(suited.values())) == 1:
                matrices[:, group.rows] -= kinds.pop().responses(rates, accuracy)
                continue
            for kind in kinds:
                own = np.flatnonzero([suited[g] is kind for g in rates.real.tolist()])
                matrices[own[:, None], group.rows] -= kind.responses(rates[own], accuracy)
        return matrices

    @functools.cached_property
    def tail_mortality(self) -> float:
        """Minus the essential growth bound. Left of that bound, the integral in Δ diverges."""
        return min((group.tail_mortality for group in self.groups), default=np.inf)

    @functools.cached_property
    def _unit(self) -> float:
        """The slowest rate that the ages can tell from 0."""
        return float(max(1 / group.mesh.edges[-1] for group in self.groups))

    @functools.cached_property
    def _has_sharp_echoes(self) -> bool:
        return any(map(has_sharp_echoes, self.groups))

    @np.errstate(all="ignore")
    def roots(self, *, few: bool = False, near: Complexes | None = None) -> Array:
        """The leading ones, by falling real part, and then by rising frequency.

        They are those that grow and the first that does not, unless a `few` are enough. Those of
        a state `near` this one save a search, if a count shows that they lead to all that matter.
        Those are only the first and, unless a `few` are enough, the others that grow.
        """
        is_countable = not any(group.has_many_pulses for group in self.groups)
        if near is not None and self.groups and (len(near) or is_countable):
            with suppress(np.linalg.LinAlgError, NotConverged):
                return self._followed(near, few)
        for panels in _PANELS:
            try:
                first = approximate_eigenvalues(self.groups, self.local, self.mass_matrix, panels)
            except (np.linalg.LinAlgError, NotConverged):
                raise SolverError(
                    "the model cannot be linearised at this equilibrium: a rate has no finite "
                    "slope there, or a total that depends on itself is not determined."
                ) from None
            if not self.groups:
                return _ordered(first)
            found, settled = self._confirmed(first, few, last=panels == _PANELS[-1])
            roots = _with_conjugates(found)
            if settled and not self._hides_growth(roots):
                break
            if (
                is_countable
                and not settled
                and (complete := self._completed(found, few)) is not None
            ):
                return complete
        found += self._missed_real(found)
        found += self._missed_fast(found, [] if settled else list(first[first.real > 0]))
        if panels == _PANELS[-1] and self._hides_growth(_with_conjugates(found), Accuracy.FULL):
            warn(
                "a count of the eigenvalues shows that some grow, but they could not be located, "
                "so a state that is given as stable may not be. Check it with a run."
            )
        return _with_conjugates(found)

    @np.errstate(all="ignore")
    def surely_decays(self) -> bool:
        """Whether a count shows, without finding any, that all roots lie well left of the axis."""
        return bool(self.groups) and self._is_complete(np.empty(0, complex), -1e-3 * self._unit)

    @np.errstate(all="ignore")
    def root_near(self, guess: complex) -> complex | None:
        return self._polished([guess])[0]

    def _followed(self, near: Complexes, few: bool) -> Array:
        """The roots that these lead to. It fails if others lie right of the last that matters."""
        near = _ordered(near)
        least = self._line(near, few)
        guesses = [root for root in near.tolist() if root.imag >= 0 and root.real >= least]
        polished = self._polished(guesses, _FOLLOWING)
        roots = _with_conjugates([root for root in polished if root is not None])
        line, pairs = self._line(roots, few), itertools.permutations(roots.tolist(), 2)
        distinct = all(abs(a - b) > 1e-6 * (abs(a) + self._unit) for a, b in pairs)
        if not (distinct and self._is_complete(roots, line)):
            raise NotConverged("some roots may have been missed.")
        return np.asarray(roots[roots.real > line])

    def _completed(self, found: list[complex], few: bool) -> Array | None:
        """These roots, if none is missing but a real one that hides beside the essential bound."""
        roots, bound = _with_conjugates(found), -_MARGIN * self.tail_mortality
        if self._is_complete(roots, line := self._last_line(roots, few)):
            return roots
        if line == bound > -np.inf and (root := self.root_near(complex(0.999 * bound))):
            is_new = (np.abs(roots - root) > 1e-6 * abs(root)).all()
            if is_new and self._is_complete(roots := _with_conjugates([*found, root]), line):
                return roots
        return None

    def _is_complete(self, roots: Complexes, line: float) -> bool:
        """Whether there is no other root with a real part above `line`."""
        if self._others(roots, line) != 0:
            return False
        with suppress(np.linalg.LinAlgError):
            parts = self.groups, self.local, self.mass_matrix
            return not (self._has_sharp_echoes and fast_guesses(*parts, line))
        return False

    def _hides_growth(self, roots: Complexes, accuracy: Accuracy = Accuracy.ROUGH) -> bool:
        """Whether all of these die away, though a count shows that some root grows."""
        stable = (roots.real < -1e-6 * (np.abs(roots) + self._unit)).all()
        return bool(stable) and (self._others(roots, 1e-3 * self._unit, accuracy) or 0) > 0

    def _others(
        self, roots: Complexes, line: float, accuracy: Accuracy = Accuracy.ROUGH
    ) -> int | None:
        """How many more roots have a real part above `line`, if that can be told."""
        if line > -np.inf and self.tail_mortality * self.groups[0].mesh.edges[-1] > 1:
            speeds = np.abs(self.local.diagonal()[self.mass_matrix > 0])
            with suppress(np.linalg.LinAlgError, NotConverged):
                matrices = functools.partial(self.at, accuracy=accuracy)
                return roots_right_of(line, matrices, roots, speeds, self._unit)
        return None

    def _last_line(self, roots: Complexes, few: bool) -> float:
        """Just left of these roots if they are all that a search gives, or else the bound."""
        bound = -_MARGIN * self.tail_mortality
        enough = np.sum(roots.imag >= 0) >= _WANTED and roots[-1].real <= 0
        if few and np.sum(roots.real > 0) > 1:
            return self._line(roots, few)
        return (
            max(roots[-1].real - 1e-3 * (abs(roots[-1]) + self._unit), bound) if enough else bound
        )

    def _line(self, roots: Complexes, few: bool) -> float:
        """Just left of the roots that matter: the first, and unless a `few` do, all that grow."""
        bound = -_MARGIN * self.tail_mortality
        if not len(roots):
            return bound
        line = roots[0].real if few else min(0.0, roots[0].real)
        return float(max(line - 1e-3 * (abs(roots[0]) + self._unit), bound))

    def _confirmed(self, first: Array, few: bool, *, last: bool) -> tuple[list[complex], bool]:
        """The roots that the guesses lead to, and whether those that matter most were close.

        Many guesses that are not the `last` are given up as soon as one of those is not.
        """
        bound = -_MARGIN * self.tail_mortality
        first = _ordered(first[(first.imag >= 0) & (first.real > bound)])
        unit, matter = (
            self._unit,
            1 + np.flatnonzero(first.real > -1e-3 * np.abs(first)).max(initial=0),
        )
        found, polished = list[complex](), list[complex | None]()
        settled = len(first) > 0
        for k, guess in enumerate(first[: min(matter + 3 * _WANTED, _MOST_TRIED)]):
            growing = sum(1 + bool(r.imag) for r in found if r.real > 1e-3 * (abs(r) + unit))
            if k >= max(_WANTED, matter) and any(root.real <= 0 for root in found):
                break
            if settled and few and growing > 1:
                break
            if k == len(polished):
                due = min(max(_WANTED, matter) - k, 2 if few else _AT_ONCE)
                polished += self._polished(first[k : k + max(due, 1)].tolist())
            root, size = polished[k], abs(guess) + unit
            settled &= k >= matter or (root is not None and abs(root - guess) < 3e-3 * size)
            if not (settled or last or matter <= _WANTED):
                return [], False
            if root is not None:
                twins = sum(abs(root - other) < 1e-6 * size for other in found)
                if twins < max(1, np.sum(np.abs(first - root) < 1e-4 * size)):
                    found.append(root)
        return found, settled

    def _missed_real(self, found: list[complex]) -> list[complex]:
        """A growing root that the determinant's signs call for, and that no guess led to."""
        known = np.array([root.real for root in found if not root.imag])

        def sign(rate: float) -> float:
            determinant = np.linalg.slogdet(self.at(np.array([rate + 0j]), Accuracy.ROUGH)[0].real)
            return float(determinant.sign * np.sign(rate - known).prod())

        lo = 1e-5 / max(group.mesh.edges[-1] for group in self.groups)
        hi, first = 1e20 * lo, sign(lo)
        if not first * sign(hi) < 0:
            return []
        lo = np.exp(
            bisect(lambda x: sign(np.exp(x)) == first, *np.log([lo, hi]), tolerance=5e-5)[0]
        )
        root = self.root_near(complex(lo))
        return [] if root is None else [root]

    def _missed_fast(self, found: list[complex], doubts: list[complex]) -> list[complex]:
        """Roots of high frequency to the right of those found. Warns if one is out of reach."""
        growth, missed = max((root.real for root in found), default=0.0), list[complex]()
        guesses = list[complex]()
        with suppress(np.linalg.LinAlgError):
            for _ in range(_WANTED):
                guesses = fast_guesses(self.groups, self.local, self.mass_matrix, growth)
                roots = self._polished(guesses)
                if not (
                    root := next((r for r in roots if r and r.real > growth + 1e-9 * abs(r)), 0)
                ):
                    break
                growth, missed = root.real, [*missed, root]
            if guesses and growth < 0:  # only the gain on the imaginary axis bears on stability
                guesses = fast_guesses(self.groups, self.local, self.mass_matrix, 0.0)
        doubts += guesses
        if growth <= 0 and not all(g.can_resolve(rate) for rate in doubts for g in self.groups):
            warn(
                "an oscillation is too fast to be resolved over the model's ages and lags, so a "
                "state that is given as stable may not be. Check it with a run."
            )
        return missed

    def _polished(self, guesses: Sequence[complex], reach: float = 0.3) -> list[complex | None]:
        """The root near each guess, by successive linear problems, if the next level has it too.

        It may lie as far away as `reach` times the size of the guess.
        """
        least, unit = -_MARGIN * self.tail_mortality, self._unit
        waiting, roots = dict(enumerate(guesses)), dict[int, complex]()
        for level in _LEVELS:
            active, waiting, last = waiting, {}, dict.fromkeys(waiting, 0.0)
            for count in range(_MOST_STEPS):
                if not active:
                    break
                steps = self._steps(list(active.values()), level)
                for k, step in zip(list(active), steps, strict=True):
                    guess, move = guesses[k], abs(step)
                    rate = active.pop(k) + (step if guess.imag else step.real)
                    size = abs(rate) + unit
                    if not (abs(rate - guess) < reach * (abs(guess) + unit) and rate.real > least):
                        continue
                    if level is not _LEVELS[0] and not count and move < _AGREEMENT * size:
                        roots[k] = complex(rate.real, abs(rate.imag))
                    elif move < 1e-8 * size or move**3 < _AGREEMENT / 5 * size * last[k] ** 2:
                        waiting[k] = rate
                    else:
                        active[k], last[k] = rate, move
            # Rounding and error split a double root, on which the steps only close in slowly.
            waiting |= {k: r for k, r in active.items() if last[k] < 1e-3 * (abs(r) + unit)}
        return [roots.get(k) for k in range(len(guesses))]

    def _steps(self, rates: list[complex], level: tuple[Accuracy, int]) -> list[complex]:
        """From each rate, the least step at which Δ + step Δ' is singular, or NaN."""
        shifts = [1e-7j * (abs(rate) + self._unit) for rate in rates]
        pairs = np.array([(x, x + h) for x, h in zip(rates, shifts, strict=True)]).ravel()
        with suppress(np.linalg.LinAlgError, NotConverged):
            both = self.at(pairs, *level)
            try:
                ratios = np.linalg.solve(both[::2], both[1::2] - both[::2])
            except np.linalg.LinAlgError:
                if len(rates) == 1 and np.isfinite(both).all():
                    return [0j]
                raise
            largest = (max(inverses, key=abs) for inverses in np.linalg.eigvals(ratios).tolist())
            return [-h / (x or np.nan) for h, x in zip(shifts, largest, strict=True)]
        if len(rates) == 1:
            return [complex(np.nan)]
        return [step for rate in rates for step in self._steps([rate], level)]


def _with_conjugates(roots: Sequence[complex]) -> Array:
    return _ordered(np.array([*roots, *(r.conjugate() for r in roots if r.imag)], complex))


def _ordered(roots: Array) -> Array:
    """Real parts that differ by rounding only count as equal."""
    falling = sorted(roots.tolist(), key=lambda root: -root.real)
    apart = (a.real - b.real > 1e-9 * min(abs(a), abs(b)) for a, b in itertools.pairwise(falling))
    ranked = zip(itertools.accumulate(apart, initial=0), falling, strict=False)
    in_order = sorted(ranked, key=lambda x: (x[0], abs(x[1].imag), -x[1].imag))
    return np.array([root for _, root in in_order], roots.dtype)
