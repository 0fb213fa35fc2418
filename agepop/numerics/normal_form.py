"""The direction of a Hopf bifurcation of M x' = f(x), from the first Lyapunov coefficient.

On the centre manifold the flow has the normal form w' = iωw + c w |w|², and the first Lyapunov
coefficient is Re c / ω. With J = f'(x), Jq = iωMq, pJ = iωpM and pMq = 1, that manifold is

    x(w) = x + 2 Re(wq) + h₁₁ |w|² + Re(h₂₀ w²) + ...
    -J h₁₁ = f''[q, q̄],   (2iωM - J) h₂₀ = f''[q, q].

No higher derivative is formed. On a circle w = r exp(iθ), the Fourier coefficients of f in θ give
the two right-hand sides, and then the first harmonic of p · f(x(w)) is iωr + c r³. The next
terms are odd in r too, and Richardson's extrapolation over falling radii removes two of them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agepop.importing import IMPORT_LOCK
from agepop.numerics.differences import jacobian
from agepop.types import Complexes, Floats

_PHASES = np.exp(2j * np.pi * np.arange(8)[:, None] / 8)
_RADII = 3.0 ** -np.arange(1, 20)
_RICHARDSON = np.array([1, -90, 729]) / 640  # for three radii in a row
_ROUNDING, _ENOUGH = 1e-15, 1e-8
_ARROWHEAD = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
"""Pivots that keep to the diagonal leave a band with a few full rows and columns sparse."""

DIRECTIONS = {True: "supercritical", False: "subcritical", None: "undecided"}


class LyapunovCoefficient(NamedTuple):
    """Re c / ω, where the largest entry of q has modulus 1. It is NaN if it was not found."""

    value: float = math.nan
    error: float = math.nan
    shear: float = math.nan
    """Im c, by which the frequency changes with |w|²."""
    eigenvector: Complexes | None = None

    @property
    def is_negative(self) -> bool | None:
        """Whether the Hopf point is supercritical; None if it cannot be told from zero."""
        return self.value < 0 if abs(self.value) > 10 * self.error else None


@np.errstate(all="ignore")
def first_lyapunov_coefficient(
    mass: Floats, f: Callable[[Floats], Floats], x: Floats, frequency: float
) -> LyapunovCoefficient:
    """The radius falls until two extrapolations agree, or differ by no more than rounding.

    It is not found if iω is no eigenvalue of these equations. `mass` is M's diagonal, and f takes
    states as columns. If f has a sparse `jacobian(x, steps)`, that replaces plain differences.
    """
    with IMPORT_LOCK:
        from scipy.sparse import csc_array, diags
        from scipy.sparse.linalg import splu

    least = min(1e-2 * np.abs(x).max(), 1) or 1
    slopes = getattr(f, "jacobian", functools.partial(jacobian, f))
    linear = csc_array(slopes(x, 1e-5 * np.maximum(np.abs(x), least)))
    if not np.isfinite(linear.data).all():
        return LyapunovCoefficient()
    try:
        shifts = (diags((1e-9 + 1j * k) * frequency * mass) for k in range(3))
        factors = [splu(csc_array(shift - linear), **_ARROWHEAD) for shift in shifts]
    except RuntimeError:  # it is singular
        return LyapunovCoefficient()
    q = p = np.cos(np.arange(len(x))) + 0j
    for _ in range(3):  # inverse iteration
        q, p = factors[1].solve(mass * q), factors[1].solve(p * mass, "T")
        q = q / np.abs(q).max()
        p = p / (p @ (mass * q))
    if not abs(p @ (linear @ q) - 1j * frequency) < 1e-3 * frequency:
        return LyapunovCoefficient()

    def harmonics(r: float, mean: Complexes, second: Complexes) -> Complexes:
        circle = x + (mean + 2 * r * q * _PHASES + 2 * second * _PHASES**2).real
        return np.fft.fft(f(circle.T).T, axis=0) / len(_PHASES)

    estimates, at_rest = [], f(x)
    rounding = _ROUNDING * np.abs(p) @ (abs(linear) @ np.maximum(np.abs(x), least))
    for r in _RADII * max(np.abs(x).max(), 1):
        forcing = harmonics(r, 0 * q, 0 * q)
        mean, second = factors[0].solve(forcing[0] - at_rest), factors[2].solve(forcing[2])
        whole, half = (p @ harmonics(k * r, k**2 * mean, k**2 * second)[1] for k in (1, 0.5))
        estimates.append((whole - 2 * half) / (0.75 * r**3))
        if len(estimates) > len(_RICHARDSON):
            before, c = _RICHARDSON @ estimates[-4:-1], _RICHARDSON @ estimates[-3:]
            if abs(c - before) <= max(_ENOUGH * abs(c), rounding / r**3):
                error = abs(c - before) + 10 * _ENOUGH * abs(c) + rounding / (3 * r) ** 3
                value, error = float(c.real / frequency), float(error / frequency)
                return LyapunovCoefficient(value, error, float(c.imag), q)
    return LyapunovCoefficient()
