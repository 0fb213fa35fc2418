"""The derivatives of a life's moments by the scalars z, from the variational equations

    v' = F_u v + F_z,        v(0) = b_z,        dM/dz = ∫ (m_u v + m_z) da,

with the jumps and the terms on edges that `saltation` gives.
"""

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import WIDTH, Floats, load, store
from agepop_solvers.stationary.curves import CURVE
from agepop_solvers.stationary.edges import take_pulses
from agepop_solvers.stationary.formulas import get_curve, number
from agepop_solvers.stationary.panel import (
    dot,
    eliminate,
    fill,
    outflow,
    revisit,
    set_matrix,
    set_right_side,
)
from agepop_solvers.stationary.saltation import across_edge, clear
from agepop_solvers.stationary.work import ORDER, Life


@kernel
def _read_slopes(w: Life, p: int, slopes: Floats) -> None:
    revisit(w, p, w.registers.node_slopes)
    for e in range(len(w.node_entries)):
        get_curve(w, w.node_entries[e].register, slopes[e])


@kernel
def linearise(w: Life) -> None:
    """Keep the slopes on every panel, and the changes on every edge, of a life that is given."""
    for i in range(len(w.components)):
        w.arriving[0, i] = number(w, w.components[i].born)
    for p in range(w.plan.panels):
        take_pulses(w, p)
        outflow(w, p, w.arriving[p + 1])
    for p in range(w.plan.panels + 1):
        across_edge(w, p, w.changes[p], w.fronts[p])
        if p < w.plan.panels:
            _read_slopes(w, p, w.slopes[p])


@kernel
def _set_forcing(w: Life, row: int, scalar: int, block: int) -> None:
    """The change in a rate or an integrand, apart from that through the components of a block."""
    size, forcing = len(w.components), w.curves[CURVE]
    fill(forcing, 0.0)
    for e in range(w.first_entries[row], w.first_entries[row + 1]):
        column = w.node_entries[e].column
        if column == size + scalar:
            for j in range(0, ORDER, WIDTH):
                store(forcing, j, load(forcing, j) + load(w.slopes, (0, e, j)))
        elif column < size and w.components[column].block != block:
            for j in range(0, ORDER, WIDTH):
                term = load(w.slopes, (0, e, j)) * load(w.tangents, (column, scalar, j))
                store(forcing, j, load(forcing, j) + term)


@kernel
def _through_block(w: Life, p: int, b: int) -> None:
    block, scalars, width = w.blocks[b], len(w.inputs), w.edges[p + 1] - w.edges[p]
    size = (block.last - block.first) * ORDER
    set_matrix(w, p, b)
    for member in range(block.last - block.first):
        i = w.order[block.first + member]
        for s in range(scalars):
            start = w.edge_tangents[1, i, s] if w.alive[p, i] else 0.0
            _set_forcing(w, i, s, b)
            set_right_side(w, size + s, member, start, width * w.alive[p, i], w.curves[CURVE])
    eliminate(w.matrix, size, scalars)
    for member in range(block.last - block.first):
        i = w.order[block.first + member]
        for s in range(scalars):
            for j in range(0, ORDER, WIDTH):
                store(w.tangents, (i, s, j), load(w.matrix, (size + s, member * ORDER + j)))
            w.edge_tangents[0, i, s] = dot(w.rule[2], w.tangents[i, s])


@kernel
def _over_edge(w: Life, p: int, jacobian: Floats) -> None:
    size, changes, arriving = len(w.components), w.changes[0], w.edge_tangents[0]
    has_changes = across_edge(w, p, changes, w.fronts[0])
    for row in range(len(changes) if has_changes else size):
        for s in range(len(w.inputs)):
            change = changes[row, size + s] if has_changes else 0.0
            for i in range(size if has_changes else 0):
                change += changes[row, i] * arriving[i, s]
            if row < size:
                w.edge_tangents[1, row, s] = arriving[row, s] + change
            elif w.moments[row - size].row < len(jacobian):
                jacobian[w.moments[row - size].row, w.inputs[s].column] += change


@kernel
def add_jacobian(w: Life, jacobian: Floats) -> None:
    """Add the derivatives of those moments that have a row in it."""
    size, none = len(w.components), len(w.blocks)
    clear(w.edge_tangents[0])
    for e in range(len(w.birth_entries)):
        entry = w.birth_entries[e]
        w.edge_tangents[0, entry.row, entry.column - size] = number(w, entry.register)
    for p in range(w.plan.panels):
        _over_edge(w, p, jacobian)
        _read_slopes(w, p, w.slopes[0])
        for b in range(len(w.blocks)):
            _through_block(w, p, b)
        for q in range(len(w.moments)):
            for s in range(len(w.inputs) if w.moments[q].row < len(jacobian) else 0):
                _set_forcing(w, size + q, s, none)
                mean = dot(w.rule[1], w.curves[CURVE])
                jacobian[w.moments[q].row, w.inputs[s].column] += mean * (
                    w.edges[p + 1] - w.edges[p]
                )
    _over_edge(w, w.plan.panels, jacobian)
