"""The characteristics inside an element that touches an interval's edge.

In such an element the nodes do not move with the cohorts: at each of the step's times they are
the Gauss nodes of the part that is then inside the interval. Each node is traced back to its
*foot*, on the ages at the step's start or on the inflow. The value at the foot, and the integral
of a rate along the path, are then linear in known nodal values, and this module builds and
applies those operators. They depend only on the element's outline, so the two triangles are
built once, and Eulerian elements of one width share theirs.

A triangle is self-similar about its apex. With τ the time from there, the mean of τ^q f(x) along
the path between a node and the edge is τ^q (K_q f)(x). So in powers of τ the operator on 64 nodal
rates falls into eight blocks K_q, which is far less to read and to multiply.

Rows 0 to 7 are the nodes by age, with the times in their lanes. Three more rows follow.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from agepop_solvers.characteristics.polynomials import (
    INTEGRATE,
    NODES,
    TO_LEGENDRE,
    WEIGHTS,
    basis,
    end_weights,
    nodes,
    row_sums,
    start_weights,
    weights,
    weights_at,
)
from agepop_solvers.characteristics.work import Shape, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import WIDTH, Lanes, choose, lane, load, splat, store

OUTFLOW = 8
"""The row on the element's upper side, with the times in its lanes."""
END = 9
"""The row at the end of the step, with the ages in its lanes."""
EARLY = 10
"""In an Eulerian element, the outflow until the first newcomer leaves; OUTFLOW is then the rest."""
ROWS = 11

# Columns of a row: the weights of 64 nodal rates, of 8 starting values and of 8 inflows.
# After the path's length, 8 columns take the two rows of outflow to the step's times,
# and 8 are the weights of a rate that is the same at every age. The last says whether
# the weights of rates have been built.
_START, _INFLOW, _ELAPSED, _JOIN, _BY_TIME, _TRACED, COLUMNS = 64, 72, 80, 81, 89, 97, 98


def _blocks() -> np.ndarray:
    """K_q of the entering triangle, as `[node, node that is read, q]`."""
    back = np.outer(NODES, NODES)
    by_age = legendre.legval(2 * (NODES[:, None] - back) / (1 - back) - 1, TO_LEGENDRE.T)
    return np.einsum("kig,igq,g->ikq", by_age, (1 - back[..., None]) ** _DEGREES, WEIGHTS)


_DEGREES = np.arange(WIDTH)
_POWERS = np.array(
    [
        [(-1.0) ** (n + q) * math.comb(n, q) * math.comb(n + q, q) for q in range(WIDTH)]
        for n in range(WIDTH)
    ]
)
_VALUES = NODES ** _DEGREES[:, None]
# A leaving triangle is an entering one turned about, and each pair below is by `Shape`.
_BLOCKS = np.array([_blocks(), _blocks()[::-1, ::-1]])
_MATRICES = np.array(
    [
        _POWERS,
        _POWERS * (-1.0) ** _DEGREES[:, None],
        _VALUES,
        _VALUES[:, ::-1],
        TO_LEGENDRE,
        INTEGRATE,
    ]
)
_TO_POWERS, _FROM_POWERS, _TO_LEGENDRE, IN_TIME = 0, 2, 4, 5


@kernel
def transform(w: Work, matrix: int, source: int, target: int) -> None:
    """Apply one of the matrices above to eight rows of memory. The target may be the source."""
    memory = w.memory
    for i in range(0, WIDTH, 4):
        a = b = c = d = splat(0.0)
        for k in range(WIDTH):
            row = load(_MATRICES, (matrix, k))
            a, b = a + row * memory[source + i, k], b + row * memory[source + i + 1, k]
            c, d = c + row * memory[source + i + 2, k], d + row * memory[source + i + 3, k]
        store(memory, target + i, a)
        store(memory, target + i + 1, b)
        store(memory, target + i + 2, c)
        store(memory, target + i + 3, d)


@inline
def _foot(shape: int, width: float, pace: float, row: int) -> tuple[Lanes, Lanes, Lanes]:
    """A row's times and ages in units of the step, and whether each node entered during it."""
    time = splat(1.0) if row == END else nodes()
    x = nodes() if row == END else splat(NODES[row] if row < WIDTH else 1.0)
    if shape == Shape.EULERIAN and row == OUTFLOW:
        return width * pace + (1.0 - width * pace) * time, x * width, splat(1.0)
    if shape == Shape.EULERIAN and row == EARLY:
        return width * pace * time, x * width, splat(1.0 - pace)
    if shape == Shape.LEAVING:
        return time, time + x * (1.0 - time), splat(0.0)
    age = x * time if shape == Shape.ENTERING else x * width
    return time, age, age * pace <= time


@kernel
def build_feet(w: Work, slot: int, shape: int, width: float, pace: float) -> None:
    """`width` is the element's width at the start, over the length of the step.

    `pace` is the time that a unit of age takes: 1, or 0 in an interval that is crossed at once.
    """
    w.shapes[slot, 0, _TRACED, 0] = False
    for row in range(ROWS):
        time, age, entered = _foot(shape, width, pace, row)
        store(w.shapes, (slot, row, _ELAPSED), choose(entered, age, time))
        for i in range(WIDTH):
            old, new = basis(i, (age - time) / width), basis(i, time - age * pace)
            store(w.shapes, (slot, row, _START + i), choose(entered, 0.0, old))
            store(w.shapes, (slot, row, _INFLOW + i), choose(entered, new, 0.0))
        if shape == Shape.EULERIAN and row in (OUTFLOW, EARLY):
            span = width * pace if row == EARLY else 1.0 - width * pace
            for i in range(WIDTH):
                column = weights_at(lane(time, i)) * (span * WEIGHTS[i]) / weights()
                store(w.shapes, (slot, row, _JOIN + i), column)


