"""Carry one component through one element, given its rates at the nodes.

Along a characteristic a component obeys u' = source - loss u. With the survival from its foot,
S(s) = exp(-∫_0^s loss), the integrating factor gives

    u(s) = S(s) (u(0) + ∫_0^s source / S).

Without a source that is the exponential of a quadrature, positive under any mortality.
"""

import math

import numpy as np

from agepop_solvers.characteristics.paths import (
    EARLY,
    END,
    IN_TIME,
    OUTFLOW,
    ROWS,
    along_paths,
    at_feet,
    build_paths,
    elapsed,
    integrate_paths,
    is_traced,
    joined,
    transform,
)
from agepop_solvers.characteristics.polynomials import (
    GALERKIN,
    INTEGRATE,
    WEIGHTS,
    apply,
    at_end,
    mean,
    nodes,
    row_sums,
    weights,
)
from agepop_solvers.characteristics.work import Shape, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import exp
from agepop_solvers.lanes import (
    WIDTH,
    Lanes,
    every,
    lane,
    larger,
    largest,
    load,
    splat,
    store,
)
from agepop_solvers.linear import factorise, solve
from agepop_solvers.machine import locate, read

_STIFF = 3.0
_CLOSE = 2e-3
"""Up to here the exponential is its series of degree 4, to rounding."""
# Rows at the end of the spare field, counted back: arrivals, a shared survival, and integrals.
_ARRIVALS, _SHARED, _INTEGRALS = WIDTH, WIDTH + 1, 3 * WIDTH + 1


@inline
def inflow(w: Work, g: int, c: int, interval: int) -> Lanes:
    """What enters an interval: the flux that reaches its lower edge, after any jump there."""
    component = w.components[c]
    flux = read(w, component.flux, interval)
    if component.has_jump:
        flux = flux * read(w, component.passing, interval) + read(w, component.gain, interval)
    return flux if w.edges[g, interval] < component.limit else splat(0.0)


@inline
def note_change(w: Work, c: int, change: Lanes, size: Lanes) -> None:
    component = w.components[c]
    component.change = max(component.change, largest(change))
    component.size = max(component.size, largest(size))


@kernel
def advance_lagrangian(w: Work, c: int, first: int, last: int, measured: bool) -> None:
    """A run of elements whose nodes move with their cohorts.

    Where the loss is free of age, one survival serves all their cohorts.
    """
    component, memory, h = w.components[c], w.memory, w.now.h
    losses, stride = locate(w, component.loss, 0)
    value, has_source, spare = locate(w, component.value, 0)[0], component.has_source, len(memory)
    known = lost = left = splat(np.nan)
    change = size = splat(0.0)
    for e in range(first, last):
        loss, survival, step = losses + stride * WIDTH * e, spare - _SHARED, 0
        if stride and not is_ageless(w, loss):
            known, survival, step = splat(np.nan), spare - _INTEGRALS, 1
            transform(w, IN_TIME, loss, survival)
            lost = row_sums(memory, loss, 1, weights() * h)
            _to_survival(w, c, e, survival)
            left = exp(-lost)
        elif not every(load(memory, loss) == known):
            known = load(memory, loss)
            store(memory, survival, exp(apply(INTEGRATE, known) * -h))
            lost = splat(h * mean(known))
            left = exp(-lost)
        start, out = load(w.before, (c, e)), value + WIDTH * e
        if has_source:
            _with_arrivals(w, c, e, survival, step, lost, left)
        else:
            store(w.after, (c, e), start * left)
        for i in range(WIDTH):
            if has_source:
                values = load(memory, spare - _ARRIVALS + i)
            else:
                values = load(memory, survival + i * step) * w.before[c, e, i]
            if measured:
                change = larger(change, abs(values - load(memory, out + i)))
                size = larger(size, abs(values))
            store(memory, out + i, values)
    if measured:
        note_change(w, c, change, size)


