"""The characteristic matrix K(z) of a life cycle at complex z, in several approximations.

Each cell is a Laplace transform, ∫ l(a) m(a) exp(-z (a + lag)) da. Left of where that integral
converges it is continued by the AAA rational approximation. A variable's is m / (z + loss).
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agepop.analysis.demography.life_cycle import LifeCycle
from agepop.analysis.demography.schedule import Offspring, Schedule
from agepop.importing import IMPORT_LOCK
from agepop.types import Complexes, Floats, Integers

_MOST_PIECES = 4000
_PHASE = 12
"""How much the frequency times a panel's width may be."""

Rational = Callable[[Complexes], tuple[Complexes, Complexes]]
"""Gives a function's values and slopes."""


class _Sum(NamedTuple):
    """A column of K as Σ exp(log_size - z delay) shares, with the shares by delay and row."""

    column: int
    delay: Floats
    log_size: Floats
    shares: Floats


class _Tail(NamedTuple):
    """A term of one cell: exp(-z shift) times a rational function."""

    row: int
    column: int
    shift: float
    rational: Rational


@dataclass(frozen=True, eq=False)
class Transform:
    size: int
    sums: Sequence[_Sum]
    tails: Sequence[_Tail]

    @property
    def longest(self) -> float:
        """The greatest delay among the sums."""
        return max((float(s.delay.max(initial=0)) for s in self.sums), default=0.0)

    def __call__(self, z: Complexes) -> tuple[Complexes, Complexes]:
        """K and K', by z, row and column.

        With t = tan(φ / 2), exp(-i φ) = (1 - t² - 2 i t) / (1 + t²). NumPy has vector code for
        the real tangent, which makes that several times faster than its complex exponential.
        """
        values, slopes = self._of_tails(z)
        for column, delay, log_size, shares in self.sums:
            t = np.tan(np.outer(z.imag / 2, delay))
            sizes = np.exp(log_size - np.outer(z.real, delay)) / (1 + t * t)
            cosines, half_sines = sizes * (1 - t * t), sizes * t
            for total, weights in ((values, shares), (slopes, -shares * delay[:, None])):
                total[:, :, column] += cosines @ weights - 2j * (half_sines @ weights)
        return values, slopes

    def along(self, real: float, step: float, count: int) -> Complexes:
        """K at real + i k step, for k below the count.

        With k = k₁ n + k₂, the exponentials are products of two tables of n = √count powers.
        """
        n = math.isqrt(count) + 1
        values = self._of_tails(real + 1j * step * np.arange(count))[0]
        for column, delay, log_size, shares in self.sums:
            fine, coarse = (
                np.vander(np.exp(-1j * k * step * delay), n, increasing=True).T for k in (1, n)
            )
            coarse *= np.exp(log_size - real * delay)
            for row in np.flatnonzero(shares.any(axis=0)):
                values[:, row, column] += (coarse * shares[:, row] @ fine.T).ravel()[:count]
        return values

    def _of_tails(self, z: Complexes) -> tuple[Complexes, Complexes]:
        values, slopes = np.zeros((2, len(z), self.size, self.size), complex)
        for row, column, shift, rational in self.tails:
            value, slope = np.exp(-z * shift) * rational(z)
            values[:, row, column] += value
            slopes[:, row, column] += slope - shift * value
        return values, slopes


