"""Elementary functions of lanes."""

import math

import numpy as np

from agepop_solvers.compiling import inline
from agepop_solvers.lanes import Lanes, as_exponent, larger, smaller, splat, total

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a biased whole number in the lowest bits
_TAYLOR = np.array([1 / math.factorial(k) for k in range(14)])


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential, to about one unit in the last place; 0 below 1e-308."""
    x = smaller(larger(x, -709.1), 709.8)
    biased = x * (1 / math.log(2)) + _ROUNDER
    k = biased - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    square = r * r
    even, odd = splat(_TAYLOR[12]), splat(_TAYLOR[13])
    for power in range(10, 1, -2):
        even = even * square + _TAYLOR[power]
        odd = odd * square + _TAYLOR[power + 1]
    return (1.0 + (r + square * (even + odd * r))) * as_exponent(biased)


@inline
def is_finite(x: Lanes) -> bool:
    """Whether every lane is a number, and not infinite."""
    return total(x * 0.0) == 0.0
