"""Let runs of narrow panels sleep, so that a step need not carry each day's cohort.

A `scalable` component is u(b, t) = u(b, t₀) S(b, t), where the survival S is smooth in the date of
birth b however rough the births were. So two neighbours can be put away in a *sleeper*. The panel
that takes their place carries only S, times a level, and integrates with the weights
∫ u(b, t₀) ℓ_i db over that level. Either neighbour may be a sleeper itself, which makes a binary
tree. `panels.cut` wakes the two.
"""

from agepop_solvers.characteristics.layout import age_slack
from agepop_solvers.characteristics.panels import cut, fits_both, move, project, shares
from agepop_solvers.characteristics.work import Dormant, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import larger, largest, load, store

STRICTNESS = 64.0
"""A sleeper's error counts so many times: its quadrature has degree 7 where Gauss's has 15, and the
survivals of nested sleepers are multiplied."""
_CROWD, _STEPWISE_CROWD = 48, 8
"""With no more panels than this, beyond two to an interval, there is little to gain. Under stepwise
rates the gain comes sooner, as a sleeper of any width is exact."""
_MOST_LEAVING = 16


@inline
def lacks_sleepers(w: Work) -> bool:
    """Let crowded groups sleep from now on, and say whether a step might need more room for it."""
    w.now.needed = w.now.sleepers + 1
    for g in range(len(w.groups)):
        group = w.groups[g]
        crowd = _STEPWISE_CROWD if group.stepwise else _CROWD
        group.sleeps |= group.can_sleep and group.panels > crowd + 2 * group.edges
        w.now.needed += group.sleeps * (group.panels + group.edges)
    return bool(w.now.needed > len(w.sleepers))


@kernel
def wake_leaving(w: Work, g: int, h: float) -> float:
    """Wake those who pass an edge in a step, which is shortened from h if they are many."""
    group = w.groups[g]
    k, s, leaving = group.panels - 1, group.edges - 1, 0
    while k >= 0 and group.panels < w.panels.shape[1]:  # or else the step will ask for room
        panel, panels = w.panels[g, k], group.panels
        while w.edges[g, s - 1] > panel.lo:
            s, leaving = s - 1, 0
        left = w.edges[g, s] - panel.hi
        if panel.sleeper and left < max(h - age_slack(w, panel.hi, h) / 2, w.plan.min_width):
            cut(w, g, k, panel.lo)
            k += group.panels - panels
        else:
            h = min(h, left) if leaving == _MOST_LEAVING else h
            k, leaving = k - 1, leaving + 1
    return h


@kernel
def fall_asleep(w: Work, g: int) -> None:
    """Put pairs of neighbours to sleep. Like the digits of a binary counter, few stay."""
    group = w.groups[g]
    k, kept, s = 0, 0, 1
    while k < group.panels:
        while w.edges[g, s] <= w.panels[g, k].lo:
            s += 1
        # The youngest in an interval may yet be joined by those who enter next.
        paired = w.edges[g, s - 1] < w.panels[g, k].lo and k + 1 < group.panels
        paired = paired and _may_sleep(w, g, k, w.edges[g, s])
        if paired:
            _put_away(w, g, k)
        if kept < k:
            move(w, g, k, kept)
        k, kept = k + 1 + paired, kept + 1
    group.panels = kept


@inline
def _may_sleep(w: Work, g: int, k: int, top: float) -> bool:
    """Whether panel k and the next make a balanced tree that need not wake in the next step.

    Those that proved too wide try again at twice the age. Other components must fit one polynomial,
    which is left in `before`.
    """
    young, old = w.panels[g, k], w.panels[g, k + 1]
    width, wider = old.hi - young.lo, young if young.hi - young.lo > old.hi - old.lo else old
    if (
        4 * w.sleepers[young.sleeper].panels <= w.sleepers[old.sleeper].panels
        or top - old.hi < w.now.h + w.plan.min_width
        or old.hi < 2 * min(young.divided, old.divided)
        or width > min(young.widest, old.widest)
    ):
        return False
    if not (wider.sleeper or w.groups[g].stepwise) and STRICTNESS * wider.indicator * 2**7 > 2:
        return False
    for c in range(w.groups[g].first, w.groups[g].last):
        if not (w.components[c].scalable or fits_both(w, g, c, k, False)):
            young.divided = old.divided = old.hi
            return False
    return True


@inline
def _put_away(w: Work, g: int, k: int) -> None:
    """Let panel k stand for itself and the next."""
    young, old, now = w.panels[g, k], w.panels[g, k + 1], w.now
    now.sleepers += now.vacant == 0
    number = now.vacant if now.vacant else now.sleepers
    sleeper = w.sleepers[number]
    now.vacant = sleeper.young if now.vacant else 0
    sleeper.young, sleeper.old, sleeper.recorded = young.sleeper, old.sleeper, False
    sleeper.panels = w.sleepers[young.sleeper].panels + w.sleepers[old.sleeper].panels
    sleeper.seam = (young.hi - young.lo) / (old.hi - young.lo)
    for c in range(w.groups[g].first, w.groups[g].last):
        if w.components[c].scalable:
            _keep_values(w, g, c, k, number)
        else:
            store(w.nodal, (c, k), load(w.before, (c, 0)))
    young.hi, young.sleeper, young.indicator = old.hi, number, 0.0
    young.widest, young.divided = min(young.widest, old.widest), max(young.divided, old.divided)
    young.local_weight = max(young.local_weight, old.local_weight)


@inline
def _keep_values(w: Work, g: int, c: int, k: int, number: int) -> None:
    """Keep two panels' values and their projection, over a level: the largest of those values."""
    level = largest(larger(abs(load(w.nodal, (c, k))), abs(load(w.nodal, (c, k + 1)))))
    place = c - w.groups[g].first
    for side in range(2):
        values = load(w.nodal, (c, k + side)) / (level if level else 1.0)
        store(w.dormant, (number, place, side), values)
        store(w.nodal, (c, k + side), values * shares(w, g, c, w.panels[g, k + side].sleeper))
    projection = project(w, g, c, k, k + 1, w.panels[g, k].lo)
    store(w.dormant, (number, place, Dormant.SHARES.value), projection)
    store(w.nodal, (c, k), level)
