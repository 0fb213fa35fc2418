"""How well the data decide each unknown, and what deserves a warning."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from agepop.inference.fitting.information import Information
from agepop.inference.fitting.problem import LeastSquares
from agepop.types import Floats

_VAGUE = 1.5  # a standard error of a logarithm, at which 95% spans a factor of 400
_TIED = 0.95
_TOUCHING = 1e-5


def serial_correlation(t: Floats, residuals: Floats) -> float:
    """Return ρ = Σ rᵢ rᵢ₊₁ / Σ rᵢ² over the n successive times, or 0 unless ρ > 2 / √n."""
    products, squares, count = 0.0, 0.0, 0
    for column in residuals.T:
        seen = ~np.isnan(column)
        _, rows, repeats = np.unique(t[seen], return_inverse=True, return_counts=True)
        means = np.bincount(rows, column[seen]) / repeats
        products += float(means[1:] @ means[:-1])
        squares += float(means @ means)
        count += means.size
    if squares <= 1e-9 * np.nansum(np.square(residuals)):  # the means are the solver's error
        return 0.0
    return products / squares if products > 2 * squares / math.sqrt(count) else 0.0


class Misfit(NamedTuple):
    """What a fit leaves unexplained, on the scale at which the noise is even."""

    share: float
    """Of the series' variation about their own means: 1 - R²."""
    scatter: float
    """In units of Σ (yᵢ₊₁ - yᵢ)² / 2, which is at least about what the noise alone would leave."""
    correlation: float

    @classmethod
    def of(cls, problem: LeastSquares, z: Floats) -> Self:
        problem = problem.rough
        residuals = problem.residuals(z)
        if (cost := float(residuals @ residuals)) < 1e-9:
            return cls(0.0, 0.0, 0.0)
        sizes, units = problem.fixed_weighing
        even = problem.flat_noise.each("stabilised", problem.observed, sizes=sizes)
        table = problem.spread(even / units)
        series = [column[~np.isnan(column)] for column in table.T if np.isfinite(column).any()]
        variation = sum(y.size * y.var() for y in series) + 1e-300
        steps = sum(np.square(np.diff(y)).sum() / 2 for y in series) + 1e-300
        correlation = serial_correlation(problem.t, problem.spread(residuals))
        return cls(cost / float(variation), cost / float(steps), correlation)

    @property
    def is_doubtful(self) -> bool:
        return self.share > 0.5 or self.correlation > 0.75

    @property
    def is_plain(self) -> bool:
        """Whether the model plainly misses the course of the data."""
        if self.share > 0.5:
            return self.correlation > 0 or self.scatter > 4
        return self.share > 1e-3 and self.correlation > 0.8


