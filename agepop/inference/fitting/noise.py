"""How observations y scatter about the model's values m.

At a given size of the noise, each likelihood is a sum of squares.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import optimize, special

from agepop.errors import ModelError
from agepop.expression import suggest
from agepop.inference.observations import Observations
from agepop.types import Floats, Integers

Size = float | Floats

_LEAST = 1e-200  # stands for a model's 0, so that a search sees a poor fit and not a failure
_FINEST = 1e-6  # the least σ that is weighed against other noises, in units of the series
_ENDLESS = 1e100  # stands for an infinite dispersion
_STIRLING = 1e3  # from here on, two terms of the series beat a difference of gamma functions
_DISPERSIONS = 1e-4, 1e6  # the least that is tried, and the most for each head counted
_GRID = 28


class Noise:
    """y ~ N(m, σ²), whose size is σ. The other kinds are variations on it."""

    name = "normal"
    misfit = "sum of squares"
    residual = "observed − fitted"
    size_name = "sigma"
    """Empty if there is no size to estimate."""
    rough_size = 1.0
    """Serves until there is a fit to estimate it from."""
    least = -math.inf
    """A fitted value must be above this to give a positive observation."""

    def check(self, seen: Observations, column: str) -> None:
        """Refuse observations that this noise cannot give."""

    def stabilised(self, values: Floats, size: Size) -> Floats:
        """The variance-stabilising transformation, such as m, ln m or 2 √m."""
        return values

    def slopes(self, values: Floats, size: Size) -> Floats:
        """The derivative of `stabilised`."""
        return np.ones_like(values)

    def unit(self, observed: Floats) -> float:
        """Return about what doubling a typical value comes to on that scale."""
        return float(np.abs(self.stabilised(observed, self.rough_size)).mean()) or 1.0

    def residuals(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        return self.stabilised(observed, size) - self.stabilised(fitted, size)

    def residual_slopes(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        """∂r/∂m."""
        return -self.slopes(fitted, size)

    def pearson(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        """The residuals that `slopes` turn into the gradient."""
        return self.residuals(observed, fitted, size)

    def deviation(self, observed: Floats, size: float) -> float:
        """The standard deviation of the residuals, which is kept above the solver's error."""
        return max(size, _FINEST * self.unit(observed))

    def excess(self, observed: Floats, size: float) -> float:
        """-2 ln L less Σ (r / deviation)², and less a constant that leaves it positive."""
        ratio = self.deviation(observed, size) / self.deviation(observed, 0)
        return 2 * observed.size * math.log(ratio)

    def best_size(self, observed: Floats, fitted: Floats, leverages: Floats) -> float:
        """Maximise ln L + ½ Σ h ln Var y, which gives back the degrees of freedom of a fit.

        With leverages h of 0 that is maximum likelihood. Here σ² = Σ r² / (n - Σ h).
        """
        squares = np.square(self.residuals(observed, fitted, 1)).sum()
        return math.sqrt(squares / (observed.size - leverages.sum()))

    def log_density(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        scaled = self.residuals(observed, fitted, size) / size
        return np.asarray(-np.log(size * math.sqrt(2 * math.pi)) - scaled**2 / 2)

    def score(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        """∂ `log_density` / ∂m."""
        return self.pearson(observed, fitted, size) * self.slopes(fitted, size) / size**2

    def size_score(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        """∂ `log_density` / ∂ ln size."""
        return (self.residuals(observed, fitted, size) / size) ** 2 - 1

    def draw(self, fitted: Floats, size: Size, random: np.random.Generator) -> Floats:
        return np.asarray(random.normal(fitted, size))


class LogNormal(Noise):
    """ln y ~ N(ln m, σ²). So r = ln(y / m), and ln L is the normal one less Σ ln y."""

    name = "lognormal"
    misfit = "sum of squares of logarithms"
    residual = "ln(observed / fitted)"
    least = _LEAST

    def check(self, seen: Observations, column: str) -> None:
        for row in np.flatnonzero(seen[column] <= 0):
            count = seen[column][row]
            others = '"negative-binomial", "poisson" or "normal"' if count == 0 else '"normal"'
            raise seen.fault(
                f"the count is {'zero' if count == 0 else 'negative'} ({count:g}), which "
                f"log-normal noise cannot give. Choose the noise {others}, or leave the cell "
                "empty if nothing was counted.",
                row=int(row),
                column=column,
            )

    def stabilised(self, values: Floats, size: Size) -> Floats:
        return np.log(np.maximum(values, _LEAST))

    def slopes(self, values: Floats, size: Size) -> Floats:
        return (values > _LEAST) / np.maximum(values, _LEAST)

    def unit(self, observed: Floats) -> float:
        return 1.0

    def log_density(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        return super().log_density(observed, fitted, size) - np.log(observed)

    def draw(self, fitted: Floats, size: Size, random: np.random.Generator) -> Floats:
        return np.asarray(random.lognormal(self.stabilised(fitted, size), size))


class NegativeBinomial(Noise):
    """y has the mean m and the variance m + m² / k. Its size is the dispersion k.

    The deviance residuals are r = sign(y - m) √(2 y ln(y / m) - 2 (y + k) ln((y + k) / (m + k))).
    Every formula here keeps its digits as k → ∞, which is Poisson's law.
    """

    name = "negative-binomial"
    misfit = "deviance"
    residual = "deviance residual"
    size_name = "dispersion"
    rough_size = 10.0
    least = _LEAST

    def check(self, seen: Observations, column: str) -> None:
        for row in np.flatnonzero((seen[column] < 0) | (seen[column] % 1 > 0)):
            raise seen.fault(
                f"{self.name.capitalize()} noise gives whole numbers from 0 up, not "
                f"{seen[column][row]:.10g}. Give the counts as they were made, or choose the "
                'noise "lognormal" or "normal".',
                row=int(row),
                column=column,
            )

    def _k(self, size: Size) -> Size:
        return np.minimum(size, _ENDLESS)

    def stabilised(self, values: Floats, size: Size) -> Floats:
        k = self._k(size)
        return np.asarray(2 * np.sqrt(k) * np.arcsinh(np.sqrt(np.maximum(values, 0) / k)))

    def slopes(self, values: Floats, size: Size) -> Floats:
        mean = np.maximum(values, _LEAST)
        return (values > _LEAST) / np.sqrt(mean * (1 + mean / self._k(size)))

    def residuals(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        mean, k = np.maximum(fitted, _LEAST), self._k(size)
        half = observed * _log_ratio(np.maximum(observed, _LEAST), mean, 0)
        half -= (observed + k) * _log_ratio(observed, mean, k)
        return np.asarray(np.sign(observed - mean) * np.sqrt(2 * np.maximum(half, 0)))

    def residual_slopes(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        """From r ∂r/∂m = -(y - m) / Var y: the ratio of Pearson's residual to r tends to 1."""
        slopes, residuals = self.slopes(fitted, size), self.residuals(observed, fitted, size)
        apart = (np.abs(observed - fitted) > 1e-6 * observed) & (residuals != 0)
        pearson = (observed - fitted) * slopes
        return -slopes * np.divide(pearson, residuals, out=np.ones_like(slopes), where=apart)

    def pearson(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        mean = np.maximum(fitted, 2 * _LEAST)
        return (observed - mean) * self.slopes(mean, size)

    def deviation(self, observed: Floats, size: float) -> float:
        return 1.0

    def excess(self, observed: Floats, size: float) -> float:
        """Twice what the best conceivable ln L loses to that under Poisson's law."""
        k = self._k(size)
        lost = (observed + k) * np.log1p(observed / k) - observed - _log_rising(observed, k)
        return max(2 * float(lost.sum()), 0)

    def best_size(self, observed: Floats, fitted: Floats, leverages: Floats) -> float:
        """Infinite if no k does better than Poisson's law. A grid finds the highest peak."""
        if not (observed.any() and np.isfinite(fitted).all()):
            return math.inf
        mean, (least, most) = np.maximum(fitted, _LEAST), _DISPERSIONS

        def slope(x: float) -> float:
            k = math.exp(x)
            return float(
                self.size_score(observed, mean, k).sum() - leverages @ (mean / (k + mean)) / 2
            )

        grid = np.linspace(math.log(least), math.log(most * observed.max()), _GRID)
        k = np.exp(grid)[:, None]
        heights = _log_rising(observed, k) - (observed + k - leverages / 2) * np.log1p(mean / k)
        top = int(heights.sum(axis=1).argmax())
        left, right = grid[max(top - 1, 0)], grid[min(top + 1, _GRID - 1)]
        if slope(left) > 0 > slope(right):
            return math.exp(optimize.brentq(slope, left, right, xtol=1e-9))
        return least if top == 0 else math.inf if slope(grid[-1]) >= 0 else math.exp(grid[top])

    def size_interval(self, observed: Floats, fitted: Floats, drop: float) -> tuple[float, float]:
        """The dispersions at which ln L, about these means, is `drop` below its greatest."""

        def height(x: float) -> float:
            return float(self.log_density(observed, fitted, math.exp(x)).sum())

        best = math.log(min(self.best_size(observed, fitted, 0 * observed), _ENDLESS))
        level = height(best) - drop

        def end(far: float, otherwise: float) -> float:
            if height(far) >= level:
                return otherwise
            return math.exp(optimize.brentq(lambda x: height(x) - level, far, best))

        return end(-math.log(_ENDLESS), 0), end(math.log(_ENDLESS), math.inf)

    def log_density(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        mean, k = np.maximum(fitted, _LEAST), self._k(size)
        ways = _log_rising(observed, k) - special.gammaln(observed + 1)
        return np.asarray(ways + observed * np.log(mean) - (observed + k) * np.log1p(mean / k))

    def score(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        return self.pearson(observed, fitted, size) * self.slopes(fitted, size)

    def size_score(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        mean, k = np.maximum(fitted, _LEAST), self._k(size)
        both = observed + k
        exact = special.digamma(both) - special.digamma(k) - np.log1p(observed / k)
        rest = np.where(k < _STIRLING, exact, observed / (2 * k * both) + (k**-2 - both**-2) / 12)
        change = _log_ratio(observed, mean, k) - (observed - mean) / (k + mean)
        return np.asarray(k * (change + rest))

    def draw(self, fitted: Floats, size: Size, random: np.random.Generator) -> Floats:
        k = self._k(size)
        return np.asarray(random.poisson(random.gamma(k, np.maximum(fitted, 0) / k)), float)


class Poisson(NegativeBinomial):
    """y ~ Poisson(m), whatever size it is given."""

    name = "poisson"
    size_name = ""

    def _k(self, size: Size) -> Size:
        return _ENDLESS

    def best_size(self, observed: Floats, fitted: Floats, leverages: Floats) -> float:
        return 1.0

    def size_score(self, observed: Floats, fitted: Floats, size: Size) -> Floats:
        return np.zeros_like(fitted)

    def draw(self, fitted: Floats, size: Size, random: np.random.Generator) -> Floats:
        return np.asarray(random.poisson(np.maximum(fitted, 0)), float)


def _log_ratio(y: Floats, m: Floats, k: Size) -> Floats:
    """ln((y + k) / (m + k)), whether the ratio is near 1 or far from it."""
    change = (y - m) / (m + k)
    near = np.abs(change) < 0.5
    return np.where(near, np.log1p(change * near), np.log(y + k) - np.log(m + k))


def _log_rising(y: Floats, k: Size) -> Floats:
    """ln(k (k + 1) ⋯ (k + y - 1) / kʸ)."""
    exact = special.gammaln(y + k) - special.gammaln(k) - y * np.log(k)
    stirling = (y + k - 0.5) * np.log1p(y / k) - y - y / (12 * k * (y + k))
    return np.where(k < _STIRLING, exact, stirling)


_NOISES = {noise.name: noise for noise in (LogNormal(), Noise(), Poisson(), NegativeBinomial())}


def noise_named(name: object) -> Noise:
    letters = "".join(filter(str.isalpha, str(name).lower()))
    for known, noise in _NOISES.items():
        if letters == known.replace("-", ""):
            return noise
    raise ModelError(f"unknown noise {name!r:.40}. {suggest(str(name), _NOISES)}")


class Noises(NamedTuple):
    """The noise of several series: one for all, or one for each.

    Those that share a noise are a group. `sizes` have a number for each group on their last axis,
    and other arrays have the series there.
    """

    kinds: tuple[Noise, ...]
    groups: Integers
    """For each series."""
    labels: tuple[str, ...]
    """A name for each size, which is empty if it is not estimated."""

    @classmethod
    def named(cls, names: str, series: Sequence[str]) -> Self:
        """From one name, or from one for each series with commas between them."""
        kinds = tuple(map(noise_named, names.split(",")))
        if len(kinds) == 1:
            return cls(kinds, np.zeros(len(series), int), (kinds[0].size_name,))
        labels = (
            x.size_name and f"{name}.{x.size_name}" for name, x in zip(series, kinds, strict=True)
        )
        return cls(kinds, np.arange(len(series)), tuple(labels))

    @property
    def is_weighted(self) -> bool:
        """Whether the sizes decide how much each observation counts, and so move the estimates."""
        return len(self.kinds) > 1 or self.kinds[0].size_name == "dispersion"

    def split(self, *arrays: Floats) -> Iterator[tuple[Any, ...]]:
        """Yield each group's kind, and its part of each array."""
        for g, kind in enumerate(self.kinds):
            yield kind, *(array[..., self.groups == g] for array in arrays)

    def each(self, method: str, *arrays: Floats, sizes: Floats, **options: Any) -> Floats:
        """Put together what a method of each kind makes of its own series and its size."""

        def apply(g: int, *parts: Floats) -> Floats:
            function: Callable[..., Floats] = getattr(self.kinds[g], method)
            return function(*parts, sizes[g] if sizes.ndim == 1 else sizes[..., [g]], **options)

        if len(self.kinds) == 1:
            return apply(0, *arrays)
        found = np.empty(np.broadcast_shapes(*(array.shape for array in arrays)))
        for g, (_, *parts) in enumerate(self.split(*arrays)):
            found[..., self.groups == g] = apply(g, *parts)
        return found

    def log_density(self, observed: Floats, fitted: Floats, sizes: Floats) -> Floats:
        return self.each("log_density", observed, fitted, sizes=sizes)

    def score(self, observed: Floats, fitted: Floats, sizes: Floats) -> Floats:
        return self.each("score", observed, fitted, sizes=sizes)

    def size_score(self, observed: Floats, fitted: Floats, sizes: Floats) -> Floats:
        return self.each("size_score", observed, fitted, sizes=sizes)

    def draw(self, fitted: Floats, sizes: Floats, random: np.random.Generator) -> Floats:
        return self.each("draw", fitted, sizes=sizes, random=random)
