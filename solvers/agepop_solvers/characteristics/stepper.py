"""The loop over steps: choose one, try it, and accept it or learn from it."""

import numpy as np

from agepop_solvers.characteristics.debts import empty_panels, forget_debts
from agepop_solvers.characteristics.iteration import guess
from agepop_solvers.characteristics.layout import leave_panels, until_break
from agepop_solvers.characteristics.output import pieces_needed, record_events, record_outputs
from agepop_solvers.characteristics.panels import drop_tail, join_smooth, split_strained
from agepop_solvers.characteristics.polynomials import at_end
from agepop_solvers.characteristics.scales import remember_scales
from agepop_solvers.characteristics.start import start
from agepop_solvers.characteristics.step import fence_off, prepare, refine_ages, solve
from agepop_solvers.characteristics.switches import first_switch, follow
from agepop_solvers.characteristics.work import CRAWL, Section, Status, Work
from agepop_solvers.compiling import Entry, inline, kernel
from agepop_solvers.lanes import WIDTH, load, store
from agepop_solvers.machine import run

_MOST_CRAWLS = 4000


@Entry
def advance(w: Work) -> int:
    """Take steps until there is a `Status` to report. Call again after a pause or a request."""
    status = Status.RUNNING.value if w.now.started else start(w)
    w.now.effort = w.now.events = 0
    while status == Status.RUNNING:
        if w.now.stop == len(w.stops):
            return Status.DONE.value
        if w.now.effort > w.plan.effort or w.now.events > len(w.events) // 2:
            return Status.PAUSED.value
        w.now.effort += 20 + w.plan.implicit**2
        status = _try_step(w)
    return status


@inline
def _shortest(w: Work) -> float:
    """A step this short is taken whatever its error: it holds a jump that nothing announced."""
    return 1e-14 * (abs(w.plan.start) + max(w.now.elapsed, 1e-6 * w.plan.duration))


@inline
def _choose_step(w: Work) -> float:
    left = w.stops[w.now.stop] - w.now.elapsed
    h = min(
        left / np.ceil(left / w.now.proposed - 0.1) if left > w.now.proposed else left, w.now.cap
    )
    for g in range(len(w.groups)):
        h = until_break(w, g, h)
    return min(max(h, 0.1 * _shortest(w)), left)


@kernel
def _try_step(w: Work) -> int:
    now = w.now
    now.h = _choose_step(w)
    status = prepare(w)
    if status != Status.RUNNING:
        return status
    _set_out(w)
    status = solve(w)
    if status != Status.RUNNING:
        return _recover(w, status)
    if _is_inaccurate(w):
        now.rejected += 1
        return Status.RUNNING.value
    share = 1.0 if now.forced else first_switch(w, _shortest(w))
    if share < 1:
        return _switch(w, share)
    now.needed = pieces_needed(w)
    if now.needed > len(w.pieces):
        return Status.NEEDS_PIECES.value
    _accept(w)
    if now.crawls <= _MOST_CRAWLS:
        return Status.RUNNING.value
    return Status.CHATTERS.value if now.toggles > now.crawls // 4 else Status.STALLED.value


@inline
def _set_out(w: Work) -> None:
    guess(w)
    for v in range(w.plan.variables):
        variable = w.variables[v]
        if w.memory[variable.held, 0]:
            variable.value = w.memory[variable.floor, 0]
            store(w.memory, v, variable.value)


@inline
def _recover(w: Work, status: int) -> int:
    """After a step that could not be solved, try a shorter one from a plainer guess."""
    now = w.now
    now.rejected += 1
    now.failures += 1
    now.previous = 0.0
    if now.h > _shortest(w):
        now.proposed = now.h * (0.5 if now.failures == 1 else 0.2)
        return Status.RUNNING.value
    # A mode that is kept past its switch can leave a rate's domain before the switch is seen.
    now.flips += 1
    run(w, Section.SERIES.value, 1)
    now.forced = now.flips < 4 and follow(w, WIDTH - 1)
    return Status.RUNNING.value if now.forced else status


@inline
def _is_inaccurate(w: Work) -> bool:
    """If so, make the next try shorter in time or finer in age."""
    now = w.now
    if now.h > _shortest(w):
        if now.crossing < now.h:
            _follow_crossing(w)
            return True
        if now.error > 1:
            now.proposed = now.h * max(0.85 * now.error ** (-1 / 7), 0.1 if now.failures else 0.2)
            if now.failures > 1:
                now.proposed = min(now.proposed, 0.3 * now.h)
            now.failures += 1
            return True
    return refine_ages(w, 2.0)


@inline
def _follow_crossing(w: Work) -> None:
    """A jump may be passing through a narrow stage: take steps of its width.

    In a life table that is so in one stage after another, so each time that the same width is
    found, more steps are taken before a longer one is tried.
    """
    now = w.now
    same = abs(now.crossing - now.narrow) < 1e-9 * now.narrow
    now.patience = now.waiting = min(3 * now.patience + 2, 64) if same else 0
    now.cap = now.narrow = now.crossing
    now.proposed *= 0.7


@inline
def _switch(w: Work, share: float) -> int:
    """Try again up to the switch, or with the mode that has just been changed."""
    now = w.now
    now.rejected += 1
    if share > 0:
        now.cap = share * now.h * (1.0 if now.failures < 8 else 0.9)
        now.failures += 1
        return Status.RUNNING.value
    now.flips += 1
    now.cap = np.inf
    if now.flips > 2:
        now.proposed = 0.25 * now.h
    stuck = now.h <= _shortest(w) and now.flips > 8 + 2 * len(w.switches)
    return Status.CHATTERS.value if stuck else Status.RUNNING.value


@kernel
def _accept(w: Work) -> None:
    now = w.now
    record_outputs(w)
    record_events(w)
    remember_scales(w)
    for m in range(w.plan.unknowns):
        store(w.past, m, load(w.memory, m))
        if m < w.plan.variables:
            w.variables[m].value += at_end(load(w.memory, m) - w.variables[m].value)
    now.hampered = now.hampered + 1 if now.error > 0.1 else 0
    for g in range(len(w.groups)):
        _renew_panels(w, g)

    growth = min(0.85 * (now.error + 1e-30) ** (-1 / 7), 1.2 if now.failures else 5.0)
    cut_short = now.h < 0.85 * now.proposed and growth > 1
    now.proposed = max(now.h * growth, now.proposed if cut_short else _shortest(w))
    now.crawls = now.crawls + 1 if now.h < max(CRAWL * w.plan.duration, 4 * now.blur) else 0
    now.blur = w.plan.grain * 2.0 ** min(now.crawls / 8 - 30, 0.0) if now.crawls > 40 else 0.0
    now.toggles *= now.crawls > 0
    now.cap, now.waiting = now.narrow if now.waiting > 0 else np.inf, now.waiting - 1
    now.previous, now.flips, now.failures, now.forced = now.h, 0, 0, False
    now.steps += 1
    now.elapsed += now.h
    if now.elapsed >= w.stops[now.stop] - 3 * _shortest(w):
        now.elapsed = w.stops[now.stop]
        now.stop += 1


@inline
def _renew_panels(w: Work, g: int) -> None:
    forget_debts(w, g)
    leave_panels(w, g)
    if w.now.hampered >= 4 and not w.now.emptied:  # a quota's front cannot stand still
        fence_off(w, g)
    for c in range(w.groups[g].first, w.groups[g].last):
        if w.components[c].can_empty:
            empty_panels(w, g, c)
    drop_tail(w, g)
    join_smooth(w, g)
    split_strained(w, g)
