"""Where on a panel a cohort crosses a threshold, with its modes held.

A crossing counts once g is past its level by more than its rounding and its error. So a cohort may
rest on a level, or tend to one.
"""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.stationary.curves import (
    CURVE,
    SCALE,
    SERIES,
    expand,
    least,
    most,
    root_before,
    sample,
    spread,
)
from agepop_solvers.stationary.formulas import get_curve, number, place_before, run_at_point
from agepop_solvers.stationary.panel import outflow, solve_panel
from agepop_solvers.stationary.work import PLACES, ROUNDING, SAME_AGE, Life

_MOST_STEPS = 60


@kernel
def mode_at(w: Life, k: int, g: float) -> float:
    """The mode as written, where the event function has this value."""
    threshold, mode = w.thresholds[k], 0.0
    if threshold.first_level == threshold.last_level:
        return g // 1.0
    for level in w.levels[threshold.first_level : threshold.last_level]:
        mode += g > level if threshold.strict else g >= level
    return mode


@kernel
def _level_below(w: Life, k: int, mode: float) -> float:
    """The level that parts a mode from the one below it."""
    threshold = w.thresholds[k]
    if threshold.first_level == threshold.last_level:
        return mode
    index = threshold.first_level + int(mode) - 1
    if index < threshold.first_level:
        return -math.inf
    return float(w.levels[index]) if index < threshold.last_level else math.inf


@kernel
def _survey(w: Life, p: int, k: int) -> bool:
    """Find the error of g on the panel. Unless it is far from its levels, sample it and say so."""
    threshold, curve = w.thresholds[k], w.curves[CURVE]
    get_curve(w, threshold.node_g, curve)
    get_curve(w, threshold.node_size, w.curves[SCALE])
    threshold.error, threshold.swing = expand(w), most(curve) - least(curve)
    rise = threshold.swing * w.edges[p + 1] / (w.edges[p + 1] - w.edges[p])
    rounding = ROUNDING * most(w.curves[SCALE]) + SAME_AGE * rise
    rounding = rounding if rounding < math.inf else 0.0
    is_flat = threshold.swing <= rounding
    threshold.panel_rounding = max(rounding, threshold.greatest) if is_flat else rounding
    mean, reach = w.curves[SERIES, 0], spread(w) + 100 * threshold.error
    low, high = _level_below(w, k, w.inside[p, k]), _level_below(w, k, w.inside[p, k] + 1)
    if not (mean - reach <= low or mean + reach >= high):
        return False
    sample(w)
    return True


@kernel
def _find(w: Life, p: int, k: int) -> bool:
    """Whether the samples leave their mode. If so, note where they first do."""
    threshold, mode = w.thresholds[k], w.inside[p, k]
    low, high = _level_below(w, k, mode), _level_below(w, k, mode + 1)
    noise, threshold.departs = threshold.panel_rounding + threshold.error, False
    for place in range(PLACES):
        g = w.samples[place]
        if low + noise < g < high - noise:
            threshold.departs = True
        elif abs(g) + noise < math.inf:
            rises = mode_at(w, k, g - noise) > mode
            if rises or mode_at(w, k, g + noise) < mode:
                threshold.next_mode = mode + 1 if rises else mode - 1
                threshold.level = level = high if rises else low
                on_edge = place < 2 and abs(w.samples[0] - level) <= threshold.panel_rounding
                threshold.place = 0.0 if on_edge else root_before(w, place, level)
                return True
    return False


@kernel
def first_crossing(w: Life, p: int) -> int:
    """Find each threshold's first crossing on a panel. Returns the earliest of them, or -1."""
    first = -1
    for k in range(len(w.thresholds)):
        threshold = w.thresholds[k]
        threshold.found = _survey(w, p, k) and _find(w, p, k)
        if threshold.found and (first < 0 or threshold.place < w.thresholds[first].place):
            first = k
    return first


@inline
def _margin(g: float, low: float, high: float) -> float:
    return min(g - low, high - g)


@kernel
def hides_crossing(w: Life, p: int, k: int) -> bool:
    """Whether g is near a level, and is rough or turns between two samples."""
    if not _survey(w, p, k):
        return False
    threshold, g = w.thresholds[k], w.samples
    low, high = _level_below(w, k, w.inside[p, k]), _level_below(w, k, w.inside[p, k] + 1)
    is_rough = threshold.error > 1e-6 * threshold.swing + threshold.panel_rounding
    for j in range(PLACES):
        margin = _margin(g[j], low, high)
        if is_rough and margin < 100 * threshold.error:
            return True
        if 0 < j < PLACES - 1:
            bend = abs(g[j - 1] - 2 * g[j] + g[j + 1])
            turns = margin < min(_margin(g[j - 1], low, high), _margin(g[j + 1], low, high))
            if turns and bend > max(margin, threshold.panel_rounding + threshold.error):
                return True
    return False


@kernel
def cut_at_crossing(w: Life, p: int, k: int) -> bool:
    """Solve the panel only as far as a crossing, by Newton's method on the age at which it ends.

    It bisects where a step leaves the ages between which the crossing is known to lie.
    """
    threshold, low, end = w.thresholds[k], w.edges[p], w.edges[p + 1]
    high, sign = end, threshold.next_mode - w.inside[p, k]
    age = low + (end - low) * threshold.place
    for _ in range(_MOST_STEPS):
        if not low * (1 + SAME_AGE / 4) < age <= high:
            age = (low + high) / 2
        age = end if age > end * (1 - SAME_AGE / 4) else age
        if not solve_panel(w, p, age):
            return False
        outflow(w, p, w.outflow)
        place_before(w, p + 1, w.outflow, w.alive[p])
        run_at_point(w, w.registers.flows)
        miss, slope = number(w, threshold.g) - threshold.level, number(w, threshold.slope)
        if abs(miss) <= 1e-3 * ROUNDING * (number(w, threshold.size) + abs(slope) * age):
            return True
        low, high = (age, high) if sign * miss < 0 else (low, age)
        if high - low <= SAME_AGE * high:
            return True
        age = min(age - miss / slope, end)
    return False
