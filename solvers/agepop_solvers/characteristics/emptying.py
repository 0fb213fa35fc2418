"""Cohorts that a quota empties.

Within a step a density is allowed to go on smoothly below 0. Only its positive part is counted,
by integrating up to the polynomial's roots, and after the step the panels are cut at those roots.
The front is so found to full order, wherever it moves.
"""

from agepop_solvers.characteristics.panels import can_halve, cut
from agepop_solvers.characteristics.polynomials import (
    AT_END,
    AT_START,
    NODES,
    WEIGHTS,
    basis,
    crossing,
    evaluate,
    interpolate,
    mean,
    nodes,
    probes,
    to_legendre,
    weights_at,
)
from agepop_solvers.characteristics.transport import at_time
from agepop_solvers.characteristics.work import Work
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
    with_lane,
)
from agepop_solvers.machine import locate, read


@kernel
def stretch(coefficients: Lanes, lo: float) -> tuple[float, bool]:
    """Where the series next changes sign after lo, or 1; and whether it is positive until then."""
    x = lo + (1.0 - lo) * (1e-12 + (1 - 1e-12) * probes())
    values = evaluate(coefficients, x)
    positive = lane(values, 0) > 0
    for j in range(1, WIDTH):
        if (lane(values, j) > 0) != positive and 1.0 - lo > 1e-9:
            return crossing(coefficients, 0.0, lane(x, j - 1), lane(x, j)), positive
    return 1.0, positive


@inline
def _extremes(w: Work, c: int, e: int) -> tuple[Lanes, Lanes]:
    """The least and the greatest value over an element's ages, at each time."""
    young, old = splat(0.0), splat(0.0)
    least = greatest = read(w, w.components[c].value, WIDTH * e)
    for i in range(WIDTH):
        values = read(w, w.components[c].value, WIDTH * e + i)
        young, old = young + values * AT_START[i], old + values * AT_END[i]
        least, greatest = smaller(least, values), larger(greatest, values)
    return smaller(least, smaller(young, old)), larger(greatest, larger(young, old))


@inline
def _is_drained(w: Work, c: int, e: int) -> bool:
    """Whether more is taken than arrives, anywhere in an element."""
    least = splat(0.0)
    for i in range(WIDTH):
        least = smaller(least, read(w, w.components[c].source, WIDTH * e + i))
    return smallest(least) < 0


@kernel
def find_occupied(w: Work, c: int, e: int) -> None:
    """Scale an element's quadrature weights so that they cover only the ages that are not empty."""
    values = locate(w, w.components[c].value, WIDTH * e)[0]
    out = locate(w, w.components[c].occupied, WIDTH * e)[0]
    least, greatest = _extremes(w, c, e)
    drained = _is_drained(w, c, e)
    for i in range(WIDTH):
        store(w.memory, out + i, greatest > 0.0 if drained else splat(1.0))
    for j in range(WIDTH):
        if drained and lane(least, j) < 0 < lane(greatest, j):
            by_age = splat(0.0)
            for i in range(WIDTH):
                by_age = with_lane(by_age, i, w.memory[values + i, j])
                w.memory[out + i, j] = 0.0
            lo, coefficients = 0.0, to_legendre(by_age)
            while lo < 1:
                hi, positive = stretch(coefficients, lo)
                for i in range(WIDTH if positive else 0):
                    covered = (hi - lo) * mean(basis(i, lo + (hi - lo) * nodes()))
                    w.memory[out + i, j] += covered / WEIGHTS[i]
                lo = hi


@kernel
def deficit(w: Work, c: int, e: int) -> float:
    """The most that arrivals must make good, wrongly, before an emptied cohort counts again."""
    component, worst = w.components[c], splat(0.0)
    for row in range(WIDTH * e, WIDTH * (e + 1)):
        worst = larger(worst, -read(w, component.value, row) * (read(w, component.source, row) > 0.0))
    return largest(worst)


@kernel
def empty_panels(w: Work, g: int, c: int) -> None:
    """Cut the panels where the density crosses 0, and set what is below to 0."""
    k = 0
    while k < w.groups[g].panels:
        panel, values = w.panels[g, k], load(w.held, (c, k))
        samples = interpolate(values, probes())
        noise = 1e-2 * w.plan.tolerance * largest(abs(samples))
        if largest(samples) <= noise:
            store(w.held, (c, k), 0.0)
        elif smallest(samples) < -noise and can_halve(panel.lo, panel.hi):
            root, positive = stretch(to_legendre(values), 0.0)
            count = w.groups[g].panels
            cut(w, g, k, panel.lo + root * (panel.hi - panel.lo))
            if not positive and w.groups[g].panels > count:
                store(w.held, (c, k), 0.0)
        k += 1


@kernel
def first_shortfall(w: Work, g: int, c: int) -> float:
    """The share of the step after which something asked for was first not there, or 2."""
    soonest, noise = 2.0, 1e-2 * w.plan.tolerance * w.components[c].peak
    for e in range(w.groups[g].elements):
        least = _extremes(w, c, e)[0]
        if not _is_drained(w, c, e):
            continue
        for j in range(WIDTH + 1):
            time = NODES[j] if j < WIDTH else 1.0
            if lane(interpolate(least, splat(time)), 0) < -noise:
                soonest = min(soonest, _runs_out(w, c, e, time))
                break
    return soonest


@kernel
def _runs_out(w: Work, c: int, e: int, late: float) -> float:
    """Bisect for the first time at which an element's density is negative at some age."""
    early = 0.0
    for _ in range(50):
        middle = (early + late) / 2
        if smallest(interpolate(at_time(w, c, e, weights_at(middle)), probes())) < 0:
            late = middle
        else:
            early = middle
    return early
