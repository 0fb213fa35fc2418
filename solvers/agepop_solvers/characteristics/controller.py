"""The step size controller.

With e the error estimate as a multiple of the error allowed, the elementary controller

    h_new = 0.85 h e^(-1/7)

proposes the next step, within limits. The other rules serve solutions that are not smooth. Their
state is in `Work.now`:

| field | meaning |
|---|---|
| `proposed` | the next step, unless a breakpoint comes sooner |
| `previous` | the last step, or 0 if its polynomials should not be extrapolated |
| `last_error` | the error estimate of the last step |
| `cap` | a bound on the step being tried: the root of an event function, or a narrow interval |
| `failures` | rejections of this step; each makes the next cut deeper |
| `limited_steps` | steps in a row that the error limited; many call for a new breakpoint in age |
| `last_skipped`, `backoff`, `backoff_left` | see `_resolve_interval` |
| `mode_retries` | tries of this step with other modes |
| `forced` | a mode was changed without a located root, and is given one step |
| `tiny_steps`, `mode_changes` | tiny steps in a row, and the changes of mode among them |
| `rounding_floor` | an uncertainty in age that is allowed for after many tiny steps |
"""

import numpy as np

from agepop_solvers.characteristics.layout import until_break
from agepop_solvers.characteristics.sleepers import wake_leaving
from agepop_solvers.characteristics.strips.weights import first_corner
from agepop_solvers.characteristics.switches import update_modes
from agepop_solvers.characteristics.work import TINY_STEP, VERY_STIFF, Status, Work
from agepop_solvers.compiling import inline
from agepop_solvers.lanes import WIDTH
from agepop_solvers.machine import Section, run

_SAFETY, _EXPONENT = 0.85, -1 / 7
_MOST_TINY_STEPS = 4000


@inline
def shortest(w: Work) -> float:
    """A step this short is taken whatever its error: it holds a jump that nothing announced."""
    return 1e-14 * (abs(w.plan.start) + max(w.now.elapsed, 1e-6 * w.plan.duration))


@inline
def choose_step(w: Work) -> float:
    """Equal steps to the next stop, cut short where a jump in a density meets an edge."""
    w.now.timing = w.now.new_timing if w.now.new_timing > 0 else w.now.timing
    w.now.proposed = max(w.now.proposed, w.now.timing * (w.now.failures < 8))
    left = w.stops[w.now.stop] - w.now.elapsed
    h = left / np.ceil(left / w.now.proposed - 0.1) if left > w.now.proposed else left
    h = min(h, w.now.cap)
    for g in range(len(w.groups)):
        h = wake_leaving(w, g, h) if w.groups[g].sleeps else h
        h = h if w.groups[g].marches else until_break(w, g, h)
    return min(max(h, 0.1 * shortest(w)), left)


@inline
def after_failure(w: Work, status: int) -> int:
    """After a step that could not be solved, try a shorter one from a constant predictor."""
    now = w.now
    now.failures += 1
    now.previous = 0.0
    now.clipping |= status == Status.NOT_A_NUMBER and now.failures > 3
    if now.h > shortest(w):
        now.proposed = now.h * (0.5 if now.failures == 1 else 0.2)
        return Status.RUNNING.value
    # A mode that is kept past its switch can leave a rate's domain before the switch is seen.
    now.mode_retries += 1
    run(w, Section.SERIES.value, 1)
    now.forced = now.mode_retries < 4 and update_modes(w, WIDTH - 1)
    return Status.RUNNING.value if now.forced else status


@inline
def shorten_if_inaccurate(w: Work) -> bool:
    """True if the step's error in time calls for a shorter one."""
    now = w.now
    if now.h <= shortest(w):
        return False
    if now.skipped < now.h:
        _resolve_interval(w)
        return True
    if _cut_short(w):
        return True
    if now.error > 1:
        now.proposed = now.h * max(_SAFETY * now.error**_EXPONENT, 0.1 if now.failures else 0.2)
        if now.failures > 1:
            now.proposed = min(now.proposed, 0.3 * now.h)
        now.failures += 1
    return now.error > 1