@kernel
def _to_survival(w: Work, c: int, e: int, first: int) -> None:
    """Turn eight rows of ∫ loss / h into survivals.

    Once the iteration is close, a short series gives their change since an earlier sweep.
    """
    memory, kept, h, apart = w.memory, w.survivals, w.now.h, splat(0.0)
    for i in range(WIDTH):
        apart += abs(load(kept, (c, e, i)) - load(memory, first + i))
    if every(apart * h < _CLOSE):
        for i in range(WIDTH):
            x = (load(kept, (c, e, i)) - load(memory, first + i)) * h
            change = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))
            store(memory, first + i, load(kept, (c, e, WIDTH + i)) * (1.0 + change))
        return
    for i in range(WIDTH):
        hazard = load(memory, first + i)
        survival = exp(hazard * -h)
        store(kept, (c, e, i), hazard)
        store(kept, (c, e, WIDTH + i), survival)
        store(memory, first + i, survival)


@kernel
def _with_arrivals(
    w: Work, c: int, e: int, survival: int, step: int, lost: Lanes, left: Lanes
) -> None:
    """Leave a Lagrangian element's values in the rows of the arrivals, and set its end."""
    component, memory, h = w.components[c], w.memory, w.now.h
    (first, stride), out = locate(w, component.source, WIDTH * e), len(memory) - _ARRIVALS
    for i in range(WIDTH):
        source = load(memory, first + i * stride)
        store(memory, out + i, _over_survival(source, load(memory, survival + i * step)))
    start = load(w.before, (c, e))
    store(w.after, (c, e), (start + row_sums(memory, out, 1, weights()) * h) * left)
    transform(w, IN_TIME, out, out)
    for i in range(WIDTH):
        values = w.before[c, e, i] + load(memory, out + i) * h
        store(memory, out + i, values * load(memory, survival + i * step))
    for i in range(WIDTH if largest(lost) > _STIFF else 0):
        source = load(memory, first + i * stride)
        if lane(lost, i) > _STIFF and largest(abs(source)) > 0:
            loss = read(w, component.loss, WIDTH * e + i)
            values = _stiff_cohort(w, w.before[c, e, i], loss, source)
            store(memory, out + i, values)
            w.after[c, e, i] = at_end(values)


@kernel
def _stiff_cohort(w: Work, start: float, loss: Lanes, source: Lanes) -> Lanes:
    """By discontinuous Galerkin, where the loss is too stiff for the integrating factor."""
    matrix, values = w.small[:WIDTH], w.small[WIDTH:]
    for j in range(WIDTH):
        for k in range(WIDTH):
            matrix[j, k] = (j == k) + w.now.h * GALERKIN[k, j] * lane(loss, k)
    store(values, 0, start + apply(GALERKIN, source) * w.now.h)
    factorise(matrix, w.small_pivots)
    solve(matrix, w.small_pivots, values)
    return load(values, 0)


@inline
def _over_survival(source: Lanes, survival: Lanes) -> Lanes:
    """Arrivals as the number at the foot that would have left as many."""
    return source / (survival + (source == 0.0))