class Columns:
    """The entries that renew a life cycle. K is scaled by w, so that its rows add up to 1 at r."""

    def __init__(self, cycle: LifeCycle) -> None:
        entries = np.flatnonzero(cycle.renewing)
        self.r, self.size = cycle.r, len(entries)
        self.aged: list[tuple[int, Schedule, Integers]] = []
        """For each column that has ages: its schedule, and the row of each part."""
        self.poles: list[float] = []
        self._variables: list[_Tail] = []
        for column, entry in enumerate(entries):
            stage = cycle.homes[entry]
            rows = np.searchsorted(entries, stage.targets).clip(0, self.size - 1)
            factors = cycle.renewing[stage.targets] * cycle.w[entry] / cycle.w[entries][rows]
            schedule = cycle.schedules(0)[entry].weighted(factors)
            if stage.has_ages:
                self.aged.append((column, schedule, rows))
                continue
            self.poles.append(pole := -stage.final_loss)
            for row, lag, rate in zip(rows, stage.lags, schedule.fertility[:, 0, 0], strict=True):
                self._variables.append(_Tail(row, column, lag, _simple_pole(rate, pole)))

    def summed(self, neglected: float, frequency: float, real: float | None = None) -> Transform:
        """By quadrature, which holds only where the integrals converge fast enough."""
        sums = []
        for column, schedule, rows in self.aged:
            share = neglected if schedule.max_age == np.inf or real is not None else 0
            end = schedule.last_parent(share, self.r if real is None else real)
            if end == schedule.edges[-1] < schedule.max_age:  # two cuts must differ
                end *= 1 + 4 / np.log10(neglected)
            sums.append(self._sum(column, _resolved(schedule, end, frequency), rows))
        return Transform(self.size, sums, self._variables)

    def continued(self, line: float, frequency: float) -> Transform:
        """With the ages past the last jump as rational functions, fitted where Re z = `line`.

        That is exact for sums of powers times exponentials, also where the integral diverges.
        """
        sums, tails = [], [*self._variables]
        points = line + 1j * frequency * np.linspace(0.01, 1, 60) ** 2
        for column, schedule, rows in self.aged:
            start = schedule.last_jump if _has_smooth_tail(schedule) else schedule.edges[-1]
            # However little the tail counts on this line, further left it may count for most.
            end = schedule.last_parent(1e-17, line, schedule.last_jump)
            every = _resolved(schedule, end if schedule.max_age == np.inf else start, frequency)
            sums.append(self._sum(column, every.where(every.age <= start), rows))
            for row, lag in dict.fromkeys(zip(rows, schedule.lags, strict=True)):
                tail = every.where(
                    (every.age > start) & (every.lag == lag) & (rows[every.part] == row)
                )
                values = np.exp(tail.log_number - np.outer(points, tail.age - start)).sum(axis=1)
                if values.any():
                    tails.append(_Tail(row, column, start + lag, _fitted(points, values)))
        return Transform(self.size, sums, tails)

    @property
    def has_smooth_tails(self) -> bool:
        return any(_has_smooth_tail(schedule) for _, schedule, _ in self.aged)

    def span(self, real: float, neglected: float) -> float:
        """The delay beyond which flows count for nothing where Re z = `real`; or infinity."""
        spans = [0.0, *(tail.shift for tail in self._variables)]
        for _, schedule, _ in self.aged:
            end = schedule.last_parent(neglected, real)
            mesh, flows = schedule.mesh, schedule.maternity(real)[0].sum(axis=0)
            error = mesh.interpolant(flows).errors() @ mesh.widths
            resolved = error <= neglected * schedule.offspring.discounted(real).sum() < np.inf
            converges = resolved and (schedule.max_age < np.inf or end < 0.75 * schedule.edges[-1])
            spans.append(end + schedule.lags.max() if converges else np.inf)
        return max(spans)

    def bounds(self, real: float) -> tuple[Floats, Floats]:
        """P and V such that |K(real + i ω)| ≤ P + V / ω, by integration by parts.

        P is the mass of the litters, and V the total variation of the discounted flows.
        """
        masses, variation = np.zeros((2, self.size, self.size))
        for column, schedule, rows in self.aged:
            flows, litters = schedule.maternity(real)
            steps = np.diff(flows.reshape(len(rows), -1), prepend=0, append=0)
            np.add.at(masses[:, column], rows, litters.sum(axis=1))
            np.add.at(variation[:, column], rows, 1.05 * np.abs(steps).sum(axis=1))
        for row, column, lag, rational in self._variables:
            value, slope = rational(np.array([real + 1j]))
            variation[row, column] += np.exp(-real * lag) * abs(np.nan_to_num(value**2 / slope)[0])
        return masses, variation

    def _sum(self, column: int, offspring: Offspring, rows: Integers) -> _Sum:
        delay, places = np.unique(offspring.delay, return_inverse=True)
        log_size, shares = np.full(len(delay), -np.inf), np.zeros((len(delay), self.size))
        np.maximum.at(log_size, places, offspring.log_number)
        cells = places, rows[offspring.part]
        np.add.at(shares, cells, np.exp(offspring.log_number - log_size[places]))
        return _Sum(column, delay, log_size, shares)


def _resolved(schedule: Schedule, end: float, frequency: float) -> Offspring:
    """The offspring of parents up to an age, on panels that resolve this frequency."""
    if end == 0 or not schedule.fertility.any():
        return schedule.offspring.where(schedule.offspring.age <= end)
    pieces = min(int(end * frequency / _PHASE) + 2, _MOST_PIECES)
    return schedule.cut_at(np.linspace(0, end, pieces), end).offspring


def _has_smooth_tail(schedule: Schedule) -> bool:
    endless_litters = (schedule.litter_ages > 1.001 * schedule.last_jump).any()
    late = schedule.fertility[:, schedule.edges[:-1] >= 2 * schedule.last_jump]
    return bool(schedule.max_age == np.inf and late.any() and not endless_litters)


def _simple_pole(residue: float, pole: float) -> Rational:
    return lambda z: (residue / (z - pole), -residue / (z - pole) ** 2)


def _fitted(points: Complexes, values: Complexes) -> Rational:
    """A real rational function through these values, in barycentric form."""
    with IMPORT_LOCK:
        from scipy.interpolate import AAA

    # A poor fit confirms no root.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        both = np.append(points, points.conj()), np.append(values, values.conj())
        fit = AAA(*both, rtol=1e-13, max_terms=30, clean_up=False)

    def rational(z: Complexes) -> tuple[Complexes, Complexes]:
        gaps, value = z[:, None] - fit.support_points, fit(z)
        quotients = (value[:, None] - fit.support_values) / gaps**2 @ fit.weights
        return value, quotients / (1 / gaps @ fit.weights)

    return rational
