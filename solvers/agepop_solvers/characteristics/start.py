"""The first and the last instant, as steps of no length: the scalars that go with the densities."""

from agepop_solvers.characteristics.cuts import by_age
from agepop_solvers.characteristics.error_estimate import remember_scales
from agepop_solvers.characteristics.layout import leave_panels
from agepop_solvers.characteristics.moments import sum_outputs, sweep
from agepop_solvers.characteristics.output import pieces_needed, record_jumps, record_outputs
from agepop_solvers.characteristics.panels import SPLIT_AT, allowed_error
from agepop_solvers.characteristics.paths import build_feet, build_paths, elapsed
from agepop_solvers.characteristics.polynomials import INTEGRATE, apply, at_end, mean, nodes
from agepop_solvers.characteristics.sleepers import wake_leaving
from agepop_solvers.characteristics.step import clock_jumps, prepare, refine_ages, solve
from agepop_solvers.characteristics.strips.instants import cut_at_thresholds
from agepop_solvers.characteristics.switches import update_modes
from agepop_solvers.characteristics.work import TINY, Shape, Status, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import exp, is_finite
from agepop_solvers.lanes import WIDTH, Lanes, larger, largest, load, smaller, splat, store
from agepop_solvers.machine import Section, read, run


@kernel
def start(w: Work) -> int:
    w.now.h = 0.0
    run(w, Section.CONSTANTS.value, 1)
    store(w.memory, w.plan.starting, 1.0)
    for v in range(w.plan.variables):
        w.variables[v].value = w.memory[w.variables[v].initial, 0]
    refined, iterations = True, 0
    while refined:
        iterations = w.now.iterations
        status = prepare(w)
        if status == Status.RUNNING:
            status = _settle(w)
        if status != Status.RUNNING:
            return status
        for g in range(len(w.groups)):
            leave_panels(w, g)
        refined = cut_at_thresholds(w) or refine_ages(w, SPLIT_AT)

    w.now.needed = pieces_needed(w)
    if w.now.needed > len(w.pieces):
        w.now.iterations = iterations  # they are repeated, and count once
        return Status.NEEDS_PIECES.value
    record_outputs(w)
    remember_scales(w)
    for m in range(w.plan.unknowns):
        store(w.past, m, load(w.memory, m))
    store(w.memory, w.plan.starting, 0.0)
    for shape, width in ((Shape.ENTERING.value, 0.0), (Shape.LEAVING.value, 1.0)):
        if largest(elapsed(w, shape, 0)) == 0:  # else an earlier run has built them
            build_feet(w, shape, shape, width, 1.0)
            build_paths(w, shape, shape, width, 1.0)
    w.now.open &= clock_jumps(w) or w.plan.onsets
    w.now.started = True
    return Status.RUNNING.value


@kernel
def finish(w: Work) -> int:
    """No step starts at the last output, so if a series may jump there, solve for that instant."""
    now, iterations = w.now, w.now.iterations
    for g in range(len(w.groups)):
        if w.groups[g].sleeps:
            wake_leaving(w, g, 0.0)
    unsettled = now.open and (clock_jumps(w) or (w.plan.fluxes and _flux_jumps(w)))
    for _ in range(100 * unsettled):
        now.h = 0.0
        status = prepare(w)
        if status != Status.RUNNING:
            now.iterations = iterations
            return status
        for m in range(w.plan.unknowns):
            store(w.memory, m, at_end(load(w.past, m)))
        if solve(w) != Status.RUNNING:
            break
        if not (update_modes(w, 0) or cut_at_thresholds(w) or refine_ages(w, SPLIT_AT)):
            record_jumps(w)
            break
    now.iterations = iterations
    return Status.DONE.value


