"""A count of eigenvalues, by the argument principle.

With d variables, det Δ(λ) grows as λ^d. Divide it by the known roots r_j, and take that growth out:

    f(λ) = det Δ(λ) Π (λ - g + |r_j - g|) / (λ - r_j) / Π (λ - g + s_i),        s_i > 0.

Right of the line Re λ = g, the zeros of f are the unknown roots, and it has no pole. As λ goes up
that line from the real axis, the argument of f falls by π for each of them.
"""

from collections.abc import Callable

import numpy as np

from agepop.types import Complexes, Floats

_FREQUENCIES = np.concatenate([[0, 0.5], np.geomspace(1, 2400, 26), 2400 * 4.0 ** np.arange(1, 5)])
"""The first that are tried, in units of the slowest rate."""
_LARGEST_STEP = 0.7
"""Of log f between two frequencies."""
_MOST_FREQUENCIES = 512


def roots_right_of(
    line: float,
    matrices: Callable[[Complexes], Complexes],
    known: Complexes,
    speeds: Floats,
    unit: float,
) -> int | None:
    """How many there are besides the `known`, or None if f winds too much to tell.

    `speeds` are roughly the variables' own rates, and `unit` is the slowest rate that matters.
    """
    poles = np.concatenate([line - known, speeds + unit])
    shifts = np.concatenate([np.abs(known - line) + unit, poles])
    powers = np.where(np.arange(len(shifts)) < len(known), 1 + 0j, -1)

    def logarithms(frequencies: Floats) -> Complexes:
        signs, sizes = np.linalg.slogdet(matrices(line + (up := 1j * frequencies)))
        return np.asarray(sizes + np.log(signs) + np.log(up[:, None] + shifts) @ powers)

    frequencies = unit * _FREQUENCIES
    if frequencies[-2] < 100 * (fastest := np.abs(poles).max(initial=0.0)):
        frequencies = np.append(frequencies[:-4], np.geomspace(frequencies[-4], 400 * fastest, 12))
    values = logarithms(frequencies)
    while np.isfinite(values).all():
        steps = values[1:] - values[:-1]
        turns = (steps.imag + np.pi) % (2 * np.pi) - np.pi
        lengths = np.hypot(steps.real, turns)
        coarse = (long := lengths > _LARGEST_STEP).copy()
        coarse[1:] |= long[:-1]
        coarse[:-1] |= long[1:]
        new = (frequencies[1:] + frequencies[:-1])[coarse] / 2
        if lengths[-1] > 0.1:
            new = np.append(new, frequencies[-1] * 4.0 ** np.arange(1, 5))
        if not len(new):
            count = -turns.sum() / np.pi
            return round(count) if abs(count - round(count)) < 0.1 else None
        if len(frequencies) + len(new) > _MOST_FREQUENCIES:
            break
        order = (frequencies := np.concatenate([frequencies, new])).argsort()
        frequencies, values = frequencies[order], np.concatenate([values, logarithms(new)])[order]
    return None