class Diagnosis:
    """What the `information` at the estimate `z` says of each unknown, and of the search."""

    def __init__(self, problem: LeastSquares, z: Floats) -> None:
        self._problem, self._z = problem, z
        self._names = np.array([unknown.name for unknown in problem.unknowns])
        self.information = known = Information(problem, z)
        self._cost = problem.cost_of(known.fitted)
        self._variance, self._inverse = known.variance, known.inverse
        self._insensitive, self._unidentified = known.insensitive, known.unidentified
        self._bounds = {i: end for i in range(z.size) if (end := self._bound_met(i)) is not None}
        self.at_bound = np.isin(np.arange(z.size), list(self._bounds))
        self.converged = self._is_stationary()

    @property
    def covariance(self) -> Floats:
        """Of the coordinates, with none along the directions that the data leave open."""
        return self._variance * self._inverse

    @property
    def errors(self) -> Floats:
        """The coordinates' standard errors: infinite for those that the data do not decide."""
        return np.where(self._unidentified, np.inf, np.sqrt(np.diag(self.covariance)))

    @property
    def correlations(self) -> Floats:
        sizes = np.where(self._unidentified, np.nan, np.sqrt(np.diag(self._inverse)))
        return np.asarray(np.clip(self._inverse / np.outer(sizes, sizes), -1, 1))

    @property
    def is_flat(self) -> bool:
        """Whether the data say next to nothing of some unknown here, as on a plateau."""
        logarithmic = [unknown.logarithmic for unknown in self._problem.unknowns]
        return bool((self._unidentified | (logarithmic & (self.errors > _VAGUE))).any())

    def _is_stationary(self) -> bool:
        """Whether a Gauss-Newton step would gain next to nothing beside the noise."""
        free = ~(self.at_bound | self._unidentified)
        slopes, residuals = self.information.sensitivities[:, free], self.information.scores
        gain = np.square(slopes @ np.linalg.lstsq(slopes, residuals, rcond=None)[0]).sum()
        return bool(
            gain <= 0.01 * self._variance + residuals.size * (100 * self._problem.rtol) ** 2
        )

    def warnings(self, ends: Iterable[tuple[float, Floats]]) -> Iterator[str]:
        """`ends` are the costs and the points at which the searches ended."""
        if not self.converged:
            yield (
                "The search did not converge, so a better fit may lie near this one. Fit the "
                "fitted model again, or give bounds that keep to where the model can be solved."
            )
        elif Misfit.of(self._problem, self._z).is_plain:
            yield (
                "The fitted model misses the course of the data, so the estimates and their "
                "intervals are not to be trusted. Look at the figure; then try other first "
                "guesses, estimate more, or change the model."
            )
        yield from itertools.islice(self._rival_warnings(ends), 1)
        yield from self._bound_warnings()
        yield from self._identifiability_warnings()
        yield from self._noise_warnings()

    def _noise_warnings(self) -> Iterator[str]:
        problem, known = self._problem, self.information
        groups = problem.flat_noise.split(problem.observed, known.fitted)
        for g, (kind, observed, fitted) in enumerate(groups):
            dof, of = known.remaining[g], f" of {problem.series[g]}" * (len(known.sizes) > 1)
            if kind.size_name and of and dof < 1:
                yield (
                    f"The parameters can fit nearly every observation{of}, which leaves too few "
                    "to tell the size of its noise, and so its weight. Give all series one noise, "
                    "or estimate less."
                )
            elif not kind.size_name:
                deviance = np.square(kind.residuals(observed, fitted, 1)).sum()
                if special.chdtrc(max(dof, 1), deviance) < 1e-4:
                    yield (
                        f"The deviance{of} is {deviance / max(dof, 1):.3g} times what Poisson "
                        "noise gives, so the standard errors and intervals are too narrow. Try "
                        'the noise "negative-binomial".'
                    )

    def _rival_warnings(self, ends: Iterable[tuple[float, Floats]]) -> Iterator[str]:
        """Of fits that a likelihood ratio test accepts, far outside the estimates' intervals."""
        for cost, z in () if self.is_flat else ends:
            far = np.abs(z - self._z) > np.maximum(4 * self.errors, 0.01)
            if far.any() and cost < self._cost + 3.84 * self._variance + 1e-9:
                pairs = zip(self._problem.unknowns, z, far, strict=True)
                values = _joined(f"{u.name} = {u.value(x):.4g}" for u, x, moved in pairs if moved)
                yield (
                    f"Another fit is about as good, with {values}, and the intervals leave it out. "
                    "Give bounds that choose between them."
                )

    def _bound_met(self, i: int) -> float | None:
        """A logarithm never reaches 0, but may have fallen so far that further is no worse."""
        unknown, z = self._problem.unknowns[i], self._z
        for end in (unknown.low, unknown.high):
            if abs(z[i] - unknown.coordinate(end)) < _TOUCHING and not self._insensitive[i]:
                return end
        if unknown.logarithmic and unknown.low == 0 and z[i] < -2:
            further = z - 5 * np.eye(z.size)[i]
            if self._problem.cost(further) <= self._cost * (1 + 1e-7):
                return 0.0
        return None

    def _bound_warnings(self) -> Iterator[str]:
        for i, end in self._bounds.items():
            remedy = "a negative lower bound" if end == 0 == self._problem.unknowns[i].low else ""
            yield (
                f"{self._names[i]} rests on its bound, {end:g}, where a standard error means "
                f"little. Hold it there, or give it {remedy or 'a wider one'}."
            )

    def _identifiability_warnings(self) -> Iterator[str]:
        free = ~self.at_bound
        if names := _joined(self._names[self._insensitive & free]):
            yield (
                f"The data cannot identify {names}, which the observed series do not depend on "
                "here. Estimate fewer parameters, or observe another series."
            )
        remedy = "Hold one at a known value, or observe another series."
        if names := _joined(self._names[self._unidentified & ~self._insensitive & free]):
            yield f"The data cannot tell {names} apart: other values fit as well. {remedy}"
        logarithmic = np.array([unknown.logarithmic for unknown in self._problem.unknowns])
        vague = free & logarithmic & ~self._unidentified & (self.errors > _VAGUE)
        ties = (np.abs(self.correlations) > _TIED) & ~np.eye(vague.size, dtype=bool)
        tied = (vague & ties.any(axis=0)) | ties[vague].any(axis=0)
        if names := _joined(self._names[tied]):
            yield f"The data can hardly tell {names} apart. {remedy}"
        if names := _joined(self._names[vague & ~tied]):
            yield f"The data say little about {names}. Profile intervals will show how little."


def _joined(names: Iterable[str]) -> str:
    return " and ".join(", ".join(names).rsplit(", ", 1))
