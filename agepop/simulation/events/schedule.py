"""The instants at which dated events fire in one run."""

import math

import numpy as np

from agepop.errors import ModelError
from agepop.expression import Expr, evaluate, postorder
from agepop.expression.evaluate import Values
from agepop.model.equations import Equations, once_for_each, rates_of
from agepop.model.parts import Event
from agepop.simulation.request import Request
from agepop.types import Floats

MOST_FIRINGS = 10**7


@once_for_each
def _steps(equations: Equations) -> Floats:
    """The times at which the tables in some equations change."""
    tables = (e.value for e in postorder(rates_of(equations)) if e.op in ("table", "pulses"))
    return np.unique(np.concatenate([np.empty(0), *(table.time_edges for table in tables)]))


class Schedule:
    """Dates that differ by rounding are one instant, and one at an output has that very time."""

    def __init__(self, request: Request) -> None:
        self._outputs, self._start = request.times, float(request.model.run.start)
        self._marks = np.append(self._start, self._outputs)
        self._least = 1e-14 * float(np.abs(self._marks).max())
        events, self._steps = request.model.equations.events, _steps(request.model.equations)
        self._names = list(events)
        self.last = {
            name: _constant(f"events.{name}.until", event.until, request.values, math.inf)
            for name, event in events.items()
        }
        """The last time at which each event may fire."""
        self._stated: dict[str, Floats] = {}
        dates = [self._dates(name, event, request.values) for name, event in events.items()]
        for name, stated in self._stated.items():
            if len(stated) and stated[0] > self.last[name] + self.rounding(stated[0]):
                request.warn(
                    f"events.{name}.until: it comes to {self.last[name]:g}, before the first date, "
                    f"{stated[0]:g}, so the event never fires. It is a time, and not a duration."
                )
        times = np.concatenate([np.empty(0), *dates])
        order = np.argsort(times, kind="stable")
        times = times[order]
        self._owners = np.repeat(np.arange(len(dates)), list(map(len, dates)))[order]
        first = np.flatnonzero(np.diff(times, prepend=-np.inf) > 2 * self.rounding(times))
        self._instants, self._bounds = self.snapped(times[first]), np.append(first, len(times))

    @property
    def instants(self) -> Floats:
        return self._instants

    def rounding(self, t: Floats | float) -> Floats:
        """Times within this of t are the same instant."""
        return np.asarray(1e-12 * np.abs(t) + self._least)

    def snapped(self, t: Floats | float) -> Floats:
        """Each time, or the start or the output from which it differs by rounding."""
        above = np.searchsorted(self._marks[1:-1], t) + 1
        lower, upper = self._marks[above - 1], self._marks[above]
        nearest = np.where(t - lower < upper - t, lower, upper)
        return np.where(np.abs(t - nearest) <= self.rounding(t), nearest, t)

    def after(self, t: float) -> float:
        """The next instant, or infinity."""
        k = self._instants.searchsorted(t, "right")
        return float(self._instants[k]) if k < len(self._instants) else math.inf

    def due(self, t: float) -> set[str]:
        """The events that have this very date."""
        first, last = self._instants.searchsorted(t), self._instants.searchsorted(t, "right")
        return {self._names[k] for k in self._owners[self._bounds[first] : self._bounds[last]]}

    def as_stated(self, name: str, t: float) -> float:
        """An instant as an event's `at` has it, so that a table is read in the right row."""
        dates, rounding = self._stated[name], 3 * self.rounding(t)
        k = dates.searchsorted(t - rounding)
        is_dated = k < len(dates) and dates[k] <= t + rounding
        return self.past_steps(float(dates[k]) if is_dated else t)

    def past_steps(self, t: float) -> float:
        """An instant, moved on to any step of a table or of noise that it misses by rounding."""
        k = self._steps.searchsorted(t + self.rounding(t), "right")
        return max(t, float(self._steps[k - 1])) if k else t

    def _dates(self, name: str, event: Event[Expr], values: Values) -> Floats:
        key, last = f"events.{name}", min(self.last[name], float(self._outputs[-1]))
        start, end = self._start - self.rounding(self._start), last + self.rounding(last)
        stated = [_constant(f"{key}.at", at, values, 0.0) for at in event.at if at.op != "table"]
        tabled = [at.value.time_edges[:-1] for at in event.at if at.op == "table"]
        dates = self._stated[name] = np.sort(np.concatenate([stated, *tabled]))
        if event.every is not None:
            if (every := _constant(f"{key}.every", event.every, values, 0.0)) <= 0:
                raise ModelError(
                    f"{key}.every: it comes to {every:g}, but must be positive. "
                    "For an event that happens once, leave it out."
                )
            count = len(dates) * (end - max(start, dates.min())) / every
            if count > MOST_FIRINGS or every < 10 * self.rounding(last):
                raise ModelError(
                    f"{key}.every: at {every:g}, this event would fire too often to follow. "
                    "Lengthen it, or state so frequent a change as a rate."
                )
            passed = np.maximum(np.floor((start - dates) / every), 0)
            repeats = np.arange(max(count / len(dates), 0) + 2)
            dates = (dates[:, None] + (passed[:, None] + repeats) * every).ravel()
        return dates[(dates >= start) & (dates <= end)]


def _constant(key: str, formula: Expr | None, values: Values, default: float) -> float:
    if formula is None:
        return default
    if not math.isfinite(value := float(evaluate(formula, values))):
        raise ModelError(
            f"{key}: it comes to {value:g}, but must be a finite number. "
            "Check the parameters that it uses."
        )
    return value
