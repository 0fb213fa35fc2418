"""Where a quota would take a density below 0, it is empty until its source turns positive."""

import math

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import WIDTH, load, store
from agepop_solvers.stationary.curves import CURVE, expand, least, root_before, sample
from agepop_solvers.stationary.formulas import get_curve
from agepop_solvers.stationary.panel import dot
from agepop_solvers.stationary.work import ORDER, PLACES, Life


@kernel
def _turning_place(w: Life, p: int, i: int) -> float:
    """The ξ at which a component empties or begins to fill, or infinity."""
    curve = w.curves[CURVE]
    get_curve(w, w.components[i].node_source, curve)
    if not w.alive[p, i]:
        if w.jumps[p, i] > 0:
            return 0.0
        for j in range(0, ORDER, WIDTH):
            store(curve, j, -load(curve, j))
        falls = least(curve) < 0
    else:
        is_drained = least(curve) < 0
        get_curve(w, w.components[i].node_value, curve)
        falls = is_drained and (least(curve) < 0 or dot(w.rule[2], curve) < 0)
    if not falls:
        return math.inf
    expand(w)
    sample(w)
    for place in range(PLACES):
        if w.samples[place] < 0:
            xi = root_before(w, place, 0.0)
            return xi if 1e-11 < xi < 1 - 1e-11 else 1.0 * (xi > 0.5)
    return 1.0


@kernel
def first_turn(w: Life, p: int) -> tuple[int, float]:
    """The component that first empties or fills on a panel, and the age; or -1 and infinity."""
    first, earliest, start = -1, math.inf, w.edges[p]
    for i in range(len(w.components)):
        component = w.components[i]
        if component.stops and start < component.end:
            xi = _turning_place(w, p, i)
            age = w.edges[p + 1] if xi == 1 else start + xi * (w.edges[p + 1] - start)
            if component.turned < age < earliest:
                first, earliest = i, age
    return first, earliest


@kernel
def empties_at(w: Life, p: int, i: int) -> bool:
    """Whether a component runs out at an edge, other than by a jump or at its greatest age."""
    if not (0 < p < w.plan.panels and w.components[i].stops):
        return False
    is_within_life = w.edges[p] + w.edges[p + 1] < 2 * w.components[i].end
    return bool(w.alive[p, i] < w.alive[p - 1, i] and w.jumps[p, i] == 0 and is_within_life)
