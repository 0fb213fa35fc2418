"""Parameters drawn from the uncertainty of their estimates."""

import math

import numpy as np

from agepop.errors import SolverError
from agepop.inference.fitting.information import Information
from agepop.inference.fitting.intervals import Optimum
from agepop.types import Floats

_TRIES = 4 ** np.arange(10)  # how many candidates are drawn at each attempt to meet the bounds


def draw_coordinates(optimum: Optimum, count: int, seed: int) -> Floats:
    """Return z* = z + √(ν / χ²) ε by draw, where ε ~ N(0, covariance), cut off at the bounds."""
    problem, z, errors, correlations, _ = optimum
    errors = np.where(errors < math.inf, errors, 0)
    sizes, axes = np.linalg.eigh(np.nan_to_num(correlations))
    root = errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    (low, high), dof = problem.limits, Information(problem, z).freedoms.min()

    def draw(k: int) -> Floats:
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k, 0)))
        for tries in _TRIES:
            steps = random.standard_normal((tries, z.size)) @ root.T
            if dof < math.inf:
                steps *= np.sqrt(dof / random.chisquare(dof, (tries, 1)))
            if (inside := ((low <= z + steps) & (z + steps <= high)).all(axis=1)).any():
                return np.asarray(z + steps[inside.argmax()])
        raise SolverError("The bounds leave no room to draw parameters. Widen them, and fit again.")

    return np.array([draw(k) for k in range(count)])