@inline
def _flux_jumps(w: Work) -> bool:
    """Whether what is about to pass some edge differs from what passed it last."""
    jumps = False
    for g in range(len(w.groups)):
        group, s = w.groups[g], 1
        for k in range(group.panels):
            if s == group.edges or w.panels[g, k].hi < w.edges[g, s]:
                continue
            for c in range(group.first, group.last):
                after = at_end(load(w.nodal, (c, k)))
                before = at_end(read(w, w.components[c].flux, s)) if s < group.reached else 0.0
                allowed = allowed_error(w, c, abs(before), w.panels[g, k].goal_weight)
                jumps |= abs(after - before) > 10 * allowed
            s += 1
    return jumps


@kernel
def _settle(w: Work) -> int:
    """Solve again until the modes, and the densities that depend on the state, stay as they are."""
    for m in range(w.plan.unknowns):
        store(w.memory, m, w.variables[m].value if m < w.plan.variables else 1.0)
    run(w, Section.RATES.value, 1)
    _seed(w, False)
    for _ in range(w.plan.moments + len(w.switches)):
        if not _guess_moments(w):
            break
    for _ in range(100):
        status = solve(w)
        if status != Status.RUNNING:
            return status
        if not (update_modes(w, 0) | (w.plan.circular and _seed(w, True))):
            return status
    return Status.NO_CONVERGENCE.value


@inline
def _guess_moments(w: Work) -> bool:
    """With nothing to start from, take whichever moments are numbers. True while any is not."""
    sweep(w, True, 1.0)
    again = False
    for m in range(w.plan.implicit, w.plan.unknowns):
        if is_finite(load(w.sums, m)):
            store(w.memory, m, load(w.sums, m))
        else:
            again = True
    run(w, Section.RATES.value, 1)
    sum_outputs(w)
    run(w, Section.SERIES.value, 1)
    again |= update_modes(w, 0)
    run(w, Section.RATES.value, 1)
    return again


@kernel
def _from_state(w: Work, c: int, lo: float, hi: float) -> Lanes:
    """A given component at the nodes of an element, which lies within one panel of the state.

    Past the last panel, the series has the value with which it ends.
    """
    component, middle = w.components[c], (lo + hi) / 2
    if middle >= component.limit:
        return splat(0.0)
    row, last = component.first_given, component.last_given - 1
    while row < last:
        k = (row + last) // 2
        row, last = (k + 1, last) if w.given[k, 1] <= middle else (row, k)
    lower, upper = w.given[row, 0], w.given[row, 1]
    z = smaller(larger(2.0 * (lo - lower + (hi - lo) * nodes()) / (upper - lower) - 1.0, -1.0), 1.0)
    older, newer, values = splat(0.0), splat(1.0), splat(0.0)
    for n in range(w.given.shape[1] - 2):
        values += newer * w.given[row, 2 + n]
        older, newer = newer, z * ((2 * n + 1) / (n + 1)) * newer - older * (n / (n + 1))
    return larger(values, component.least)


@kernel
def _seed(w: Work, solved: bool) -> bool:
    """Fill the elements with the starting values. True if they differ from what was there."""
    changed = False
    for g in range(len(w.groups)):
        group = w.groups[g]
        run(w, group.initial, WIDTH * group.elements)
        for c in range(group.first, group.last):
            component, hazard = w.components[c], 0.0
            for e in range(group.elements):
                lo, hi = w.elements[g, e].lo, w.elements[g, e].hi
                if component.last_given:
                    values = _from_state(w, c, lo, hi)
                else:
                    values = by_age(w, component.initial, e, 0)
                if solved and component.founders >= 0:
                    loss = by_age(w, w.components[component.founders].loss, e, 0) * (hi - lo)
                    values *= exp(smaller(hazard + apply(INTEGRATE, loss), 300.0))
                    hazard += mean(loss)
                gap = largest(abs(values - load(w.before, (c, e))))
                changed |= gap > 0.1 * w.plan.tolerance * largest(abs(values)) + TINY
                store(w.before, (c, e), values)
    return changed
