"""agepop's upwind scheme of order 2, written in NumPy for logistic-renewal alone."""

import math

import numpy as np

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import equations, even_cells

_D, _W = 1 - math.sqrt(0.5), math.sqrt(0.125)


def solve(case: Case, cells: int, steps: int) -> Series:
    """Monotonised central slopes, and three explicit stages to each of `steps` even steps."""
    ages, width = even_cells(case, cells, 0.0)
    model, h = equations(case, ages, np.full(cells, width)), case.times[-1] / steps
    jumps, flux = np.empty(cells + 1), np.empty(cells + 1)
    left, right = jumps[:-1], jumps[1:]

    def rate(n: Floats) -> Floats:
        flux[0] = model.births(n)
        np.subtract(n[1:], n[:-1], out=jumps[1:-1])
        jumps[0], jumps[-1] = min(2 * (n[0] - flux[0]), n[0]), max(jumps[-2], -n[-1])
        # The central half-slope, clipped to lie between 0 and the nearer of the two jumps.
        low = np.minimum(np.maximum(left, right), 0.0)
        high = np.maximum(np.minimum(left, right), 0.0)
        np.add(n, np.minimum(np.maximum(0.25 * (left + right), low), high), out=flux[1:])
        return (flux[:-1] - flux[1:]) * (1 / width) - model.rates(n)[0] * n

    n, states = model.initial * math.sinh(width) / width, []  # the cell means of exp(-2 a)
    for _ in case.times:
        for _ in range(steps // len(case.times)):
            first = rate(n)
            both = first + rate(n + 2 * _D * h * first)
            n = n + _W * h * both + _D * h * rate(n + h / 2 * both)
        states.append(n)
    return model.series(np.transpose(states))
