"""The interval that each count of a total covers."""

import numpy as np
from numpy.typing import NDArray

from agepop.errors import warn
from agepop.inference.observations import Observations
from agepop.types import Floats

_SLACK = 0.15  # of an interval: months differ by a tenth
_RARE = 0.3  # the share of long intervals up to which they look like missing rows


def beginnings(seen: Observations, column: str, start: float) -> Floats:
    """Return the time at which each row's count begins, or NaN if the row has none.

    That is the time of the column's count before, or the `start`. An empty cell between the two
    may be a count that was lost, and then ends an interval too; or its row may be there for
    another series. It is a lost count if one was due there, or, where the counts come at no
    regular times, if its whole row is empty.
    """
    has_count = ~np.isnan(seen[column])
    ends = np.unique(seen.t[has_count])
    if ends[0] <= start:
        raise seen.fault(
            f"this count is a total since the start, but is made at the start itself "
            f"({seen.moment(start)}). Give an earlier start, or leave the cell empty.",
            row=int(has_count.argmax()),
            column=column,
        )
    begins = np.append(start, ends[:-1])
    empty = np.setdiff1d(seen.t[seen.t > start], ends)
    marks = np.append(start, np.intersect1d(empty, seen.t[seen.blank_rows()]))
    after_blanks = np.maximum(begins, marks[marks.searchsorted(ends) - 1])
    if usual := _usual_interval(ends):
        for i in np.flatnonzero(ends - begins > (1 + 2 * _SLACK) * usual):
            misses = np.abs(ends[i] - usual - empty)
            was_due = (misses <= _SLACK * usual).any()
            begins[i] = empty[misses.argmin()] if was_due else after_blanks[i]
        doubtful = ends - begins > (2 - 2 * _SLACK) * usual
        doubtful &= (doubtful.mean() <= _RARE) | _span_any(begins, ends, empty) | (begins == start)
        doubt = f"most others cover {usual:g}"
    else:
        begins = after_blanks
        doubtful = _span_any(begins, ends, empty)
        doubt = "the column has an empty cell in between"
    for i in np.flatnonzero(doubtful)[:1]:
        problem = (
            f"this count is taken as the total from {seen.moment(begins[i])} to "
            f"{seen.moment(ends[i])}, but {doubt}. If it covers less, add a row with nothing but "
            "the time at which it begins."
        )
        warn(str(seen.fault(problem, row=int((seen.t == ends[i]).argmax()), column=column)))
    return np.where(has_count, begins[ends.searchsorted(seen.t).clip(max=ends.size - 1)], np.nan)


def _span_any(begins: Floats, ends: Floats, times: Floats) -> NDArray[np.bool_]:
    return times.searchsorted(ends) > times.searchsorted(begins, "right")


def _usual_interval(ends: Floats) -> float | None:
    """That between most of the counts, if the others are multiples of it."""
    if not (gaps := np.diff(ends)).size:
        return None
    usual = np.median(gaps[gaps <= gaps.min() * (1 + 2 * _SLACK)])
    multiples = gaps / usual
    is_regular = (np.abs(multiples - multiples.round()) <= _SLACK * multiples).all()
    return float(usual) if is_regular and (multiples < 1.5).mean() >= 0.5 else None
