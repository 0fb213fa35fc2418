"""From an equilibrium that can be invaded to the one that the invaders bring about.

Invaders who are too few to be felt gain more than they lose: G(x₀) > 0 in their equations. The
Newton homotopy G(x) = s G(x₀) burdens them with just that much loss at s = 1. Its curve leaves the
residents' equilibrium at that branch point, and reaches an equilibrium with both at s = 0.
Invaders who fail when few are helped instead. Under an Allee effect, their curve reaches the saddle
beyond which they succeed.
"""

import numpy as np

from agepop.analysis.equilibria.newton import LogEquations
from agepop.numerics.continuation import Termination, follow
from agepop.numerics.implicit_curve import ImplicitCurve
from agepop.numerics.roots import NotConverged
from agepop.types import Floats

_FEW = 1e-18  # of the invaders' natural sizes
_FARTHEST = 100.0  # in x
_UNIT = 20.0  # the change in x that counts as much as a quarter of the way to s = 0


def _stable_mix(invaders: LogEquations, resident: Floats) -> Floats:
    """A few invaders, in proportions that even out their G, by Levenberg and Marquardt's method."""
    invaders.forget()
    z = np.where(invaders.free, _FEW * invaders.problem.typical, resident)
    for _ in range(10):
        residual, jacobian = invaders.linearised(z)
        normal = jacobian.T @ jacobian + 1e-4 * np.eye(len(jacobian))
        step = -np.linalg.solve(normal, jacobian.T @ residual).clip(-10, 10)
        if not np.abs(step).max() > 1e-2:
            break
        z = invaders.moved(z, step)
    return z


def invaded(equations: LogEquations, resident: Floats, *, succeed: bool) -> Floats | None:
    """Near the root at the end of the branch. None if the invaders escape, or oust a resident.

    None also unless a few of them `succeed`, or fail, as supposed.
    """
    if not (invading := equations.free & (resident == 0)).any():
        return None
    start = _stable_mix(LogEquations(equations.problem, invading), resident)
    excess = equations(start)
    if not excess[invading[equations.free]].sum() * (1 if succeed else -1) > 1e-9:
        return None
    crowds = (np.where(invading, start * size / _FEW, start) for size in (1e6, 1 / _FEW))
    if not any((np.abs(equations(z) - excess) > 1e-4).any() for z in crowds):
        return None  # no number of them is felt
    curve = ImplicitCurve(  # its unknowns are x - x₀, and 1 - s / 2
        lambda u: equations(equations.moved(start, u[:-1])) - 2 * (1 - u[-1]) * excess,
        np.full(len(excess), _UNIT),
        lambda u: bool(u[:-1].min() > -_FARTHEST / 4 and u[:-1].max() < _FARTHEST),
        lambda u: equations.linearised(equations.moved(start, u[:-1]))[1],
        tolerance=1e-5,
    )
    try:
        first = curve.oriented(np.append(0 * excess, 0.5), np.append(invading[equations.free], 0.0))
    except NotConverged:
        return None
    points, end = follow(curve, first, parameters=1, step=0.2, min_step=1e-5, max_attempts=200)
    arrived = end is Termination.BOUNDARY and points[-1].u[-1] > 0.5
    return equations.moved(start, points[-1].u[:-1]) if arrived else None