@inline
def is_traced(w: Work, slot: int) -> bool:
    """Whether a slot holds its paths, and not only their feet."""
    return bool(w.shapes[slot, 0, _TRACED, 0])


@kernel
def build_paths(w: Work, slot: int, shape: int, width: float, pace: float) -> None:
    w.shapes[slot, 0, _TRACED, 0] = True
    for row in range(ROWS):
        time, age, entered = _foot(shape, width, pace, row)
        elapsed = choose(entered, age, time)
        for column in range(_START):
            store(w.shapes, (slot, row, column), 0.0)
        for k in range(WIDTH):
            t, a = time - elapsed * (pace * NODES[k]), age - elapsed * NODES[k]
            if shape == Shape.LEAVING:
                x = (age - time) / (1.0 - t)
            else:
                x = a / t if shape == Shape.ENTERING else a / width
            _add_point(w, slot, row, t, x, elapsed * WEIGHTS[k])
        for j in range(WIDTH):
            column = splat(0.0)
            for i in range(WIDTH):
                column += load(w.shapes, (slot, row, WIDTH * i + j))
            store(w.shapes, (slot, row, _BY_TIME + j), column)


@inline
def _add_point(w: Work, slot: int, row: int, t: Lanes, x: Lanes, weight: Lanes) -> None:
    for j in range(WIDTH):
        store(w.scratch, j, basis(j, t))
    for i in range(WIDTH):
        by_age = weight * basis(i, x)
        for j in range(WIDTH):
            place = (slot, row, WIDTH * i + j)
            store(w.shapes, place, load(w.shapes, place) + by_age * load(w.scratch, j))


@inline
def at_feet(w: Work, slot: int, row: int, start: Lanes, inflow: Lanes) -> Lanes:
    """The values with which a row's cohorts set out."""
    old, new = splat(0.0), splat(0.0)
    if slot != Shape.ENTERING:
        for i in range(WIDTH):
            old += load(w.shapes, (slot, row, _START + i)) * lane(start, i)
    if slot != Shape.LEAVING:
        for i in range(WIDTH):
            new += load(w.shapes, (slot, row, _INFLOW + i)) * lane(inflow, i)
    return old + new


@inline
def joined(w: Work, slot: int, early: Lanes, late: Lanes) -> Lanes:
    """The L² projection of an Eulerian element's two parts of outflow.

    Interpolating them instead would amplify errors from one such interval to the next.
    """
    outflow = splat(0.0)
    for i in range(WIDTH):
        outflow += load(w.shapes, (slot, EARLY, _JOIN + i)) * lane(early, i)
        outflow += load(w.shapes, (slot, OUTFLOW, _JOIN + i)) * lane(late, i)
    return outflow


@inline
def elapsed(w: Work, slot: int, row: int) -> Lanes:
    """The length of a row's paths, as a share of the step."""
    return load(w.shapes, (slot, row, _ELAPSED))


@inline
def along_paths(w: Work, slot: int, row: int, first: int, stride: int) -> Lanes:
    """The integrals along a row's paths of the rate whose nodal values start at row `first`."""
    a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(WIDTH if stride else 1):
        at = first + i
        for j in range(0, WIDTH, 4):
            column = (WIDTH * i if stride else _BY_TIME) + j
            a += load(w.shapes, (slot, row, column)) * w.memory[at, j]
            b += load(w.shapes, (slot, row, column + 1)) * w.memory[at, j + 1]
            c += load(w.shapes, (slot, row, column + 2)) * w.memory[at, j + 2]
            d += load(w.shapes, (slot, row, column + 3)) * w.memory[at, j + 3]
    return (a + b) + (c + d)


@kernel
def integrate_paths(w: Work, slot: int, first: int, stride: int, out: int) -> None:
    """Put `along_paths` for every row in memory from `out` on, which needs room for 16."""
    if stride == 0 or slot >= Shape.EULERIAN:
        for row in range(ROWS if slot >= Shape.EULERIAN else EARLY):
            store(w.memory, out + row, along_paths(w, slot, row, first, stride))
        return
    memory = w.memory
    _means_to_edge(w, slot, first, out)
    if slot == Shape.ENTERING:
        store(memory, out + END, row_sums(memory, out, 1, end_weights()) * nodes())
        for i in range(WIDTH):
            store(memory, out + i, load(memory, out + i) * elapsed(w, slot, i))
        return
    # From the foot to a node is from the foot to the edge, less from the node to the edge.
    whole = row_sums(memory, out, 1, start_weights())
    for i in range(WIDTH):
        full, rest = at_feet(w, slot, i, whole, whole), (1.0 - nodes()) * (1.0 - NODES[i])
        store(memory, out + i, full * nodes() + (full - load(memory, out + i)) * rest)
    store(memory, out + OUTFLOW, at_feet(w, slot, OUTFLOW, whole, whole) * nodes())


@inline
def _means_to_edge(w: Work, shape: int, first: int, out: int) -> None:
    """A rate's mean between each node of a triangle and the edge.

    It reaches the powers by way of Legendre's series, whose small last terms keep rounding small.
    """
    powers = out + WIDTH
    transform(w, _TO_LEGENDRE, first, powers)
    transform(w, _TO_POWERS + shape, powers, powers)
    for i in range(WIDTH):
        even = odd = splat(0.0)
        for k in range(0, WIDTH, 2):
            even += load(_BLOCKS, (shape, i, k)) * load(w.memory, powers + k)
            odd += load(_BLOCKS, (shape, i, k + 1)) * load(w.memory, powers + k + 1)
        store(w.memory, out + i, even + odd)
    transform(w, _FROM_POWERS + shape, out, out)
