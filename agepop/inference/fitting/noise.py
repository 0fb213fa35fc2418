"""How observations y scatter about the model's values m. Each likelihood is a sum of squares."""

import math

import numpy as np
from scipy import special

from agepop.errors import ModelError
from agepop.expression import suggest
from agepop.inference.observations import Observations
from agepop.types import Floats

_LEAST = 1e-200  # stands for a model's 0, so that a search sees a poor fit and not a failure


class Noise:
    """y ~ N(m, σ²), with one σ for all series. The other kinds are variations on it.

    With r = y - m and S = Σ r², the likelihood is greatest at σ² = S / n, where
    ln L = -(n / 2) (ln(2π S / n) + 1).
    """

    name = "normal"
    misfit = "sum of squares"
    residual = "observed − fitted"
    has_variance = True
    """Whether its size is estimated from the residuals."""
    least = -math.inf
    """A fitted value must be above this to give a positive observation."""

    def check(self, seen: Observations, column: str) -> None:
        """Refuse observations that this noise cannot give."""

    def stabilised(self, values: Floats) -> Floats:
        """The variance-stabilising transformation: m, ln m or 2 √m."""
        return values

    def slopes(self, values: Floats) -> Floats:
        """The derivative of `stabilised`."""
        return np.ones_like(values)

    def residual_slopes(self, observed: Floats, fitted: Floats) -> Floats:
        """∂r/∂m."""
        return -self.slopes(fitted)

    def unit(self, observed: Floats) -> float:
        """Return about what doubling a typical value comes to on that scale."""
        return float(np.abs(self.stabilised(observed)).mean()) or 1.0

    def residuals(self, observed: Floats, fitted: Floats) -> Floats:
        return self.stabilised(observed) - self.stabilised(fitted)

    def log_likelihood(self, observed: Floats, rss: float) -> float:
        n = observed.size
        return -n / 2 * (math.log(2 * math.pi * rss / n) + 1) if rss else math.inf

    def draw(self, fitted: Floats, sigma: float, random: np.random.Generator) -> Floats:
        return random.normal(fitted, sigma)


class LogNormal(Noise):
    """ln y ~ N(ln m, σ²). So r = ln(y / m), and ln L is the normal one less Σ ln y."""

    name = "lognormal"
    misfit = "sum of squares of logarithms"
    residual = "ln(observed / fitted)"
    least = _LEAST

    def check(self, seen: Observations, column: str) -> None:
        for row in np.flatnonzero(seen[column] <= 0):
            count = seen[column][row]
            others = '"poisson" or "normal"' if count == 0 else '"normal"'
            raise seen.fault(
                f"the count is {'zero' if count == 0 else 'negative'} ({count:g}), which "
                f"log-normal noise cannot give. Choose the noise {others}, or leave the cell "
                "empty if nothing was counted.",
                row=int(row),
                column=column,
            )

    def stabilised(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, _LEAST))

    def slopes(self, values: Floats) -> Floats:
        return (values > _LEAST) / np.maximum(values, _LEAST)

    def unit(self, observed: Floats) -> float:
        return 1.0

    def log_likelihood(self, observed: Floats, rss: float) -> float:
        return super().log_likelihood(observed, rss) - float(np.log(observed).sum())

    def draw(self, fitted: Floats, sigma: float, random: np.random.Generator) -> Floats:
        return random.lognormal(self.stabilised(fitted), sigma)


class Poisson(Noise):
    """y ~ Poisson(m). The deviance residuals are r = sign(y - m) √(2 (y ln(y / m) - y + m)).

    Then ln L = Σ (y ln y - y - ln y!) - Σ r² / 2.
    """

    name = "poisson"
    misfit = "deviance"
    residual = "deviance residual"
    has_variance = False
    least = _LEAST

    def check(self, seen: Observations, column: str) -> None:
        for row in np.flatnonzero((seen[column] < 0) | (seen[column] % 1 > 0)):
            raise seen.fault(
                f"Poisson noise gives whole numbers from 0 up, not {seen[column][row]:.10g}. "
                'Give the counts as they were made, or choose the noise "lognormal" or "normal".',
                row=int(row),
                column=column,
            )

    def stabilised(self, values: Floats) -> Floats:
        return 2 * np.sqrt(np.maximum(values, 0))

    def slopes(self, values: Floats) -> Floats:
        return (values > _LEAST) / np.sqrt(np.maximum(values, _LEAST))

    def residual_slopes(self, observed: Floats, fitted: Floats) -> Floats:
        """From r ∂r/∂m = 1 - y / m: the ratio of Pearson's residual to r tends to 1."""
        slopes, residuals = self.slopes(fitted), self.residuals(observed, fitted)
        apart = np.abs(observed - fitted) > 1e-6 * observed
        pearson = (observed - fitted) * slopes
        return -slopes * np.divide(pearson, residuals, out=np.ones_like(slopes), where=apart)

    def residuals(self, observed: Floats, fitted: Floats) -> Floats:
        mean = np.maximum(fitted, _LEAST)
        excess = observed - mean
        half = special.xlog1py(observed, excess / mean) - excess
        return np.asarray(np.sign(excess) * np.sqrt(2 * np.maximum(half, 0)))

    def log_likelihood(self, observed: Floats, rss: float) -> float:
        best = special.xlogy(observed, observed) - observed - special.gammaln(observed + 1)
        return float(best.sum()) - rss / 2

    def draw(self, fitted: Floats, sigma: float, random: np.random.Generator) -> Floats:
        return random.poisson(np.maximum(fitted, 0)).astype(float)


_NOISES = {noise.name: noise for noise in (LogNormal(), Noise(), Poisson())}


def noise_named(name: str) -> Noise:
    if noise := _NOISES.get(str(name).lower().replace("-", "")):
        return noise
    raise ModelError(f"unknown noise {name!r:.40}. {suggest(str(name), _NOISES)}")
