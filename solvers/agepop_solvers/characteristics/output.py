"""Record what an accepted step holds: outputs anywhere inside it, and events."""

from agepop_solvers.characteristics.emptying import first_shortfall
from agepop_solvers.characteristics.polynomials import (
    at_start,
    evaluate,
    next_sign_change,
    nodes,
    to_legendre,
    truncation_error,
    weighted_basis,
    weights,
    weights_at,
)
from agepop_solvers.characteristics.transport import at_time
from agepop_solvers.characteristics.work import EventKind, Shape, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import (
    WIDTH,
    Lanes,
    lane,
    larger,
    largest,
    load,
    smaller,
    smallest,
    splat,
    store,
    total,
)
from agepop_solvers.machine import read


@inline
def outputs_due(w: Work) -> int:
    """The index after this step's last output. One that falls on its end belongs to it."""
    end = w.now.elapsed + w.now.h
    if w.now.h > 0:
        end += min(1e-12 * (abs(w.plan.start) + end), 1e-3 * w.now.h)
    k = w.now.output
    while k < len(w.times) and w.times[k] <= end:
        k += 1
    return k


@kernel
def inner_outputs(w: Work) -> int:
    """How many outputs lie before the step's end."""
    last = outputs_due(w)
    while last > w.now.output and share_at(w, last - 1) > 1 - 1e-13:
        last -= 1
    return int(last - w.now.output)


@kernel
def pieces_needed(w: Work) -> int:
    """With those that strips have recorded, or have had no room for."""
    if w.plan.series_only:
        return 0
    needed = w.now.pieces
    for g in range(len(w.groups)):
        outputs = outputs_due(w) - w.now.output - inner_outputs(w) * w.groups[g].marches
        for c in range(w.groups[g].first, w.groups[g].last):
            needed += outputs * w.groups[g].elements * (WIDTH if w.components[c].can_empty else 1)
    return int(needed)


@inline
def share_at(w: Work, k: int) -> float:
    """The share of the step that has passed at output k."""
    return min((w.times[k] - w.now.elapsed) / w.now.h, 1.0) if w.now.h > 0 else 1.0


@kernel
def record_outputs(w: Work) -> None:
    due = outputs_due(w)
    if w.now.open and w.now.error <= 1:
        record_jumps(w)
    w.now.open = due > w.now.output and share_at(w, due - 1) > 1 - 1e-9
    _record_series(w, due)
    for k in range(w.now.output, 0 if w.plan.series_only else due):
        share = share_at(w, k)
        for g in range(len(w.groups)):
            recorded = w.groups[g].marches and share <= 1 - 1e-13
            for c in range(w.groups[g].first, 0 if recorded else w.groups[g].last):
                _record_profile(w, g, c, k, share)
    w.now.output = due


@kernel
def record_jumps(w: Work) -> None:
    """Give the last output the value that starts there, in each series that jumps.

    A jump that is missed is an error of its own size, so one counts from half the tolerance on.
    Up to ten tolerances it must also exceed the error of reading the polynomial at its start.
    """
    k = w.now.output - 1
    for s in range(w.plan.outputs):
        values, before = load(w.memory, w.series[s]), w.values[s, k]
        after = lane(values, 0) + at_start(values - lane(values, 0))
        allowed = w.plan.tolerance * max(abs(before), largest(abs(values)))
        misread = 10 * truncation_error(values - lane(values, 0))
        if abs(after - before) > min(max(misread, allowed / 2), 10 * allowed):
            w.values[s, k] = after


@inline
def _record_series(w: Work, due: int) -> None:
    lo = 0.0
    for k in range(w.now.output, min(due + 1, len(w.times))):
        hi = share_at(w, k) if k < due else 1.0
        point, average = weights_at(hi), weights()
        if hi - lo < 1:
            average = weighted_basis(lo + (hi - lo) * nodes(), weights())
        for s in range(len(w.series)):
            level = w.memory[w.series[s], 0]  # taken out first, so that a constant stays exact
            values = load(w.memory, w.series[s]) - level
            w.values[s, k] = level + total(values * point) if w.now.h > 0 else level
            if w.now.h > 0:
                w.integrals[s, k] += w.now.h * (hi - lo) * (level + total(values * average))
        lo = hi


