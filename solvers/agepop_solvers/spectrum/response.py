"""The march along the ages."""

from agepop_solvers.compiling import Entry, inline, kernel
from agepop_solvers.lanes import (
    WIDTH,
    Floats,
    Lanes,
    choose,
    larger,
    largest,
    load,
    smaller,
    splat,
    sqrt,
    store,
    with_lane,
)
from agepop_solvers.linear import factorise_lanes, solve_lanes
from agepop_solvers.spectrum.work import Work

NODE, WEIGHT, OUTFLOW, INTEGRAL = range(4)
_GONE = 36.0
"""As an exponent."""
_MOST_LOSS = 70.0
_POLE_MARGIN = 3.0
"""Growth with a turn that is not resolved needs shorter pieces, to stay off the method's poles."""


def _respond(w: Work) -> int:
    count, size = len(w.rates), len(w.masses)
    for first in range(0, count, WIDTH):
        x, y = splat(0.0), splat(0.0)
        for k in range(WIDTH):
            rate = w.rates[min(first + k, count - 1)]
            x, y = with_lane(x, k, rate.real), with_lane(y, k, rate.imag)
        _march(w, x, y)
        for k in range(min(WIDTH, count - first)):
            for r in range(w.responses.shape[1]):
                for c in range(len(w.state)):
                    real, imaginary = w.state[c, size + r, 0, k], w.state[c, size + r, 1, k]
                    w.responses[first + k, r, w.columns[c]] += complex(real, imaginary)
    return 0


respond = Entry(_respond)


@inline
def _put(array: Floats, i: int, j: int, x: Lanes, y: Lanes) -> None:
    store(array, (i, j, 0), x)
    store(array, (i, j, 1), y)


@inline
def _add(array: Floats, i: int, j: int, x: Lanes, y: Lanes) -> None:
    _put(array, i, j, load(array, (i, j, 0)) + x, load(array, (i, j, 1)) + y)


@inline
def _dot(factors: Floats, row: int, array: Floats, i: int, j: int, n: int) -> tuple[Lanes, Lanes]:
    """The sum of `factors[row, k] * array[i, j + k]` for k below n."""
    x, y = splat(0.0), splat(0.0)
    for k in range(n):
        x += factors[row, k] * load(array, (i, j + k, 0))
        y += factors[row, k] * load(array, (i, j + k, 1))
    return x, y


@kernel
def _march(w: Work, x: Lanes, y: Lanes) -> None:
    """For λ = x + iy."""
    size, zero = len(w.masses), splat(0.0)
    for c in range(len(w.state)):
        for i in range(w.state.shape[1]):
            _put(w.state, c, i, splat(w.at_birth[i, c] if i < size else 0.0), zero)
    for p in range(len(w.widths)):
        _read_edge(w, p, x, y)
        _enter(w, p)
        pieces = _pieces(w, p, x, y)
        for piece in range(pieces):
            _sample(w, p, piece, pieces)
            first = 0
            while first < size:
                _factorise(w, p, w.widths[p] / pieces, first, x, y)
                for c in range(len(w.state)):
                    _solve(w, p, w.widths[p] / pieces, first, c)
                first = w.blocks[1, first]
            _read_piece(w, pieces)
    _read_edge(w, len(w.widths), x, y)


@kernel
def _read_edge(w: Work, p: int, x: Lanes, y: Lanes) -> None:
    size = len(w.masses)
    for r in range(w.on_edges.shape[1]):
        for i in range(size):
            weight, front = w.on_edges[p, r, i], w.on_edges[p, r, size + i]
            for c in range(len(w.state) if weight != 0 or front != 0 else 0):
                a, b = weight + front * x, front * y
                u, v = load(w.state, (c, i, 0)), load(w.state, (c, i, 1))
                _add(w.state, c, size + r, a * u - b * v, a * v + b * u)


@kernel
def _enter(w: Work, p: int) -> None:
    """Jump, and clear the components that are not alive."""
    size = len(w.masses)
    spare = w.state.shape[1] - size
    for c in range(len(w.state)):
        for i in range(size):
            u, v = load(w.state, (c, i, 0)), load(w.state, (c, i, 1))
            if len(w.jumps):
                u, v = _dot(w.jumps[p], i, w.state, c, 0, size)
                u += w.jumps[p, i, size + c]
            _put(w.state, c, spare + i, u, v)
        for i in range(size):
            u, v = load(w.state, (c, spare + i, 0)), load(w.state, (c, spare + i, 1))
            _put(w.state, c, i, w.alive[p, i] * u, w.alive[p, i] * v)


