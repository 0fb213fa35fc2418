"""The complex roots of det(I - K(z)) = 0, which for one entry is the Euler-Lotka equation.

They are sought by Newton's method, and then counted by the argument principle: as ω rises from 0
to infinity, the argument of det(I - K(σ + i ω)) falls by π for each root right of σ, and rises by
π for each pole.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from agepop.analysis.demography.life_cycle import LifeCycle, spectral_radius
from agepop.analysis.demography.transform import Columns, Transform
from agepop.numerics.roots import bisect
from agepop.types import Complexes

_KEPT = 5  # with their conjugates, beside r
_CYCLES = 10  # per generation: the first guesses go up to this frequency
_AGREED = 1e-8
_MOST_SEARCHES = 8
_PHASES = {_KEPT: 400.0, 1: 12_000.0}
"""To count so many roots, the frequency may go up to this over the longest delay."""
_NEGLECTED = 1e-6


class Roots(NamedTuple):
    leading: Complexes
    """r, and then up to five more and their conjugates, by falling real part."""
    complete_to: float
    """No root to the right of this is missing among them."""
    second_in_doubt: bool = False
    """The integrals converge at the second root, and yet one may be missing before it."""


@np.errstate(all="ignore")
def lotka_roots(cycle: LifeCycle) -> Roots:
    """Those on which two different approximations of K agree."""
    if math.isnan(r := cycle.r):
        return Roots(np.empty(0, complex), math.nan)
    if any(cycle.schedules(0)[k].elapsed is not None for k in np.flatnonzero(cycle.renewing)):
        return Roots(np.array([r], complex), r)
    kernel, aged = cycle.kernel(r), np.array([stage.has_ages for stage in cycle.homes])
    with_ages = cycle.product(kernel.matrix(r, kernel.delay * aged[kernel.origin]))
    generation = cycle.stable_generation * (with_ages / cycle.total_value or 1)
    search = _Search(Columns(cycle), 1 / generation)  # a slow variable sets no frequency
    search.from_guesses()
    complete_to = search.counted()
    both = [[z, z.conjugate()] if z.imag else [z] for z in search.others[:_KEPT]]
    leading = np.array([r, *(z for pair in both for z in pair)], complex)
    unlisted = search.others[_KEPT:].real.max(initial=-np.inf)
    return Roots(leading, min(max(complete_to, unlisted), r), search.is_in_doubt(complete_to))


class _Search:
    """`others` are the roots besides r that have been confirmed, in the upper half plane."""

    def __init__(self, columns: Columns, scale: float) -> None:
        self._columns, self._r, self._scale = columns, columns.r, scale
        self.others = np.empty(0, complex)

    def from_guesses(self) -> None:
        """Roots lie about 2π over the greatest age of parents apart, in chains."""
        columns, r, scale = self._columns, self._r, self._scale
        fastest = 2 * np.pi * _CYCLES * scale
        wait = min((s.offspring.delay.min(initial=np.inf) for _, s, _ in columns.aged), default=0)
        if wait * scale > 0.02:  # a short wait for maturity sets the frequencies too
            fastest = max(fastest, min(2 * np.pi * (_KEPT + 1) / wait, 6 * fastest))
        pairs = [self._summed(fastest)]
        if columns.has_smooth_tails:
            slow = 2 * np.pi * _CYCLES * scale
            pairs.insert(0, (columns.continued(r, slow), columns.continued(r + scale / 3, slow)))
        count = int(np.clip(fastest * pairs[-1][0].longest / 7.5, 30, 100))
        guesses = np.append(
            r - scale * np.array([[0.1], [2]]) + 1j * np.linspace(0, fastest, count),
            [
                *r - scale * np.arange(2, 20, 2),
                *(pole + (r - pole) * x for pole in columns.poles for x in (-1, -0.03, 0.03)),
            ],
        )
        found = np.append(self._chains(pairs[0][0], guesses, fastest), self._on_lattice())
        for pair in pairs:
            self._confirm(found, *pair)

    def counted(self) -> float:
        """A line to the right of which all roots are known. Those that a count shows are added."""
        complete_to = self._r
        if len(self.others) and not self._is_left(self.others[0], self._r):
            return complete_to
        for place, phase in _PHASES.items():
            for _ in range(_MOST_SEARCHES):
                line, known = self._line(place, phase), self.others[:place]
                count = self._scan(line, phase)
                if np.array_equal(known, self.others[:place]):
                    break
            if count and self._has(count, line):
                complete_to = min(complete_to, line)
            if len(self.others) and not self.is_in_doubt(complete_to):
                return complete_to
            if not len(self.others) and complete_to < self._r:
                return complete_to
        self._scan(self._line(1, math.inf), _PHASES[1] / 4)
        return complete_to

    def is_in_doubt(self, complete_to: float) -> bool:
        if not len(self.others) or not self._is_left(self.others[0], complete_to):
            return False
        return self._columns.span(self.others[0].real, _NEGLECTED) < np.inf

    def _is_left(self, root: complex, line: float) -> bool:
        return root.real < line - 100 * _AGREED * self._scale

    def _line(self, place: int, phase: float) -> float:
        """Just left of the root in this place after r, or as near to that as a count can go."""

        def serves(real: float) -> bool:
            span = self._columns.span(real, _NEGLECTED)
            return span < np.inf and not self._last_frequency(real) * span > phase

        real = np.append(self._r, self.others.real)
        last = real[min(place, len(real) - 1)]
        room = self._scale * (0.1 if len(real) > place else 3)
        following = real[real < last - 1e-6 * self._scale].max(initial=-np.inf)
        if serves(line := max(last - room, (last + following) / 2)):
            return float(line)
        return bisect(serves, self._r, line, tolerance=(self._r - line) / 50)[0]

    def _last_frequency(self, real: float) -> float:
        """A frequency beyond which ρ(K) < 1 on this line and right of it, so that no root is."""
        masses, variation = self._columns.bounds(real)
        if not np.isfinite(masses + variation).all() or spectral_radius(masses) >= 1:
            return math.inf
        return spectral_radius(np.linalg.solve(np.eye(len(masses)) - masses, variation))

    def _scan(self, real: float, phase: float) -> int:
        """The number of roots right of a line, or 0 if it cannot be told. It also adds roots.

        Newton's method starts from where an eigenvalue of K passes the real axis near or beyond 1.
        """
        span = self._columns.span(real, _NEGLECTED) or 0.01 / self._scale
        if real >= self._r or span == np.inf:
            return 0
        wanted = max(1.05 * self._last_frequency(real), 1 / span)
        last, step = min(wanted, 1.05 * phase / span), 0.8 / span
        transform = self._columns.summed(_NEGLECTED, last, real)
        omega = step * np.arange(math.ceil(last / step) + 1)
        values = _eigenvalues(transform.along(real, step, len(omega)))
        more = np.geomspace(min(self._r - real, step) / 100, 4 * step, 24)
        for _ in range(40):
            added = _eigenvalues(transform(real + 1j * more)[0])
            omega, order = np.unique(np.append(omega, more), return_index=True)
            values = np.concatenate([values, added])[order]
            angles = np.unwrap(np.angle(1 - values).sum(axis=1))
            if not 0 < len(more := (omega[1:] + omega[:-1])[np.abs(np.diff(angles)) > 1] / 2) < 500:
                break
        size = np.abs(values).max(axis=1)
        turn = np.where(np.abs(values) > 0.9, np.abs(np.angle(values)), np.inf).min(axis=1)
        dips = np.flatnonzero((turn < 1) & (turn <= np.roll(turn, 1)) & (turn <= np.roll(turn, -1)))
        seeds = real + 1j * omega[dips[np.argsort(-size[dips])[: 6 * _KEPT]]]
        count = (angles[0] - angles[-1] + np.angle(1 - values[-1]).sum()) / np.pi
        count = round(count) + sum(pole > real for pole in self._columns.poles)
        if wanted > last or not self._has(count, real):
            seeds = np.append(seeds, np.linspace(real, self._r, 12)[:-1])
            found = self._solve(transform, seeds.astype(complex), 30)
            found = found[
                (found.real > real - 0.1 * self._scale) & (np.abs(found.imag) < 1.2 * last)
            ]
            self._confirm(found, *self._summed(np.abs(found.imag).max(initial=self._scale)))
        return count if wanted <= last else 0

    def _has(self, count: int, real: float) -> bool:
        """Whether so many are known right of a line, each as often as K has the eigenvalue 1."""
        roots = self.others[self.others.real > real - 1e-5 * self._scale]
        times = np.where(roots.imag, 2, 1)
        if self._columns.size > 2 and len(roots) and 1 + times.sum() < count:
            matrices = self._summed(roots.imag.max())[0](roots)[0]
            times *= (np.abs(np.linalg.eigvals(matrices) - 1) < 1e-5).sum(axis=1).clip(1)
        return bool(1 + times.sum() >= count)

    def _summed(self, frequency: float) -> tuple[Transform, Transform]:
        return self._columns.summed(1e-30, frequency), self._columns.summed(1e-40, 1.5 * frequency)

    def _chains(self, transform: Transform, guesses: Complexes, fastest: float) -> Complexes:
        """Look beside the leading roots until they stay the leading ones."""
        link = 2j * np.pi / max(transform.longest, 1 / self._scale)
        found = leading = np.empty(0, complex)
        for _ in range(_MOST_SEARCHES):
            found = np.append(found, self._solve(transform, guesses, 30))
            found = self._distinct(found[np.abs(found.imag) <= 1.2 * fastest])
            best = found[np.argsort(-found.real, kind="stable")[: _KEPT + 2]]
            if not len(new := np.setdiff1d(best, leading)):
                break
            leading, guesses = best, (new[:, None] + link * np.array([-2, -1, 1, 2])).ravel()
        return found

    def _on_lattice(self) -> Complexes:
        """Where all flows come at multiples of one interval, r repeats along the imaginary axis."""
        schedules = [schedule for _, schedule, _ in self._columns.aged]
        if self._columns.poles or any(s.fertility.any() for s in schedules):
            return np.empty(0, complex)
        delays = np.unique(np.concatenate([s.offspring.delay for s in schedules]))
        delays = delays[delays > 0][:200]
        ratios = (Fraction(x).limit_denominator(1000) for x in delays / delays[0])
        frequency = 2 * np.pi * min(math.lcm(*(x.denominator for x in ratios)), 10**6) / delays[0]
        return np.asarray(self._r + 1j * frequency * np.arange(1, _KEPT + 1))

    def _confirm(self, guesses: Complexes, one: Transform, other: Transform) -> None:
        r, scale = self._r, self._scale
        first = self._solve(one, guesses, 6)
        agreed = first[np.abs(first - self._solve(other, first, 2)) < _AGREED * scale]
        roots = self._distinct(np.append(self.others, agreed[np.abs(agreed - r) > 1e-6 * scale]))
        self.others = roots[np.lexsort((roots.imag, np.round((r - roots.real) / scale, 7)))]

    def _distinct(self, roots: Complexes) -> Complexes:
        within, height = 1e-6 * self._scale, np.abs(roots.imag)
        upper = roots.real + 1j * np.where(height > within, height, 0)
        return np.asarray(upper[~np.tril(np.abs(upper[:, None] - upper) < within, -1).any(axis=1)])

    def _solve(self, transform: Transform, guesses: Complexes, steps: int) -> Complexes:
        """The root that each guess leads to, or NaN."""
        z, moving = guesses.astype(complex), np.isfinite(guesses)
        for _ in range(steps):
            if moving.any():
                step = _newton_step(*transform(z[moving]))
                z[moving] -= step / np.maximum(1, np.abs(step) / (3 * self._scale))
                moving[moving] = np.abs(step) > 0.1 * _AGREED * self._scale
        return np.where(moving, np.nan, z)


def _eigenvalues(matrices: Complexes) -> Complexes:
    matrices = np.nan_to_num(matrices)
    return (
        matrices[:, 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices).astype(complex)
    )


def _newton_step(matrices: Complexes, slopes: Complexes) -> Complexes:
    """For log μ = 0, which is nearly straight, where μ is the eigenvalue of K nearest to 1."""
    if matrices.shape[-1] == 1:
        return np.ravel(np.log(matrices) * matrices / slopes)
    sound = np.isfinite(matrices + slopes).all(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eig(np.where(sound, matrices, 0))
    changes = np.einsum("zii->zi", np.linalg.pinv(vectors) @ slopes @ vectors)
    nearest = np.abs(np.log(values)).argmin(axis=1)[:, None]
    return np.take_along_axis(np.log(values) * values / changes, nearest, axis=1)[:, 0]