@kernel
def _record_profile(w: Work, g: int, c: int, k: int, share: float) -> None:
    component, ended, point = w.components[c], share > 1 - 1e-13, weights_at(share)
    lo = 0.0
    for e in range(w.groups[g].elements):
        element = w.elements[g, e]
        hi = element.end if ended else element.hi + share * element.hi_moves
        hi = min(hi, w.edges[g, element.interval + 1])
        if hi <= lo or lo >= component.limit or (ended and element.shape == Shape.LEAVING):
            continue
        values = load(w.after, (c, e)) if ended else at_time(w, component.value, e, point)
        if component.can_empty:
            _record_positive(w, c, k, lo, hi, to_legendre(values))
        else:
            record_piece(w, c, k, lo, hi, to_legendre(values))
        if element.sleeper and component.scalable:
            w.pieces[w.now.pieces - 1].sleeper = element.sleeper
            w.sleepers[element.sleeper].recorded = True
        lo = hi


@inline
def _record_positive(w: Work, c: int, k: int, lo: float, hi: float, coefficients: Lanes) -> None:
    left = 0.0
    for _ in range(WIDTH):
        right, positive = next_sign_change(coefficients, left)
        part = to_legendre(evaluate(coefficients, left + (right - left) * nodes()))
        ages = lo + left * (hi - lo), hi if right == 1 else lo + right * (hi - lo)
        if ages[1] > ages[0]:
            record_piece(w, c, k, ages[0], ages[1], part if positive else splat(0.0))
        if right == 1:
            break
        left = right


@inline
def record_piece(w: Work, c: int, k: int, lo: float, hi: float, coefficients: Lanes) -> None:
    """One for which there is no room is only counted."""
    if w.now.pieces < len(w.pieces):
        piece = w.pieces[w.now.pieces]
        piece.component, piece.output, piece.sleeper, piece.lo, piece.hi = c, k, 0, lo, hi
        store(w.coefficients, w.now.pieces, coefficients)
    w.now.pieces += 1


@inline
def _add_event(w: Work, kind: int, which: int, t: float, age: float) -> None:
    event = w.events[w.now.events]
    event.kind, event.which, event.t, event.age = kind, which, t, age
    w.now.events += 1


@kernel
def record_events(w: Work) -> None:
    t = w.plan.start + w.now.elapsed
    for v in range(w.plan.variables):
        variable = w.variables[v]
        held = w.memory[variable.held, 0] != 0
        if held and not variable.was_held:
            _add_event(w, EventKind.FLOOR.value, v, t, 0.0)
        variable.was_held = held
    for g in range(len(w.groups)):
        group = w.groups[g]
        for c in range(group.first, group.last):
            if w.components[c].can_empty and not w.components[c].fell_short:
                share = first_shortfall(w, g, c)
                if share <= 1:
                    w.components[c].fell_short = w.now.emptied = True
                    _add_event(w, EventKind.SHORTFALL.value, c, t + share * w.now.h, 0.0)
        for m in range(group.first_threshold, group.last_threshold):
            c, time = w.thresholds[m].empties, w.thresholds[m].shortfall
            if time <= w.now.h and not w.components[c].fell_short:
                w.components[c].fell_short = True
                _add_event(w, EventKind.SHORTFALL.value, c, t + time, 0.0)
        for k in range(group.first_sign_check, group.last_sign_check):
            check = w.sign_checks[k]
            if not check.seen and (check.value >= 0 or not group.marches):
                _check_sign(w, g, k)
            elif not check.seen and check.t <= w.now.h:
                check.seen = True
                _add_event(w, EventKind.NEGATIVE.value, k, t + check.t, check.age)


@inline
def _check_sign(w: Work, g: int, k: int) -> None:
    check, group = w.sign_checks[k], w.groups[g]
    age = group.on_edges.age if check.on_edges else group.inside.age
    rows = group.reached if check.on_edges else WIDTH * group.elements
    rows = 1 if check.value >= 0 else rows
    least, size = splat(0.0), splat(0.0)
    for row in range(rows):
        values = read(w, check.value, row)
        least, size = smaller(least, values), larger(size, values)
    if smallest(least) >= -1e-13 * largest(size):
        return
    for row in range(rows):
        for j in range(WIDTH):
            if not check.seen and lane(read(w, check.value, row), j) < -1e-13 * largest(size):
                check.seen = True
                t, where = w.memory[w.plan.time, j], lane(read(w, age, row), j)
                _add_event(w, EventKind.NEGATIVE.value, k, t, 0.0 if group.marches else where)
