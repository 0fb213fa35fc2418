"""Parameters, and sizes of the noise, drawn from the uncertainty of their estimates.

Each draw first takes the noise's sizes. Its coordinates are then z* = z + H e, where H is the
influence of the observations on the estimates, and e are normal errors of the drawn sizes. With
one σ that is Student's multivariate t, which is exact for a model that is linear in z.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from agepop.inference.fitting.information import Information
from agepop.inference.fitting.noise import Noise
from agepop.inference.fitting.problem import LeastSquares
from agepop.types import Floats

_WIDEST = 3.0  # the standard deviation of a logarithm, beyond which draws would be 0 or overflow
_GRID = np.sinh(np.linspace(-6.5, 6.5, 601)) / 20  # of ln(size / estimate): to ±16, fine near 0
_CANDIDATES = 256
_TRIALS = 21
_CURVED = 3.0  # the ratio of a squared move to its linear prediction that draws a warning


class Draws(NamedTuple):
    z: Floats
    """By draw and unknown."""
    sizes: Floats
    """By draw and group of the noise."""
    notes: tuple[str, ...]
    """Why they may not be trusted."""


def draw(
    problem: LeastSquares,
    z: Floats,
    information: Information,
    notes: Sequence[str],
    count: int,
    seed: int,
) -> Draws:
    """`notes` are the warnings of the fit. Draw k depends only on k and the seed."""
    sampler = _Sampler(problem, z, information)
    points, sizes = map(np.array, zip(*(sampler.draw(seed, k) for k in range(count)), strict=True))
    return Draws(points, sizes, tuple(sampler.doubts(notes)))


class _Sampler:
    def __init__(self, problem: LeastSquares, z: Floats, information: Information) -> None:
        self._problem, self._z, self._information = problem, z, information
        influence = information.influence * np.sqrt(information.variance)
        logarithms = influence[[unknown.logarithmic for unknown in problem.unknowns]]
        _, spreads, axes = np.linalg.svd(logarithms, full_matrices=False)
        surplus = 1 - _WIDEST / np.maximum(spreads, _WIDEST)
        self._influence = influence - (influence @ axes.T * surplus) @ axes
        self._is_singular = bool(surplus.any() or information.unidentified.any())
        parts = problem.flat_noise.split(
            problem.observed, information.fitted, information.leverages
        )
        self._laws = [_SizeLaw(size, *x) for x, size in zip(parts, information.sizes, strict=True)]

    def draw(self, seed: int, k: int) -> tuple[Floats, list[float]]:
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k, 0)))
        sizes = [law.quantile(random.random()) for law in self._laws]
        widening = np.empty(self._problem.observed.size)
        for group, (law, size) in enumerate(zip(self._laws, sizes, strict=True)):
            widening[self._problem.flat_noise.groups == group] = law.widening(size)
        root = np.asarray(np.linalg.qr((self._influence * widening).T, mode="r")).T
        low, high = self._problem.limits - self._z
        return self._z + truncated_normal(root, low, high, random), sizes

    def doubts(self, notes: Sequence[str]) -> Iterator[str]:
        remedy = "Sampling the log-likelihood needs no such approximation."
        if self._is_singular:
            yield (
                "The estimates' covariance is singular, or nearly so. The draws leave out what the "
                "data do not decide, so their spread may be far too narrow."
            )
        elif self._curvature() > _CURVED:
            yield (
                "The drawn parameters fit the data far worse than their normal approximation "
                f"expects, so their spread is likely too wide. {remedy}"
            )
        if notes:
            yield f"The draws are in doubt, since the fit gave a warning. {' '.join(notes)}"

    def _curvature(self) -> float:
        """The median ratio of how far a draw moves the fitted values to how far it should."""
        problem, information = self._problem, self._information
        deviations = problem.deviations(information.sizes)

        def scaled(fitted: Floats) -> Floats:
            noise = problem.flat_noise
            return noise.each("stabilised", fitted, sizes=information.sizes) / deviations

        def ratio(z: Floats) -> float:
            moved = scaled(problem.fitted(z)) - scaled(information.fitted)
            linear = information.sensitivities @ (z - self._z)
            return float(moved @ moved / max(float(linear @ linear) / information.variance, 1))

        if not information.variance:
            return 1.0
        ratios = [ratio(self.draw(0, k)[0]) for k in range(_TRIALS)]
        return float(np.sort(ratios)[_TRIALS // 2])  # runs that fail are sorted last


class _SizeLaw:
    """The posterior of one size of the noise, with the unknowns integrated out.

    In x = ln size its density is L(x) Π sᵢ^hᵢ √(Σ (∂ ln sᵢ / ∂x)²), where sᵢ is an observation's
    standard deviation and hᵢ its leverage. The root is Jeffreys's prior for normal errors. For σ
    this gives σ² = Σ r² / χ², with n - Σ h degrees of freedom.
    """

    def __init__(
        self, size: float, kind: Noise, observed: Floats, fitted: Floats, leverages: Floats
    ) -> None:
        self._kind, self._fitted, self._size = kind, np.maximum(fitted, kind.least), size
        self._is_fixed = not (kind.size_name and size)
        if self._is_fixed:
            return
        is_count = kind.size_name == "dispersion"  # counts cannot tell a greater one from infinity
        centre = min(size, float(np.linalg.norm(self._fitted)) + 1) if is_count else size
        self._grid = np.log(centre) + _GRID
        sizes = np.exp(self._grid)[:, None]
        logs = self._log_deviations(sizes)
        heights = kind.log_density(observed, fitted, sizes).sum(axis=1) + logs @ leverages
        prior = np.linalg.norm(np.gradient(logs, self._grid, axis=0), axis=1) + 1e-300
        density = np.exp(heights - heights.max()) * prior
        self._shares = integrate.cumulative_trapezoid(density, self._grid, initial=0)

    def _log_deviations(self, size: Floats | float) -> Floats:
        """ln s for each observation, less what does not depend on the size."""
        if self._kind.size_name == "dispersion":
            return np.log1p(self._fitted / size) / 2
        return np.log(size) + np.zeros_like(self._fitted)

    def quantile(self, share: float) -> float:
        if self._is_fixed:
            return self._size
        return float(np.exp(np.interp(share * self._shares[-1], self._shares, self._grid)))

    def widening(self, size: float) -> Floats | float:
        """Each observation's standard deviation at this size, over that at the estimate."""
        if self._is_fixed:
            return 1.0
        return np.exp(self._log_deviations(size) - self._log_deviations(self._size))


def truncated_normal(
    root: Floats, low: Floats, high: Floats, random: np.random.Generator
) -> Floats:
    """Draw from N(0, L Lᵀ) between `low` and `high`, where L is the lower triangular `root`.

    If a plain draw falls outside, candidates are built one coordinate after another inside the
    bounds, and one is chosen by its weight: the chance of meeting those bounds unaided. That
    takes no longer when the bounds leave little room.
    """
    step = root @ random.standard_normal(low.size)
    if ((low <= step) & (step <= high)).all():
        return step
    normals, weights = np.zeros((_CANDIDATES, low.size)), np.full(_CANDIDATES, 1.0)
    for i, row in enumerate(root):
        ends = (np.array([[low[i]], [high[i]]]) - normals @ row) / (row[i] or 1e-100)
        below, above = np.sort(special.ndtr(ends), axis=0)
        normals[:, i] = special.ndtri(random.uniform(below, above)).clip(-40, 40)
        weights = weights / weights.max() * (above - below + 1e-300)
    chosen = random.choice(_CANDIDATES, p=weights / weights.sum())
    return np.asarray(np.clip(root @ normals[chosen], low, high))
