"""Polynomials of degree 7 on [0, 1], held as their values at the Gauss nodes, and their roots."""

import math

import numpy as np
from numpy.polynomial import legendre

from agepop_solvers.characteristics.work import TINY
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import (
    WIDTH,
    Floats,
    Lanes,
    fold1,
    fold2,
    fold4,
    lane,
    larger,
    load,
    smaller,
    splat,
    sqrt,
    total,
)

_x, _w = legendre.leggauss(WIDTH)
_degrees = np.arange(WIDTH)

NODES, WEIGHTS = (_x + 1) / 2, _w / 2
TO_LEGENDRE = np.ascontiguousarray(
    legendre.legvander(_x, WIDTH - 1) * np.outer(WEIGHTS, 2 * _degrees + 1)
)
"""Row i holds the Legendre coefficients of the polynomial that is 1 at node i."""
FROM_LEGENDRE = np.ascontiguousarray(legendre.legvander(_x, WIDTH - 1).T, dtype=np.float64)
AT_START, AT_END = TO_LEGENDRE @ (-1.0) ** _degrees, TO_LEGENDRE.sum(axis=1)
INTEGRATE = np.ascontiguousarray(legendre.legval(_x, legendre.legint(TO_LEGENDRE.T, lbnd=-1)) / 2)
"""Row i holds the integrals, from 0 to each node, of the polynomial that is 1 at node i."""
TO_BERNSTEIN = np.linalg.inv(
    [math.comb(WIDTH - 1, n) * NODES**n * (1 - NODES) ** (WIDTH - 1 - n) for n in range(WIDTH)]
).astype(np.float64)
"""Row i holds its Bernstein coefficients. Those of a polynomial enclose its range."""

# Integrating the last Legendre polynomial leaves the degree; Galerkin's method folds it back.
GALERKIN = INTEGRATE + np.outer(WEIGHTS * FROM_LEGENDRE[-1], FROM_LEGENDRE[-1]) / 2
"""As INTEGRATE, for the discontinuous Galerkin method, which is L-stable."""

_ROWS = np.array([NODES, WEIGHTS, AT_START, AT_END, (1 - np.cos(np.pi * _degrees / 7)) / 2])
_others = np.array([np.roll(NODES, k) for k in range(1, WIDTH)])
_LAGRANGE = np.array([1 / (NODES - _others).prod(axis=0), *_others])
_DUAL = np.ascontiguousarray(TO_LEGENDRE.T)
_SAMPLES = 4 * WIDTH
_EVEN = np.linspace(0, 1, _SAMPLES).reshape(-1, WIDTH)


@inline
def nodes() -> Lanes:
    return load(_ROWS, 0)


@inline
def weights() -> Lanes:
    return load(_ROWS, 1)


@inline
def probes() -> Lanes:
    """Eight points that include both ends."""
    return load(_ROWS, 4)


@inline
def start_weights() -> Lanes:
    return load(_ROWS, 2)


@inline
def end_weights() -> Lanes:
    return load(_ROWS, 3)


@inline
def mean(values: Lanes) -> float:
    return total(values * weights())


@inline
def at_start(values: Lanes) -> float:
    return total(values * start_weights())


@inline
def at_end(values: Lanes) -> float:
    return total(values * end_weights())


@inline
def row_sums(rows: Floats, first: int, stride: int, weights: Lanes) -> Lanes:
    """In lane i, the sum of row `first + i * stride` times the weights."""
    even = fold2(
        _pair(rows, first, stride, weights), _pair(rows, first + 2 * stride, stride, weights)
    )
    first += stride
    odd = fold2(
        _pair(rows, first, stride, weights), _pair(rows, first + 2 * stride, stride, weights)
    )
    return fold1(even, odd)


@inline
def _pair(rows: Floats, row: int, stride: int, weights: Lanes) -> Lanes:
    return fold4(load(rows, row) * weights, load(rows, row + 4 * stride) * weights)


@inline
def apply(matrix: Floats, values: Lanes) -> Lanes:
    """The sum of the matrix's rows, each times one lane of `values`."""
    even, odd = splat(0.0), splat(0.0)
    for i in range(0, WIDTH, 2):
        even += load(matrix, i) * lane(values, i)
        odd += load(matrix, i + 1) * lane(values, i + 1)
    return even + odd


@inline
def to_legendre(values: Lanes) -> Lanes:
    return apply(TO_LEGENDRE, values)


@inline
def _legendre(z: Lanes) -> tuple[Lanes, ...]:
    """P₂ to P₇, the odd ones over z. Written out, they need not wait for one another."""
    u = z * z
    return (
        1.5 * u - 0.5,
        2.5 * u - 1.5,
        (4.375 * u - 3.75) * u + 0.375,
        (7.875 * u - 8.75) * u + 1.875,
        ((14.4375 * u - 19.6875) * u + 6.5625) * u - 0.3125,
        ((26.8125 * u - 43.3125) * u + 19.6875) * u - 2.1875,
    )