@kernel
def advance_boundary(w: Work, g: int, c: int, e: int, entering: Lanes) -> None:
    """An element that touches an edge. Its nodes are traced back along characteristics."""
    component, h = w.components[c], w.now.h
    loss, stride = locate(w, component.loss, WIDTH * e)
    start, has_source = load(w.before, (c, e)), component.has_source
    arrivals, integrals = len(w.memory) - _ARRIVALS, len(w.memory) - _INTEGRALS
    stride = 0 if stride == 0 or is_ageless(w, loss) else 1
    element = w.elements[g, e]
    uniform = stride == 0 and every(load(w.memory, loss) == w.memory[loss, 0])
    slot = element.slot
    if not is_traced(w, slot) and (component.has_source or not uniform):
        build_paths(w, slot, element.shape, (element.hi - element.lo) / h, element.pace)
    if element.shape == Shape.EULERIAN and component.has_source:
        _eulerian_with_source(w, g, c, e, entering)
        return
    rows = ROWS if element.shape == Shape.EULERIAN else EARLY
    unused = OUTFLOW if slot == Shape.ENTERING else END if slot == Shape.LEAVING else ROWS
    if not uniform:
        integrate_paths(w, slot, loss, stride, integrals)
    survival, rate = splat(1.0), -h * w.memory[loss, 0]
    for row in range(rows):
        # Those who leave all set out at once, so under a loss free of age they survive alike.
        if row != unused and (row == 0 or stride or slot != Shape.LEAVING):
            survival = exp(
                elapsed(w, slot, row) * rate if uniform else load(w.memory, integrals + row) * -h
            )
        store(w.scratch, row, survival)
    if has_source:
        for i in range(WIDTH):
            source = read(w, component.source, WIDTH * e + i)
            store(w.memory, arrivals + i, _over_survival(source, load(w.scratch, i)))
        integrate_paths(w, slot, arrivals, 1, integrals)
    for row in range(rows):
        if row != unused:
            values = at_feet(w, slot, row, start, entering)
            if has_source:
                values += load(w.memory, integrals + row) * h
            store(w.scratch, row, values * load(w.scratch, row))
    if slot == Shape.LEAVING:
        store(w.scratch, END, load(w.scratch, OUTFLOW))
    elif element.shape == Shape.EULERIAN:
        store(w.scratch, OUTFLOW, joined(w, slot, load(w.scratch, EARLY), load(w.scratch, OUTFLOW)))


@kernel
def _eulerian_with_source(w: Work, g: int, c: int, e: int, entering: Lanes) -> None:
    """Survival since the foot has a kink in an Eulerian element, so it cannot be the factor here.

    The factor is that of the mean loss over age, and the rest of the loss is iterated.
    """
    component, h = w.components[c], w.now.h
    slot, width = w.elements[g, e].slot, w.elements[g, e].hi - w.elements[g, e].lo
    start, spare, typical = load(w.before, (c, e)), len(w.memory) - _ARRIVALS, 0.0
    for i in range(WIDTH):
        typical += WEIGHTS[i] * mean(read(w, component.loss, WIDTH * e + i))
        survival = exp(elapsed(w, slot, i) * (-h * typical))
        store(w.scratch, i, at_feet(w, slot, i, start, entering) * survival)
    factors = exp(nodes() * (width * typical))
    for _ in range(30):
        rest = change = size = splat(0.0)
        for i in range(WIDTH):
            excess = read(w, component.loss, WIDTH * e + i) - typical
            gain = read(w, component.source, WIDTH * e + i) - excess * load(w.scratch, i)
            store(w.memory, spare + i, gain * lane(factors, i))
            rest = larger(rest, abs(excess))
        for row in range(ROWS):
            factor = splat(lane(factors, row) if row < WIDTH else math.exp(width * typical))
            gained = along_paths(w, slot, row, spare, 1) * h / (factors if row == END else factor)
            survival = exp(elapsed(w, slot, row) * (-h * typical))
            values = at_feet(w, slot, row, start, entering) * survival + gained
            if row < WIDTH:
                change = larger(change, abs(values - load(w.scratch, row)))
                size = larger(size, abs(values))
            store(w.scratch, row, values)
        if largest(change) * largest(rest) * width <= 1e-3 * w.plan.tolerance * largest(size):
            break
    store(w.scratch, OUTFLOW, joined(w, slot, load(w.scratch, EARLY), load(w.scratch, OUTFLOW)))


@inline
def is_ageless(w: Work, first: int) -> bool:
    """Whether a rate is the same at all of an element's ages, as within a class of a table."""
    if w.memory[first, 0] != w.memory[first + WIDTH - 1, 0]:
        return False
    apart = splat(0.0)
    for i in range(1, WIDTH):
        apart += abs(load(w.memory, first + i) - load(w.memory, first))
    return every(apart == 0.0)


@inline
def at_time(w: Work, operand: int, e: int, weights: Lanes) -> Lanes:
    """A register over an element's ages, at the time that these interpolation weights pick."""
    first, stride = locate(w, operand, WIDTH * e)
    return row_sums(w.memory, first, stride, weights)
