"""Elementary functions of lanes, each to a few units in the last place."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import (
    Lanes,
    as_exponent,
    choose,
    every,
    exponent_field,
    floor,
    larger,
    smaller,
    splat,
)

_LN2, _LN2_HIGH, _LN2_LOW = math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a biased whole number in the lowest bits
_TAYLOR = Polynomial([1 / math.factorial(k) for k in range(2, 17)])
_TAIL = _TAYLOR.convert([-0.35, 0.35], Chebyshev)
_EXP = (_TAYLOR - (_TAIL - _TAIL.truncate(10)).convert(kind=Polynomial)).coef[:10].astype(float)
"""(exp(r) - 1 - r) / r² for |r| ≤ log(2) / 2: its series, economised to degree 9."""
_LOG = 2 / np.arange(3.0, 23.0, 2.0)
"""(2 atanh(s) - 2 s) / s³, in powers of s²."""


@inline
def _estrin(c: np.ndarray, x: Lanes) -> Lanes:
    """A polynomial of degree 9, in far fewer dependent operations than by Horner's rule."""
    x2 = x * x
    x4 = x2 * x2
    low, high = (
        (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2,
        (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2,
    )
    return low + (high + (c[8] + c[9] * x) * x4) * x4


@inline
def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """q and 2^k, such that exp(x) = (1 + q) 2^k."""
    x = smaller(larger(x, -709.1), 709.8)
    biased = x * (1 / _LN2) + _ROUNDER
    k = biased - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return r + r * r * _estrin(_EXP, r), as_exponent(biased)


@inline
def exp(x: Lanes) -> Lanes:
    """It is 0 below 1e-308."""
    q, scale = _split_exp(x)
    return (1.0 + q) * scale


@kernel
def tanh(x: Lanes) -> Lanes:
    q, scale = _split_exp(-2.0 * abs(x))
    fall = (1.0 - scale) - q * scale
    return choose(x < 0.0, -fall, fall) / (2.0 - fall)


@inline
def _split_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(m) and k, such that a positive x is m 2^k with m within a factor √2 of 1."""
    x, shift = x * choose(x < 1.0, 2.0**64, 2.0**-64), choose(x < 1.0, 64.0, -64.0)
    k = exponent_field(x * math.sqrt(2.0)) - 1023.0
    f = x * as_exponent(_ROUNDER - k) - 1.0
    s = f / (2.0 + f)
    return f - s * (f - s * s * _estrin(_LOG, s * s)), k - shift


@kernel
def log(x: Lanes) -> Lanes:
    rest, k = _split_log(x)
    value = choose(x < np.inf, k * _LN2_HIGH + (rest + k * _LN2_LOW), x)
    return choose(x > 0.0, value, choose(x == 0.0, -np.inf, np.nan))


@kernel
def power(x: Lanes, y: Lanes) -> tuple[Lanes, bool]:
    """x^y, and whether it can be trusted: x ≥ 0, |y| ≤ 16, and far from overflow and underflow.

    With x = m 2^k, the whole part of y k is taken out exactly, so the error grows only with y.
    """
    rest, k = _split_log(x)
    high = floor(y * 2.0**30) * 2.0**-30
    whole = floor(high * k + 0.5)
    value = exp(((high * k - whole) + (y - high) * k) * _LN2 + y * rest)
    fits = (x > 0.0) * (x < np.inf) * (abs(y) <= 16.0) * (abs(whole) < 1000.0)
    return choose(fits, value * as_exponent(whole + _ROUNDER), splat(0.0)), every(
        fits + (x == 0.0) * (y > 0.0)
    )


@inline
def is_finite(x: Lanes) -> bool:
    """Whether every lane is a number, and not infinite."""
    return every(abs(x) < np.inf)
