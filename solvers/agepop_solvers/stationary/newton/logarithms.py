"""G(x) = log(gains / losses) with x = log |z|, from the terms of the equations."""

import math

import numpy as np

from agepop_solvers.compiling import kernel
from agepop_solvers.stationary.newton.work import LONGEST_STEP, Vector, Work

_LOST = 100.0
"""An equation whose G is beyond this has only gains or only losses, but for traces."""


@kernel
def log_ratios(w: Work) -> None:
    """Fill in G at the point. A lost equation has ±LONGEST_STEP, and no sums."""
    gains, losses = w.vectors[Vector.GAINS.value], w.vectors[Vector.LOSSES.value]
    for i in range(len(w.jacobian)):
        gains[i] = losses[i] = 0.0
    for k in range(len(w.terms)):
        i = w.owners[k]
        if i >= 0 and w.terms[k] > 0:
            gains[i] += w.terms[k]
        elif i >= 0:
            losses[i] -= w.terms[k]
    for i in range(len(w.jacobian)):
        ratio = 0.0 if gains[i] == losses[i] else np.log(gains[i] / losses[i])
        if abs(ratio) > _LOST:
            ratio, gains[i], losses[i] = math.copysign(LONGEST_STEP, ratio), -1.0, -1.0
        w.vectors[Vector.LATEST.value, i] = ratio


@kernel
def log_jacobian(w: Work) -> None:
    """dG/dx. An unknown with only losses is sent towards -∞, and one with only gains to ∞."""
    gains, losses = w.vectors[Vector.GAINS.value], w.vectors[Vector.LOSSES.value]
    count, free = w.jacobian.shape
    for i in range(count):
        for j in range(free):
            w.jacobian[i, j] = 0.0
        if gains[i] < 0:
            w.jacobian[i, i] = -1.0 if w.per_head[w.free[i]] else -np.sign(w.point[w.free[i]])
    for k in range(len(w.terms)):
        i = w.owners[k]
        if i >= 0 and w.terms[k] != 0 and not gains[i] < 0:
            weight = 1 / (gains[i] if w.terms[k] > 0 else losses[i])
            for j in range(free):
                size = w.point[w.free[j]] if j < count else 1.0
                w.jacobian[i, j] += weight * (w.slopes[k, w.free[j]] * size)


@kernel
def move(w: Work, share: float) -> None:
    """Put the point at a share of the step from z. A parameter moves plainly, within its bounds."""
    z, step = w.vectors[Vector.Z.value], w.vectors[Vector.STEP.value]
    for j in range(len(w.free)):
        k = w.free[j]
        if j < len(w.jacobian):
            w.point[k] = z[k] * np.exp(share * step[j])
        else:
            w.point[k] = min(max(z[k] + share * step[j], 0.0), w.bounds[0])
