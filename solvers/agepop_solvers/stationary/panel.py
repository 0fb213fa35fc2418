"""The equations u' = F on one panel, by the discontinuous Galerkin method.

With S the inverse of the weak derivative, the values at the nodes of a panel of width h solve

    u = u⁺ + h S F(u),

where u⁺ leaves its lower edge. Components that feed each other are solved for together, by
Newton's method unless F is linear in them, and after those that they read.
"""

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import WIDTH, Floats, larger, largest, load, splat, store, total
from agepop_solvers.stationary.formulas import (
    get,
    get_curve,
    place_nodes,
    put_curve,
    run_at_nodes,
)
from agepop_solvers.stationary.work import ORDER, Life

_MOST_ITERATIONS = 20


@inline
def fill(curve: Floats, value: float) -> None:
    for j in range(0, ORDER, WIDTH):
        store(curve, j, value)


@inline
def dot(x: Floats, y: Floats) -> float:
    return float(total(load(x, 0) * load(y, 0) + load(x, WIDTH) * load(y, WIDTH)))


@inline
def peak(curve: Floats) -> float:
    return float(largest(larger(abs(load(curve, 0)), abs(load(curve, WIDTH)))))


@kernel
def multiply(matrix: Floats, curve: Floats, product: Floats) -> None:
    """For a matrix that is stored by column."""
    for j in range(0, matrix.shape[1], WIDTH):
        even, odd = splat(0.0), splat(0.0)
        for n in range(0, ORDER, 2):
            even += load(matrix, (n, j)) * curve[n]
            odd += load(matrix, (n + 1, j)) * curve[n + 1]
        store(product, j, even + odd)


@kernel
def set_right_side(
    w: Life, column: int, member: int, start: float, width: float, forcing: Floats
) -> None:
    """u⁺ + h S f, for one member of a block. Where h is 0, f is not read."""
    multiply(w.integral, forcing, w.curves[0])
    for j in range(0, ORDER, WIDTH):
        rise = width * load(w.curves, (0, j)) if width else splat(0.0)
        store(w.matrix, (column, member * ORDER + j), start + rise)


@kernel
def set_matrix(w: Life, p: int, b: int) -> None:
    """I - h S F_u for block b, whose section has been run."""
    block, matrix = w.blocks[b], w.matrix
    size = (block.last - block.first) * ORDER
    for column in range(size):
        for j in range(0, size, WIDTH):
            store(matrix, (column, j), 0.0)
    for e in range(block.first_entry, block.last_entry):
        entry = w.block_entries[e]
        if not w.alive[p, w.order[block.first + entry.row]]:
            continue
        get_curve(w, entry.register, w.curves[0])
        for n in range(ORDER):
            factor = (w.edges[p] - w.edges[p + 1]) * w.curves[0, n]
            for j in range(0, ORDER, WIDTH):
                place = entry.column * ORDER + n, entry.row * ORDER + j
                store(matrix, place, factor * load(w.integral, (n, j)))
    for column in range(size):
        matrix[column, column] += 1.0


@kernel
def eliminate(matrix: Floats, size: int, sides: int) -> None:
    """Gauss-Jordan elimination, which leaves the solutions in place of the right sides.

    S is nearly triangular, so no rows are exchanged, and a component that is absent takes up no
    rounding from the others.
    """
    for k in range(size):
        scale = 1.0 / matrix[k, k]
        for column in range(k + 1, size + sides):
            factor = matrix[column, k] * scale
            if factor != 0:
                for j in range(0, size, ORDER):
                    for r in range(0, ORDER, WIDTH):
                        rest = load(matrix, (column, j + r)) - factor * load(matrix, (k, j + r))
                        store(matrix, (column, j + r), rest)
                matrix[column, k] = factor


@kernel
def run_block(w: Life, p: int, b: int) -> None:
    block = w.blocks[b]
    for i in w.order[block.first : block.last]:
        put_curve(w, w.components[i].node_value, w.values[p, i])
    run_at_nodes(w, block.section, block.section)


@kernel
def _newton_step(w: Life, p: int, b: int) -> float:
    """From v, solve u' = F(v) + F_u(v) (u - v). Returns the largest relative change, or NaN."""
    block, forcing, width = w.blocks[b], w.curves[1], w.edges[p + 1] - w.edges[p]
    members = block.last - block.first
    run_block(w, p, b)
    set_matrix(w, p, b)
    for member in range(members):
        i = w.order[block.first + member]
        get_curve(w, w.components[i].node_rate, forcing)
        for e in range(block.first_entry, block.first_entry if block.linear else block.last_entry):
            entry = w.block_entries[e]
            other = w.values[p, w.order[block.first + entry.column]]
            for j in range(0, ORDER if entry.row == member else 0, WIDTH):
                known = get(w, entry.register, j // WIDTH) * load(other, j)
                store(forcing, j, load(forcing, j) - known)
        set_right_side(w, members * ORDER, member, w.leaving[p, i], width * w.alive[p, i], forcing)
    eliminate(w.matrix, members * ORDER, 1)
    worst = 0.0
    for member in range(members):
        values, changes = w.values[p, w.order[block.first + member]], w.curves[0]
        for j in range(0, ORDER, WIDTH):
            solved = load(w.matrix, (members * ORDER, member * ORDER + j))
            store(changes, j, solved - load(values, j))
            store(values, j, solved)
            worst += total(solved * 0.0)
        change = peak(changes) / (peak(values) + 1e-112)
        worst = change if change > worst else worst
    return worst


@kernel
def solve_panel(w: Life, p: int, end: float) -> bool:
    """Solve panel p, which ends at this age, and evaluate its integrands and event functions."""
    w.edges[p + 1] = end
    place_nodes(w, p)
    for b in range(len(w.blocks)):
        block = w.blocks[b]
        for i in w.order[block.first : block.last]:
            fill(w.values[p, i], 0.0 if block.linear else w.leaving[p, i])
        iterations, change = 1, _newton_step(w, p, b)
        while not block.linear and change > 1e-8 and iterations < _MOST_ITERATIONS:
            iterations, change = iterations + 1, _newton_step(w, p, b)
        if change != change or (change > 1e-8 and not block.linear):
            return False
        run_block(w, p, b)
    run_at_nodes(w, w.registers.integrals, w.registers.integrals)
    return True


@kernel
def revisit(w: Life, p: int, last: int) -> None:
    """Evaluate the formulas of a panel whose values are known, up to some section."""
    place_nodes(w, p)
    for b in range(len(w.blocks)):
        run_block(w, p, b)
    run_at_nodes(w, w.registers.integrals, last)


@kernel
def outflow(w: Life, p: int, values: Floats) -> None:
    """The components at the end of a panel."""
    for i in range(len(w.components)):
        values[i] = dot(w.rule[2], w.values[p, i])
