"""Read the cohorts off a cell at each output time T that passes through it.

Those with t₀(c) ≤ T < t₀(c) + d(c) are in the cell then, at θ = (T - t₀(c)) / d(c). So the pieces
of an output come in no order, and meet only to rounding.
"""

from agepop_solvers.characteristics.output import record_piece, share_at
from agepop_solvers.characteristics.polynomials import (
    TO_BERNSTEIN,
    TO_LEGENDRE,
    apply,
    next_sign_change,
    nodes,
    to_legendre,
    truncation_error,
)
from agepop_solvers.characteristics.strips.accuracy import allowed_in, noise
from agepop_solvers.characteristics.strips.cells import series_at, to_series
from agepop_solvers.characteristics.strips.stack import TIME, get, resample
from agepop_solvers.characteristics.work import Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import (
    WIDTH,
    Lanes,
    choose,
    larger,
    largest,
    load,
    smaller,
    smallest,
    store,
)
from agepop_solvers.machine import read

_MOST_PARTS = 8
"""The values are resolved in θ and in c, so a slanting line needs few pieces more."""


@kernel
def record_cell(w: Work, g: int, duration: Lanes) -> None:
    """What happens at an output time has happened by then."""
    start, h = get(w, TIME), w.now.h
    earliest = smallest(apply(TO_BERNSTEIN, start)) - 1e-9 * h
    latest = largest(apply(TO_BERNSTEIN, start + duration)) + 1e-9 * h
    for k in range(w.now.output, w.now.output + w.march.outputs):
        time = share_at(w, k) * h
        late, left = min(time + _rounding(w), (1 - 1e-13) * h), 0.0
        while earliest <= late <= latest and left < 1:
            enters, has_entered = next_sign_change(to_legendre(late - start), left)
            leaves, remains = next_sign_change(to_legendre(start + duration - late), left)
            right = min(enters, leaves)
            if has_entered and remains:
                _record(w, g, k, duration, left, right)
            left = right


@inline
def _rounding(w: Work) -> float:
    return 1e-13 * w.now.h + 4e-15 * w.now.elapsed


@kernel
def _record(w: Work, g: int, k: int, duration: Lanes, left: float, right: float) -> None:
    """The cohorts between two shares of the top strip, in as many pieces as their errors ask."""
    first, parts, error = w.now.pieces, 1, 2.0
    while error > 1 and parts <= _MOST_PARTS:
        w.now.pieces, error, width = first, 0.0, (right - left) / parts
        for part in range(parts):
            lo, hi = left + part * width, left + (part + 1) * width
            error = max(error, _record_part(w, g, k, duration, lo, hi))
        parts *= 2


@kernel
def _record_part(w: Work, g: int, k: int, duration: Lanes, left: float, right: float) -> float:
    """Return its error, as a multiple of that allowed."""
    strip, time, error = w.strips[w.march.top], share_at(w, k) * w.now.h, 0.0
    lo = _on_edge(w, g, strip.lo + left * (strip.hi - strip.lo) + time)
    hi = _on_edge(w, g, strip.lo + right * (strip.hi - strip.lo) + time)
    x, whole, waited = left + (right - left) * nodes(), right - left == 1, time - get(w, TIME)
    if not whole:
        waited, duration = resample(waited, x), resample(duration, x)
    theta = choose(duration > 0.0, smaller(larger(waited / duration, 0.0), 1.0), 0.0)
    for c in range(w.groups[g].first, w.groups[g].last):
        if lo < min(hi, w.components[c].limit):
            level = read(w, w.components[c].value, 0)
            to_series(w, w.components[c].value, TO_LEGENDRE)
            for n in range(0 if whole else WIDTH):
                store(w.scratch, n, resample(load(w.scratch, n), x))
            values = (level if whole else resample(level, x)) + series_at(w, theta)
            record_piece(w, c, k, lo, hi, to_legendre(values))
            size = largest(abs(values))
            allowed = allowed_in(w, g, c, size) + size * noise(w, hi - lo)
            error = max(error, truncation_error(values) / allowed)
    return error


@inline
def _on_edge(w: Work, g: int, age: float) -> float:
    """An age within rounding of an edge of the top strip's interval is that edge."""
    interval, slack = w.strips[w.march.top].interval, 2 * _rounding(w) + 1e-13 * age
    bottom, top = w.edges[g, interval], w.edges[g, interval + 1]
    return bottom if age < bottom + slack else top if age > top - slack else age
