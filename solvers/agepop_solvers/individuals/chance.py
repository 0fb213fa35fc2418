"""Random numbers, by Doty-Humphrey's generator SFC64."""

import math

import numpy as np

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.work import Work

_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT = map(np.uint64, (1, 3, 11, 24, 40))


@inline
def uniform(w: Work) -> float:
    """From 0 up to 1."""
    s = w.generator
    bits = s[0] + s[1] + s[3]
    s[0], s[1] = s[1] ^ (s[1] >> _ELEVEN), s[2] + (s[2] << _THREE)
    s[2], s[3] = ((s[2] << _LEFT) | (s[2] >> _RIGHT)) + bits, s[3] + _ONE
    return float(np.int64(bits >> _ELEVEN) * 2.0**-53)


@inline
def exponential(w: Work) -> float:
    return -math.log(1.0 - uniform(w))


@kernel
def whole(w: Work, amount: float) -> int:
    """Rounded at random, so that the mean is kept, unless it is whole but for rounding."""
    nearest = math.floor(amount + 0.5)
    if abs(amount - nearest) <= min(1e-9 * amount, 1e-3):
        return nearest
    return math.floor(amount + uniform(w))


@kernel
def draw_age(w: Work, first: int, last: int) -> float:
    """Choose one of these panels by its mass, and an age in it by rejection."""
    mass, above = uniform(w) * w.panels[last - 1, 2], last - 1
    while first < above:
        middle = (first + above) // 2
        first, above = (middle + 1, above) if w.panels[middle, 2] <= mass else (first, middle)
    panel = w.panels[first]
    while True:
        x, before, polynomial = 2 * uniform(w) - 1, 0.0, 1.0
        density = bound = panel[3]
        for k in range(1, len(panel) - 3):
            before, polynomial = polynomial, ((2 * k - 1) * x * polynomial - (k - 1) * before) / k
            density, bound = density + panel[3 + k] * polynomial, bound + abs(panel[3 + k])
        if uniform(w) * bound <= density:
            return float(panel[0] + (panel[1] - panel[0]) * (x + 1) / 2)
