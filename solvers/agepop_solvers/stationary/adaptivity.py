"""The choice of a life's grid, and of its horizon where ages are unbounded.

A panel is bisected if its last Legendre coefficients, times its width, exceed the tolerance. They
are those of the densities, the traits times the densities and the integrands, each as a share of
its integral.
"""

import math

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import WIDTH, load, splat, store, total
from agepop_solvers.stationary.curves import CURVE, SERIES, expand
from agepop_solvers.stationary.edges import copy
from agepop_solvers.stationary.emptying import empties_at
from agepop_solvers.stationary.march import march
from agepop_solvers.stationary.panel import peak
from agepop_solvers.stationary.work import NOTHING, ORDER, Life, Status

_MOST_PANELS, _MOST_PASSES, _MOST_OVERSHOOTS = 4000, 300, 12


@kernel
def _take_curve(w: Life, p: int, c: int) -> float:
    """The curve for a component, or after them for a moment. Returns the integral of its size."""
    count, size = len(w.components), 0.0
    for j in range(0, ORDER, WIDTH):
        if c >= count:
            curve = load(w.integrands, (p, c - count, j))
        else:
            curve, carriers = load(w.values, (p, c, j)), splat(w.components[c].is_density)
            for i in range(0 if w.components[c].is_density else count):
                carriers += w.components[i].is_density * load(w.values, (p, i, j))
            curve *= carriers
        store(w.curves, (CURVE, j), curve)
        size += total(abs(curve) * load(w.rule, (1, j)))
    return float(size * (w.edges[p + 1] - w.edges[p]))


@kernel
def _mark_unseen(w: Life, p: int) -> None:
    """A panel that may hide a surface, or after which a cohort is too roughly taken to be empty."""
    share, marked = max(10 * w.plan.tolerance, 1e-10), False
    for i in range(len(w.components)):
        marked |= w.hides[p] and w.components[i].is_density and peak(w.values[p, i]) > 0
        if empties_at(w, p + 1, i):
            before = max(w.arriving[max(p - 1, 0), i], w.arriving[p, i])
            marked |= abs(w.arriving[p + 1, i]) > share * before > 0
    w.marked[p] = marked != 0


@kernel
def _mark(w: Life) -> tuple[float, float, float]:
    """Mark the panels to bisect. Returns the greatest share that is left at the horizon, the same
    among those who are present, and the age at which the last panel that matters starts.
    """
    plan, count = w.plan, len(w.components)
    horizon, left, left_present, needed = w.edges[plan.panels], 0.0, 0.0, 0.0
    for p in range(plan.panels):
        _mark_unseen(w, p)
    for c in range(count + len(w.moments)):
        whole = 0.0
        for p in range(plan.panels if c < count or w.moments[c - count].decides_tail else 0):
            whole += _take_curve(w, p, c)
        if not 0 < whole < math.inf:
            continue
        for p in range(plan.panels):
            _take_curve(w, p, c)
            expand(w)
            width, series = w.edges[p + 1] - w.edges[p], w.curves[SERIES]
            error = max(abs(series[ORDER - 2]), abs(series[ORDER - 1])) / whole * width
            w.marked[p] |= error > 5 * plan.tolerance and width > 1e-10 * w.edges[p + 1]
            if peak(w.curves[CURVE]) / whole * horizon > 1e-6 * plan.tolerance:
                needed = max(needed, w.edges[p])
        for n in range(ORDER - 3, ORDER):
            share = abs(w.curves[CURVE, n]) / whole * horizon / 10
            left, left_present = max(left, share), max(left_present, share * (whole > NOTHING))
    return left, left_present, needed