@kernel
def _pieces(w: Work, p: int, x: Lanes, y: Lanes) -> int:
    """Enough for v to turn and grow, and to decay while something is left of a transient.

    Components that feed each other have modes that may be slower than any of their own rates.
    """
    width, phase = w.widths[p], 0.0
    for k in range(len(w.masses)):
        i, end = w.blocks[0, k], w.blocks[1, k]
        own, fall = width * w.own_rates[p, i], width * x
        if end == k + 1 and (k == 0 or w.blocks[1, k - 1] != end):
            own, fall = 0.0, w.masses[i] * fall - own
        before = splat(0.0) if w.sudden[p] else load(w.decayed, i)
        store(w.decayed, i, before + fall)
        fall = smaller(fall, abs(fall) * (before < _GONE))
        turn = width * y
        if not w.heard[p]:
            resolved = larger(before, 0.0) < w.plan.fading
            turn, fall = turn * resolved, choose(resolved, fall, smaller(fall, _POLE_MARGIN * fall))
        speed = largest(sqrt(fall * fall + turn * turn)) + min(abs(own), _MOST_LOSS)
        phase = max(phase, w.alive[p, i] * speed)
    most: int = w.plan.most_pieces
    return int(phase / w.plan.phase) + 1 if phase < most * w.plan.phase else most


@kernel
def _sample(w: Work, p: int, piece: int, pieces: int) -> None:
    order, entries = w.coefficients.shape[1], w.coefficients.shape[2]
    for first in range(0, w.plan.order, WIDTH):
        places = (load(w.rule, (NODE, first)) + piece) / pieces
        product = splat(1.0)
        for n in range(order):
            store(w.samples, (entries + n, first), product * w.lagrange[1, n])
            product *= places - w.lagrange[0, n]
        product = splat(1.0)
        for n in range(order - 1, -1, -1):
            store(w.samples, (entries + n, first), product * load(w.samples, (entries + n, first)))
            product *= places - w.lagrange[0, n]
        for e in range(entries):
            value = splat(0.0)
            for n in range(order):
                value += w.coefficients[p, n, e] * load(w.samples, (entries + n, first))
            store(w.samples, (e, first), value)


@kernel
def _factorise(w: Work, p: int, width: float, first: int, x: Lanes, y: Lanes) -> None:
    """v - ∫ (A - λ M) v da, for one set of components. It is nearly triangular in the nodes."""
    order, size, count = w.plan.order, len(w.masses), w.blocks[1, first] - first
    for a in range(count):
        i = w.blocks[0, first + a]
        h = width * w.alive[p, i]
        for b in range(count):
            j, mass = w.blocks[0, first + b], w.masses[i] if a == b else 0.0
            for m in range(order):
                u, v = h * (mass * x - w.samples[i * size + j, m]), h * mass * y
                for n in range(order):
                    share = w.rule[INTEGRAL + n, m]
                    _put(w.matrix, a * order + n, b * order + m, share * u, share * v)
    for n in range(count * order):
        _add(w.matrix, n, n, splat(1.0), splat(0.0))
    factorise_lanes(w.matrix, count * order)


@kernel
def _solve(w: Work, p: int, width: float, first: int, c: int) -> None:
    order, size, count = w.plan.order, len(w.masses), w.blocks[1, first] - first
    for a in range(count):
        i = w.blocks[0, first + a]
        h = width * w.alive[p, i]
        for n in range(order):
            u, v = splat(w.samples[size * size + i * len(w.state) + c, n]), splat(0.0)
            for known in range(first):
                j = w.blocks[0, known]
                rate = w.samples[i * size + j, n]
                if rate != 0:
                    u += rate * load(w.inside, (c, j * order + n, 0))
                    v += rate * load(w.inside, (c, j * order + n, 1))
            _put(w.vectors, 1, n, h * u, h * v)
        for n in range(order):
            u, v = _dot(w.rule, INTEGRAL + n, w.vectors, 1, 0, order)
            u, v = u + load(w.state, (c, i, 0)), v + load(w.state, (c, i, 1))
            _put(w.vectors, 0, a * order + n, u, v)
    solve_lanes(w.matrix, count * order, w.vectors[0])
    for a in range(count):
        for n in range(order):
            u, v = load(w.vectors, (0, a * order + n, 0)), load(w.vectors, (0, a * order + n, 1))
            _put(w.inside, c, w.blocks[0, first + a] * order + n, u, v)


@kernel
def _read_piece(w: Work, pieces: int) -> None:
    """Add its share of the integrals, and move on to its end."""
    order, size, rows = w.plan.order, len(w.masses), w.on_edges.shape[1]
    weights = size * (size + len(w.state))
    for e in range(weights, w.coefficients.shape[2]):
        for n in range(0, order, WIDTH):
            store(w.samples, (e, n), load(w.samples, (e, n)) * load(w.rule, (WEIGHT, n)) / pieces)
    for c in range(len(w.state)):
        for i in range(size):
            for r in range(rows):
                u, v = _dot(w.samples, weights + r * size + i, w.inside, c, i * order, order)
                _add(w.state, c, size + r, u, v)
            u, v = _dot(w.rule, OUTFLOW, w.inside, c, i * order, order)
            _put(w.state, c, i, u, v)
