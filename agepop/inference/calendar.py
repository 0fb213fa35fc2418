"""What ties calendar dates to a model's time."""

import math
import numbers
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.errors import ModelError
from agepop.model import Model
from agepop.results.run import labels
from agepop.tables.moments import date_readings
from agepop.types import Floats

Moment = float | str | date | np.datetime64
Dates = NDArray[np.datetime64]

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12, "decade": 120}
_FIRST_YEAR = 1000  # a model that starts no earlier, and runs in years, is on the calendar


class Calendar(NamedTuple):
    """The date `origin`, in ISO's form, is the model's time `t`.

    Months and years are the calendar's: whole ones since the origin, and the share of the next.

    >>> Calendar("2020-01-01", 2020, "year").times(["2020-07-02", "2021-01-01"]).tolist()
    [2020.5, 2021.0]
    """

    origin: str
    t: float
    unit: str

    def times(self, moments: Iterable[Moment]) -> Floats:
        return np.array([self.time_of(moment) for moment in moments])

    def time_of(self, moment: Moment) -> float:
        """A number is the model's time already."""
        if is_number(moment):
            return float(moment)  # type: ignore[arg-type]
        when, origin = as_date(moment), datetime.fromisoformat(self.origin)
        if when.tzinfo and origin.tzinfo:
            when = when.astimezone(origin.tzinfo)
        when, origin = when.replace(tzinfo=None), origin.replace(tzinfo=None)
        if self.unit in _SECONDS:
            return self.t + (when - origin).total_seconds() / _SECONDS[self.unit]
        whole = (12 * (when.year - origin.year) + when.month - origin.month) // _MONTHS[self.unit]
        whole -= self._after(whole) > when
        begins = self._after(whole)
        return self.t + whole + (when - begins) / (self._after(whole + 1) - begins)

    def dates(self, times: Iterable[float]) -> Dates:
        """To the second, and in the origin's time zone."""
        return np.array([self._date(t) + timedelta(seconds=0.5) for t in times], "datetime64[s]")

    def text(self, t: float) -> str:
        return str(np.datetime_as_string(self.dates([t])[0], "auto"))

    def _date(self, t: float) -> datetime:
        whole = math.floor(t - self.t)
        begins = self._after(whole)
        return begins + (t - self.t - whole) * (self._after(whole + 1) - begins)

    def _after(self, count: int) -> datetime:
        """So many units after the origin. A day that the month lacks is its last."""
        origin = datetime.fromisoformat(self.origin).replace(tzinfo=None)
        if self.unit in _SECONDS:
            return origin + timedelta(seconds=count * _SECONDS[self.unit])
        month = np.datetime64(origin, "M") + count * _MONTHS[self.unit]
        first, following = (x.astype("datetime64[D]") for x in (month, month + 1))
        return datetime.combine(min(first + origin.day - 1, following - 1).item(), origin.time())


def is_number(moment: object) -> bool:
    return isinstance(moment, numbers.Real)


def as_date(moment: object) -> datetime:
    if isinstance(moment, datetime) and str(moment) != "NaT":
        return moment
    if len(found := {*date_readings(str(moment)).values()}) != 1:
        problem = "could be two dates" if found else "is neither a number nor a date"
        raise ModelError(f"{moment!r:.40} {problem}. Write a date as in 2024-01-31.")
    return found.pop()


def calendar_for(model: Model, start: Moment | None, first: datetime) -> Calendar:
    """The date `start` is the model's `run.start`, unless that is itself a year of the calendar.

    `first` is the earliest of the data's dates, and lends its time zone to a start that has none.
    """
    if (unit := labels.unit_of(model)) not in (units := [*_SECONDS, *_MONTHS]):
        stated = f"the time_unit {model.time_unit!r}" if model.time_unit else "no time_unit"
        raise ModelError(
            f"The times are dates, but the model has {stated}. Give it one of "
            f'{", ".join(units)}, as in time_unit = "day".'
        )
    begins = start if isinstance(start, numbers.Real) else model.run.start
    if unit == "year" and begins >= _FIRST_YEAR:
        origin = datetime(first.year, 1, 1, tzinfo=first.tzinfo)
        return Calendar(origin.isoformat(), float(first.year), unit)
    if start is None or is_number(start):
        raise ModelError(
            "The times are dates, so give the date on which the initial values hold. The first "
            f"row's would be start='{first.date()}' (--start {first.date()}); a total over an "
            "interval needs the date on which the first interval begins."
        )
    origin = as_date(start)
    origin = origin.replace(tzinfo=origin.tzinfo or first.tzinfo)
    return Calendar(origin.isoformat(), model.run.start, unit)
