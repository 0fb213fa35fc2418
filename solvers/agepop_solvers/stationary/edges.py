"""What happens on the edge of a panel: modes change, pulses act, and components jump.

The modes that arrive are `previous`. Crossings change them to `crossed`, which the jump reads. The
jump may move an event function in its turn, and the modes that leave are `inside`.
"""

import math

from agepop_solvers.compiling import kernel
from agepop_solvers.lanes import Floats
from agepop_solvers.stationary.crossings import mode_at
from agepop_solvers.stationary.formulas import (
    number,
    place_after,
    place_on_edge,
    put,
    run_at_point,
)
from agepop_solvers.stationary.work import FIXED, ROUNDING, Life, Status

STAYS = -1
"""What `cross` returns if no threshold is on its level."""


@kernel
def copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@kernel
def _settle_modes(w: Life, p: int, after_jump: bool) -> None:
    """A mode is kept, unless it is forced or its g has jumped, when it is as written."""
    modes = w.inside[p] if after_jump else w.crossed[p]
    copy(w.crossed[p] if after_jump else w.previous[p], modes)
    place_after(w, p, w.leaving[p] if after_jump else w.arriving[p], modes, modes)
    stale = True
    for k in range(len(w.thresholds)):
        threshold, mode = w.thresholds[k], modes[k]
        if stale:
            run_at_point(w, w.registers.events)
        g = number(w, threshold.g)
        before = threshold.crossed_g if after_jump else threshold.arriving_g
        forced = threshold.forced_inside if after_jump else threshold.forced_crossed
        if forced == forced:
            modes[k] = forced
        elif not abs(g - before) <= threshold.rounding:
            modes[k] = mode_at(w, k, g)
        put(w, threshold.mode, modes[k])
        stale, threshold.leaving_g = modes[k] != mode, g
        threshold.crossed_g = threshold.crossed_g if after_jump else g


@kernel
def take_pulses(w: Life, p: int) -> None:
    """The jumps on an edge, what leaves it, and what it adds to each moment."""
    if w.plan.has_edge_terms:
        place_on_edge(w, p)
        run_at_point(w, w.registers.jumps)
    for i in range(len(w.components)):
        w.jumps[p, i] = number(w, w.components[i].jump)
        w.leaving[p, i] = w.arriving[p, i] + w.jumps[p, i] if w.alive[p, i] else 0.0
    for q in range(len(w.moments)):
        w.masses[p, q] = number(w, w.moments[q].mass)


@kernel
def pass_edge(w: Life, p: int) -> None:
    """From what arrives at an edge, find what leaves it, and in which modes."""
    has_modes = len(w.thresholds) > 0
    if has_modes:
        _settle_modes(w, p, not has_modes)
    take_pulses(w, p)
    if has_modes:
        _settle_modes(w, p, has_modes)


@kernel
def enter(w: Life, p: int) -> None:
    """Arrive at an edge. The values, the modes and the event functions that arrive are known."""
    w.triggers[p], w.plan.turns = FIXED, 0
    for k in range(len(w.thresholds)):
        w.thresholds[k].forced_crossed = w.thresholds[k].forced_inside = math.nan
    pass_edge(w, p)


@kernel
def _past_level(w: Life, p: int, k: int) -> float:
    """How far g has passed the level that it was found to cross, in units of its rounding."""
    threshold = w.thresholds[k]
    sign = threshold.next_mode - w.inside[p, k]
    rounding = max(threshold.rounding, ROUNDING * abs(threshold.leaving_g), 1e-300)
    if not threshold.found or not sign:
        return -math.inf
    return float(sign * (threshold.leaving_g - threshold.level) / rounding)


@kernel
def _force(w: Life, p: int, k: int) -> None:
    threshold = w.thresholds[k]
    g = threshold.leaving_g
    rounding = max(threshold.rounding, ROUNDING * abs(g))
    if abs(g - threshold.crossed_g) <= rounding:
        threshold.forced_crossed = threshold.next_mode
    else:
        threshold.forced_inside = threshold.next_mode
    if w.triggers[p] == FIXED and abs(g - threshold.arriving_g) <= rounding:
        w.triggers[p] = k


@kernel
def cross(w: Life, p: int, panel: int) -> int:
    """Change the modes of the thresholds that cross on some panel, and are on their levels here.

    A comparison that holds on the level changes before one that holds only past it.
    """
    there, holding, only_kinks = 0, 0, True
    for k in range(len(w.thresholds)):
        threshold, past = w.thresholds[k], _past_level(w, p, k)
        threshold.is_due = past >= -1 and not (panel == p and threshold.departs)
        if past > 1e3 and not w.on_grid[p] and threshold.leaving_g == threshold.crossed_g:
            return Status.OVERSHOT.value
        there += threshold.is_due
        holding += threshold.is_due and threshold.strict == (threshold.next_mode < w.inside[p, k])
    if not there:
        return STAYS
    for k in range(len(w.thresholds)):
        threshold = w.thresholds[k]
        holds = threshold.strict == (threshold.next_mode < w.inside[p, k])
        if threshold.is_due and (holds or not holding):
            _force(w, p, k)
            only_kinks, w.plan.failed_threshold = only_kinks and threshold.is_kink != 0, k
    pass_edge(w, p)
    w.plan.turns += 1
    if w.plan.turns > 2 * len(w.thresholds) + 2:
        return Status.OVERSHOT.value if only_kinks else Status.SLIDING.value
    return Status.DONE.value


@kernel
def sets_off_a_jump(w: Life, p: int) -> bool:
    """Whether the jump on an edge has made a condition true on which another transition waits."""
    acts = False
    for k in range(len(w.thresholds)):
        acts |= w.inside[p, k] != w.crossed[p, k]
    if not acts:
        return False
    place_after(w, p, w.leaving[p], w.inside[p], w.crossed[p])
    run_at_point(w, w.registers.jumps)
    acts = False
    for i in range(len(w.components)):
        acts |= w.alive[p, i] * number(w, w.components[i].jump) != 0
    for q in range(len(w.moments)):
        acts |= number(w, w.moments[q].mass) != 0
    return acts