@inline
def _cut_short(w: Work) -> bool:
    """End the step at a corner that may have caused its error, or between two impulses."""
    now = w.now
    end = first_corner(w) if now.error > 1 and now.failures < 5 else np.inf
    if now.last_impulse > now.first_impulse + w.plan.min_width:
        end = min(end, (now.first_impulse + now.last_impulse) / 2)
    if end < now.h:
        now.cap, now.failures = end, now.failures + 1
        now.proposed *= 0.5 if end < 1e-3 * now.h else 1.0  # it may be the step's own error
    return bool(end < now.h)


@inline
def _resolve_interval(w: Work) -> None:
    """A jump may be passing through a narrow interval: take steps of its width.

    In a life table that is so in one interval after another. So there is an exponential back-off:
    each time that the same width is found, more steps are taken before a longer one is tried.
    """
    now = w.now
    same = abs(now.skipped - now.last_skipped) < 1e-9 * now.last_skipped
    now.backoff = now.backoff_left = min(3 * now.backoff + 2, 64) if same else 0
    now.cap = now.last_skipped = now.skipped
    now.proposed *= 0.7


@inline
def after_switch(w: Work, share: float) -> int:
    """Try again up to the root at this share of the step, or with the mode just changed."""
    now = w.now
    if share > 0:
        now.cap = share * now.h * (1.0 if now.failures < 8 else 0.9)
        now.failures += 1
        return Status.RUNNING.value
    now.mode_retries += 1
    now.cap = np.inf
    if now.mode_retries > 2:
        now.proposed = 0.25 * now.h
    stuck = now.h <= shortest(w) and now.mode_retries > 8 + 2 * len(w.switches)
    return Status.CHATTERS.value if stuck else Status.RUNNING.value


@inline
def after_acceptance(w: Work) -> int:
    """Propose the next step. One that a breakpoint cut short does not lower the proposal."""
    now = w.now
    most = 25.0 if now.stiffness > VERY_STIFF else 5.0  # past a layer, there is far to go
    growth = min(_SAFETY * (now.error + 1e-30) ** _EXPONENT, 1.2 if now.failures else most)
    if now.stiffness > VERY_STIFF and now.h > 1.5 * now.previous > 0 and not now.failures:
        # What a layer leaves unresolved does not grow with the step, and sets no bound on it.
        growth = max(growth, 10.0 * (now.error < min(2 * now.last_error, 0.01)))
    now.last_error = now.error
    cut_short = now.h < _SAFETY * now.proposed and growth > 1
    now.proposed = max(now.h * growth, now.proposed if cut_short else shortest(w))
    now.cap = now.last_skipped if now.backoff_left > 0 else np.inf
    now.backoff_left -= 1
    now.previous, now.mode_retries, now.failures, now.forced = now.h, 0, 0, False
    return _count_tiny_steps(w)


@inline
def _count_tiny_steps(w: Work) -> int:
    """Tiny steps may be chasing rounding errors, so more rounding is allowed as they go on.

    From the 40th the floor doubles with every eight, up to `min_width`. If they still go on,
    the run has stalled; or, with many changes of mode, it chatters along a sliding surface.
    """
    now = w.now
    tiny = now.h < max(TINY_STEP * w.plan.duration, 4 * now.rounding_floor)
    now.tiny_steps = now.tiny_steps + 1 if tiny else 0
    now.mode_changes *= tiny
    floor = w.plan.min_width * 2.0 ** min(now.tiny_steps / 8 - 30, 0.0)
    now.rounding_floor = floor if now.tiny_steps > 40 else 0.0
    if now.tiny_steps <= _MOST_TINY_STEPS:
        return Status.RUNNING.value
    return Status.CHATTERS.value if now.mode_changes > now.tiny_steps // 4 else Status.STALLED.value