@kernel
def evaluate(c: Lanes, x: Lanes) -> Lanes:
    """A Legendre series at eight points."""
    z = 2.0 * x - 1.0
    p2, p3, p4, p5, p6, p7 = _legendre(z)
    even = p2 * lane(c, 2) + p4 * lane(c, 4) + p6 * lane(c, 6)
    odd = p3 * lane(c, 3) + p5 * lane(c, 5) + p7 * lane(c, 7)
    return lane(c, 0) + (even + (odd + lane(c, 1)) * z)


@inline
def interpolate(values: Lanes, x: Lanes) -> Lanes:
    return evaluate(to_legendre(values), x)


@inline
def basis(i: int, x: Lanes) -> Lanes:
    """The polynomial that is 1 at node i and 0 at the others."""
    return evaluate(load(TO_LEGENDRE, i), x)


@inline
def weights_at(x: float) -> Lanes:
    """What each nodal value contributes to the value at x, by Lagrange's formula."""
    even, odd = load(_LAGRANGE, 0), x - load(_LAGRANGE, 1)
    for k in range(2, WIDTH, 2):
        even, odd = even * (x - load(_LAGRANGE, k)), odd * (x - load(_LAGRANGE, k + 1))
    return even * odd


@kernel
def weighted_basis(x: Lanes, masses: Lanes) -> Lanes:
    """The sum of `weights_at` eight points, each times its mass."""
    z = 2.0 * x - 1.0
    p2, p3, p4, p5, p6, p7 = _legendre(z)
    even = fold2(fold4(masses, masses * p4), fold4(masses * p2, masses * p6))
    masses *= z
    odd = fold2(fold4(masses, masses * p5), fold4(masses * p3, masses * p7))
    return apply(_DUAL, fold1(even, odd))


@inline
def truncation_errors(c4: Lanes, c5: Lanes, c6: Lanes, c7: Lanes) -> Lanes:
    """The error of polynomials, from their last Legendre coefficients.

    With q² = (|c6| + |c7|) / (|c4| + |c5|) the rate at which they fall, the next coefficient is
    about q (|c7| + q |c6|): c7 alone vanishes for an even function. The rate is not trusted
    below a limit, since a weak kink may hide under a smooth curve.
    """
    fall = sqrt((abs(c6) + abs(c7)) / (abs(c4) + abs(c5) + TINY))
    return (abs(c7) + smaller(fall, 1.0) * abs(c6)) * smaller(larger(fall, 0.08), 1.0)


@kernel
def truncation_error(values: Lanes) -> float:
    """The error of one polynomial, as `truncation_errors` finds it for eight."""
    c = to_legendre(values)
    c4, c5, c6, c7 = splat(lane(c, 4)), splat(lane(c, 5)), splat(lane(c, 6)), splat(lane(c, 7))
    return lane(truncation_errors(c4, c5, c6, c7), 0)


@kernel
def crossing(coefficients: Lanes, level: float, lo: float, hi: float) -> float:
    """The first point after lo at which the series is on the other side of `level`, or hi."""
    above = lane(evaluate(coefficients, splat(lo)), 0) > level
    for _ in range(24):
        x = lo + (hi - lo) * nodes()
        values = evaluate(coefficients, x)
        for j in range(WIDTH):
            if (lane(values, j) > level) != above:
                hi = lane(x, j)
                break
            lo = lane(x, j)
        if hi - lo < 1e-16:
            break
    return hi


@kernel
def next_sign_change(coefficients: Lanes, lo: float) -> tuple[float, bool]:
    """Where the series next changes sign after lo, or 1; and whether it is positive until then."""
    if lo >= 1 - 1e-12 or 2 * abs(lane(coefficients, 0)) >= total(abs(coefficients)):
        return 1.0, lane(evaluate(coefficients, splat((1 + lo) / 2)), 0) > 0
    lo = min(lo + 1e-7, (1 + lo) / 2) if lo > 0 else 1e-13  # clear of the last root's rounding
    positive = lane(evaluate(coefficients, splat(lo)), 0) > 0
    upright = coefficients if positive else -coefficients
    before, last, falling, height = lo, lo, True, np.inf
    for part in range(len(_EVEN)):
        x = lo + (1.0 - lo) * load(_EVEN, part)
        values = evaluate(upright, x)
        for j in range(WIDTH):
            at, value = lane(x, j), lane(values, j)
            below = at if value < 0 else -1.0
            if below < 0 and (falling if value > height else at >= 1 - 1e-15):
                below = _negative_minimum(upright, before, at)
            if below >= 0:
                return crossing(coefficients, 0.0, before, below), positive
            before, last, falling, height = last, at, value <= height, value
    return 1.0, positive


@inline
def _negative_minimum(coefficients: Lanes, lo: float, hi: float) -> float:
    """A point at which the series is negative near its minimum between lo and hi, or -1."""
    for _ in range(10):
        x = lo + (hi - lo) * probes()
        values, least = evaluate(coefficients, x), 0
        for j in range(WIDTH):
            least = j if lane(values, j) < lane(values, least) else least
        if lane(values, least) < 0:
            return lane(x, least)
        lo, hi = lane(x, max(least - 1, 0)), lane(x, min(least + 1, WIDTH - 1))
    return -1.0
