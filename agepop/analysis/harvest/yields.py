"""The lasting value of a series at given parameters: at an equilibrium, or over settled seasons."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from agepop.analysis.steady import Steady
from agepop.analysis.steady.search import refined, search
from agepop.errors import AgepopWarning, SolverError
from agepop.expression.jumps import Floats
from agepop.model import Model
from agepop.simulation import simulate

Point = Mapping[str, float]

_WINDOW = 12  # periods, so that a stock that repeats every 2, 3 or 4 of them settles too
_LONGEST = 256 * _WINDOW
_SETTLED = 1e-9


class Lasting(NamedTuple):
    value: float
    state: Floats
    """What a nearby point starts from."""


class Yields(Protocol):
    def afresh(self, point: Point) -> Iterator[Lasting]:
        """Every lasting state that can be found with no guess."""

    def near(self, point: Point, known: Lasting) -> Lasting | None: ...

    def is_stable(self, point: Point, found: Lasting) -> bool: ...


class SteadyYields:
    def __init__(self, model: Model, objective: str) -> None:
        self._steady, self._objective = Steady(model), objective

    def afresh(self, point: Point) -> Iterator[Lasting]:
        steady = self._steady.with_parameters(**point)
        for root in search(steady):
            steady.forget()
            yield Lasting(steady.series(root.z)[self._objective], root.z)

    def near(self, point: Point, known: Lasting) -> Lasting | None:
        steady = self._steady.with_parameters(**point)
        z = refined(steady, known.state)
        if z is None or not steady.admissible(z):
            return None
        return Lasting(steady.series(z)[self._objective], z)

    def is_stable(self, point: Point, found: Lasting) -> bool:
        return self._steady.with_parameters(**point).equilibrium(found.state).stable


class SeasonalYields:
    """The state that a run from the model's own start settles in, which is so a stable one."""

    def __init__(self, model: Model, objective: str, period: float) -> None:
        self._model, self._objective, self._period = model, objective, period

    def afresh(self, point: Point) -> Iterator[Lasting]:
        return filter(None, [self._settled(point)])

    def near(self, point: Point, known: Lasting) -> Lasting | None:
        return self._settled(point)

    def _settled(self, point: Point) -> Lasting | None:
        model, periods = self._model.with_parameters(**point), 4 * _WINDOW
        with warnings.catch_warnings(), contextlib.suppress(SolverError):
            warnings.simplefilter("ignore", AgepopWarning)
            while periods <= _LONGEST:
                times = model.run.start + self._period * np.arange(0, periods + 1, _WINDOW)
                run = simulate(model, times=times, rtol=_SETTLED)
                means = run.accumulated(self._objective) / (_WINDOW * self._period)
                if np.ptp(means[-3:]) <= _SETTLED * np.abs(means).max():
                    return Lasting(float(means[-1]), np.empty(0))
                periods *= 4
        return None

    def is_stable(self, point: Point, found: Lasting) -> bool:
        return True
