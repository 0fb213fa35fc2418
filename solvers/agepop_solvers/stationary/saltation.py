"""What the edges of a life add to its linearisation, when crossings move some of them.

Let u change by v exp(λ t), and z by ζ exp(λ t). The age at which g reaches its level moves by

    α = -(g_u v⁻ + g_z ζ) / g',        g' = g_a + g_u F⁻,

where ⁻ and ⁺ mark the two sides. The values that arrive there change by y = v⁻ + F⁻ α, and so

    v⁺ = y + J_u y + J_z ζ + J_a α - F⁺ α,

which is the saltation matrix of a hybrid system. An integral of m gains (m⁻ - m⁺) α. A flow M
through the front is M (1 - da/dt), and changes by M_u y + M_z ζ + M_a α - λ M α.
"""

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import Floats
from agepop_solvers.stationary.emptying import empties_at
from agepop_solvers.stationary.formulas import (
    number,
    place_after,
    place_before,
    place_on_edge,
    run_at_point,
)
from agepop_solvers.stationary.work import CASCADE, ROUNDING, Life


@kernel
def clear(matrix: Floats) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@kernel
def _read_slopes(w: Life, slopes: Floats) -> None:
    run_at_point(w, w.registers.slopes)
    clear(slopes)
    for e in range(len(w.edge_entries)):
        entry = w.edge_entries[e]
        slopes[entry.row, entry.column] = number(w, entry.register)


@kernel
def _chain(w: Life, p: int, changes: Floats) -> None:
    """Follow the changes so far by those on edge p: C + D + D_u C."""
    own, size = w.edge_slopes[0], len(w.components)
    place_on_edge(w, p)
    _read_slopes(w, own)
    for row in range(len(changes)):
        for column in range(changes.shape[1]):
            value = changes[row, column] + own[row, column]
            for i in range(size):
                value += own[row, i] * changes[i, column] if changes[i, column] else 0.0
            w.edge_slopes[1, row, column] = value
    for row in range(len(changes)):
        for column in range(changes.shape[1]):
            changes[row, column] = w.edge_slopes[1, row, column]


@kernel
def _add_flows(w: Life, sign: float, alive: Floats) -> None:
    """Add F and m at the point to `shift_rates`."""
    size = len(w.components)
    run_at_point(w, w.registers.flows)
    for i in range(size):
        w.shift_rates[i] += sign * number(w, w.components[i].rate) if alive[i] else 0.0
    for q in range(len(w.moments)):
        w.shift_rates[size + q] += sign * number(w, w.moments[q].integrand)


@kernel
def _is_step(w: Life, p: int) -> bool:
    """Whether a crossing places an edge, and is more than a kink, whose terms vanish."""
    for k in range(len(w.thresholds) if p < w.plan.panels and w.triggers[p] >= 0 else 0):
        if w.crossed[p, k] != w.previous[p, k] and not w.thresholds[k].is_kink:
            return True
    return False


@kernel
def _add_crossing(w: Life, p: int, last: int, changes: Floats, fronts: Floats) -> None:
    """For a crossing on edge p, which sets off jumps up to edge `last`."""
    size, rows, by_age = len(w.components), len(changes), changes.shape[1] - 1
    threshold, gradient = w.thresholds[w.triggers[p]], w.edge_slopes[0, rows + w.triggers[p]]
    place_before(w, p, w.arriving[p], w.alive[p - 1])
    _read_slopes(w, w.edge_slopes[0])
    slope = number(w, threshold.slope)
    if not abs(slope) * w.edges[p] > ROUNDING * number(w, threshold.size):
        return  # the cohort had been at rest on the level
    for row in range(rows):
        w.shift_rates[row] = changes[row, by_age]
        for i in range(size):
            if w.alive[p - 1, i]:
                w.shift_rates[row] += changes[row, i] * number(w, w.components[i].rate)
    _add_flows(w, 1.0, w.alive[p - 1])
    place_after(w, last, w.leaving[last], w.inside[last], w.inside[last])
    _add_flows(w, -1.0, w.alive[last])
    for column in range(by_age):
        shift = -gradient[column] / slope
        for row in range(rows if shift else 0):
            changes[row, column] += w.shift_rates[row] * shift
        for edge in range(p, last + 1):
            for q in range(len(fronts)):
                fronts[q, column] -= w.masses[edge, q] * shift


@kernel
def _add_emptying(w: Life, p: int, i: int, changes: Floats) -> None:
    """Where a cohort empties, v moves that age by v / |F|, across which the integrands jump."""
    for row in range(len(changes)):
        w.shift_rates[row] = 0.0
    place_before(w, p, w.arriving[p], w.alive[p - 1])
    _add_flows(w, 1.0, w.alive[p - 1])
    fall = -w.shift_rates[i]
    place_before(w, p, w.arriving[p], w.alive[p])
    _add_flows(w, -1.0, w.alive[p])
    for row in range(len(w.components), len(changes) if fall > 0 else 0):
        changes[row, i] += w.shift_rates[row] / fall


@kernel
def across_edge(w: Life, p: int, changes: Floats, fronts: Floats) -> bool:
    """Fill in an edge's changes, with those of the cascade after it. False if it has none."""
    has_emptying = False
    for i in range(len(w.components)):
        has_emptying |= empties_at(w, p, i)
    is_cascade = p < w.plan.panels and w.triggers[p] == CASCADE
    if not (w.plan.keeps or has_emptying or w.plan.has_edge_terms or _is_step(w, p)):
        return False
    clear(changes)
    clear(fronts)
    last = p
    if w.plan.has_edge_terms and not is_cascade:
        _chain(w, p, changes)
        while last + 1 < w.plan.panels and w.triggers[last + 1] == CASCADE:
            last += 1
            _chain(w, last, changes)
    if p > 0 and _is_step(w, p):
        _add_crossing(w, p, last, changes, fronts)
    for i in range(len(w.components)):
        if empties_at(w, p, i):
            _add_emptying(w, p, i, changes)
    return True