@kernel
def _next_horizon(w: Life, left: float, left_present: float) -> float:
    """The age to follow to next, if what is left falls exponentially; infinite if none will do."""
    plan, allowed = w.plan, 1e-3 * w.plan.tolerance
    horizon = float(w.edges[plan.panels])
    if plan.bounded or left <= allowed:
        return horizon
    if horizon > plan.farthest:  # it may be that only the absent are immortal
        return math.inf if left_present > allowed else horizon
    factor = min(max(1.2 * math.log(allowed) / math.log(min(left, 0.5)), 1.3), 8.0)
    is_slow = plan.panels > _MOST_PANELS / 8 and factor == 8 and horizon > 8 * plan.shortest
    return math.inf if is_slow else factor * horizon


@kernel
def _add_edge(w: Life, age: float) -> None:
    """An edge that finds no room is only counted."""
    w.grid[min(w.plan.grid, len(w.grid) - 1)] = age
    w.plan.grid += 1


@kernel
def _regrid(w: Life) -> bool:
    """Bisect each panel of the grid that holds a marked one. Returns whether there was any."""
    start, marked, bisected, w.plan.grid = 0.0, False, False, 1
    for p in range(w.plan.panels):
        end, marked = w.edges[p + 1], marked or w.marked[p] != 0
        if w.on_grid[p + 1] or p + 1 == w.plan.panels:
            if marked and end - start > 2e-13 * end:
                _add_edge(w, (start + end) / 2)
                bisected = True
            _add_edge(w, end)
            start, marked = end, False
    return bisected


@kernel
def _bisect_at(w: Life, age: float) -> None:
    j = w.plan.grid
    while j > 1 and w.grid[j - 1] > age:
        w.grid[j] = w.grid[j - 1]
        j -= 1
    w.grid[j] = (w.grid[j - 1] + w.grid[j + 1]) / 2
    w.plan.grid += 1


@kernel
def _extend(w: Life, last: float, horizon: float) -> None:
    for age in w.ladder:
        if last * (1 + 1e-11) < age < horizon * (1 - 1e-11):
            _add_edge(w, age)
    _add_edge(w, horizon)


@kernel
def _trim(w: Life, needed: float) -> None:
    """Drop the tail of the grid that the next life is not likely to need."""
    plan = w.plan
    while plan.grid > 3 and w.grid[plan.grid - 4] >= needed:
        if w.grid[plan.grid - 2] < plan.shortest:
            break
        plan.grid -= 1


@kernel
def _refine(w: Life) -> int:
    plan, overshoots = w.plan, 0
    for _ in range(_MOST_PASSES):
        if plan.grid >= len(w.grid):
            return Status.NEEDS_PANELS.value
        status = march(w)
        if status == Status.OVERSHOT and overshoots < _MOST_OVERSHOOTS:
            overshoots += 1
            _bisect_at(w, plan.failed_age)
            continue
        if status:
            return status
        left, left_present, needed = _mark(w)
        last, horizon = w.edges[plan.panels], _next_horizon(w, left, left_present)
        if horizon == math.inf:
            return Status.IMMORTAL.value
        if horizon > max(last, plan.ladder_end):
            plan.failed_age = horizon
            return Status.NEEDS_LADDER.value
        bisected = _regrid(w)
        if horizon > last:
            _extend(w, last, horizon)
        elif not bisected:
            _trim(w, math.inf if plan.bounded else needed)
            return Status.DONE.value
        elif plan.grid > _MOST_PANELS:
            break
    return Status.TOO_DETAILED.value


@kernel
def resolve(w: Life) -> int:
    """Follow a life on a grid that meets the tolerance.

    It starts from the last grid, unless there is none or that has grown to twice its size.
    """
    plan = w.plan
    is_fresh = not 0 < plan.grid < 2 * plan.fresh_grid + 4
    if is_fresh:
        if len(w.first_edges) >= len(w.grid):
            return Status.NEEDS_PANELS.value
        copy(w.first_edges, w.grid)
        plan.grid = len(w.first_edges)
    status = _refine(w)
    plan.grid = 0 if status else plan.grid
    plan.fresh_grid = plan.grid if is_fresh else plan.fresh_grid
    return status
