"""Fisher's information at an estimate, and what the noise's unknown size adds to the doubt."""

import functools
import math

import numpy as np

from agepop.inference.fitting.problem import LeastSquares
from agepop.types import Floats

_FLAT = 1e-6  # a sensitivity this much below the largest is lost in the Jacobian's error
_INVOLVED = 1e-2
_FEWEST = 0.1  # the degrees of freedom that a group keeps, however closely it is fitted


class Information:
    """The linearised problem at the estimate `z`, whose covariance is (SᵀS)⁻¹.

    S = ∂g(fitted)/∂z, where g stabilises each observation's variance at 1. Singular values of S
    that are lost in its error are left out of the inverse, and the unknowns that their vectors
    involve are unidentified. The information of the noise's sizes is orthogonal to this.

    Attributes:
        sensitivities: S in the units of the problem's residuals, whose variance is `variance`.
        leverages: The diagonal of S (SᵀS)⁻¹ Sᵀ, scaled to sum to the number of unknowns.
        sizes: The noise's, for each group, with its share of the leverages taken into account.
        remaining: For each group, the number of its observations less their leverages.
    """

    def __init__(self, problem: LeastSquares, z: Floats) -> None:
        self._problem, noise = problem, problem.flat_noise
        self.fitted = problem.fitted(z)
        with np.errstate(all="ignore"):
            self._weighing = problem.weighing(self.fitted)
            jacobian = problem.linearised(z, np.ones(z.size, bool), order=2)[1]()
            self.sensitivities = np.nan_to_num(self._slopes(*self._weighing)[:, None] * jacobian)
        left, values, axes = np.linalg.svd(self.sensitivities, full_matrices=False)
        least = max(_FLAT, 100 * problem.rtol) * max(values[0], math.sqrt(self.fitted.size))
        firm = values > least
        self.insensitive = np.linalg.norm(self.sensitivities, axis=0) <= least
        self.unidentified = self.insensitive | (np.linalg.norm(axes[~firm], axis=0) > _INVOLVED)
        self._left, self._root = left[:, firm], axes[firm].T / values[firm]

        shares = np.square(self._left).sum(axis=1) if firm.any() else np.ones(len(left))
        counts, taken = np.bincount(noise.groups), np.bincount(noise.groups, shares)
        self.remaining = np.maximum(counts - taken * z.size / shares.sum(), _FEWEST)
        self.leverages = shares * ((counts - self.remaining) / (taken + 1e-300))[noise.groups]
        self.sizes = problem.best_sizes(self.fitted, self.leverages)
        is_scaled = not noise.is_weighted and noise.labels[0]
        self.variance = float((self.sizes[0] if is_scaled else 1) / problem.unit) ** 2

    def _slopes(self, sizes: Floats, divisors: Floats | float) -> Floats:
        return self._problem.flat_noise.each("slopes", self.fitted, sizes=sizes) / divisors

    @functools.cached_property
    def influence(self) -> Floats:
        """How each observation moves each estimate, weighted by `sizes`."""
        if not self._problem.noise.is_weighted:
            return np.asarray(self._root @ self._left.T)
        old = self._slopes(*self._weighing)
        new = self._slopes(self.sizes, self._problem.deviations(self.sizes))
        weights = np.divide(new, old, out=np.ones_like(old), where=old > 0)
        return np.asarray(self._root @ np.linalg.pinv(weights[:, None] * self._left))

    @property
    def inverse(self) -> Floats:
        """The covariance over `variance`."""
        return self.influence @ self.influence.T

    @property
    def size_freedoms(self) -> Floats:
        """The degrees of freedom of each size: infinite for counts that follow Poisson's law."""
        estimated = np.array(self._problem.noise.labels, bool) & np.isfinite(self.sizes)
        return np.where(estimated, self.remaining, np.inf)

    @property
    def freedoms(self) -> Floats:
        """Student's degrees of freedom for each unknown, by Satterthwaite's 1 / Σ (wᵢ² / νᵢ).

        wᵢ is the share of its variance that is due to the group i.
        """
        groups = self._problem.flat_noise.groups
        parts = np.array([np.bincount(groups, row**2 + 1e-300) for row in self.influence])
        shares = parts / parts.sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (shares**2 / self.size_freedoms).sum(axis=1))

    @property
    def scores(self) -> Floats:
        """The residuals that `sensitivities` turn into the gradient: for counts, Pearson's."""
        problem, (sizes, divisors) = self._problem, self._weighing
        pearson = problem.flat_noise.each("pearson", problem.observed, self.fitted, sizes=sizes)
        return pearson / divisors

    def squared_root(self, i: int, rise: float) -> float:
        """τ², which is distributed as Student's t², from the rise of the cost along a profile.

        Where the cost is -2 ln L, τ² = ν (exp(rise / (f ν)) - 1). The factor f is what `sizes` add
        to the variance. For normal noise this is the F test.
        """
        if not self._problem.noise.is_weighted:
            return rise / self.variance
        plain, nu = np.square(self._root[i]).sum(), self.freedoms[i]
        rise *= float(plain / self.inverse[i, i]) if plain else 1
        return rise if math.isinf(nu) else float(nu * math.expm1(min(rise / nu, 100)))
