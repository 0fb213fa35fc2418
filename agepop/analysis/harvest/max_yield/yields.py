"""The sustained yield Y(p) of a series y, at given values p of some parameters.

At an equilibrium z, where F(z, p) = 0, it is y(z, p). Under seasons of period T it is

    Y(p) = (1 / T) ∫ y(s) ds over t ≤ s ≤ t + T,  on the state that repeats with the seasons.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from agepop.analysis.arguments import Span
from agepop.analysis.cycles.regime import PeriodicSearch, Regime
from agepop.analysis.cycles.tracking import tracked
from agepop.analysis.equilibria.newton import refined
from agepop.analysis.equilibria.search import search
from agepop.analysis.harvest.branches import SteadyState
from agepop.analysis.harvest.maximum import Point
from agepop.analysis.harvest.seasons import at_origin, seasons_near, window, without_tallies
from agepop.analysis.seasons import Seasons
from agepop.analysis.stationary.system import StationaryProblem
from agepop.analysis.time_scales import TimeScales
from agepop.errors import SolverError
from agepop.model import Model
from agepop.types import Floats

_TOLERANCE = 1e-7


class Yield(NamedTuple):
    point: Point
    value: float
    unknowns: Floats
    """Those of the equilibrium, or under seasons the stocks' mean sizes."""
    parity: float = 0.0
    """The sign of det ∂F/∂z, which changes where another branch crosses this one."""
    regime: Regime | None = None
    series: Mapping[str, float] = {}
    shortfall: float = 0.0
    """The sum of the shares by which series lie below their floors."""

    def rank(self) -> tuple[float, float]:
        """To keep the floors comes before the yield."""
        return -self.shortfall, self.value


class EquilibriumYields:
    RESOLUTION = 1e-6
    """How closely the best point can be found, in steps of the grid."""
    GLOBAL = True
    """Whether `search` finds branches that `continued` does not."""

    def __init__(
        self, model: Model, objective: str, parameters: Sequence[str], floors: Mapping[str, float]
    ) -> None:
        self._steady, self._objective = StationaryProblem(model), objective
        self._parameters, self.floors = parameters, floors

    def search(self, point: Point) -> Iterator[Yield]:
        """At every equilibrium that can be found with no guess."""
        steady = self._at(point)
        for root in search(steady):
            steady.forget()
            yield from filter(None, [self._yield(steady, point, root.z)])

    def continued(self, known: Yield, point: Point) -> Yield | None:
        """At the equilibrium that Newton's method reaches from that of a nearby point."""
        steady = self._at(point)
        if (z := refined(steady, known.unknowns)) is None or not steady.admissible(z):
            return None
        return self._yield(steady, point, z)

    def _yield(self, steady: StationaryProblem, point: Point, z: Floats) -> Yield | None:
        series, jacobian = steady.series(z), np.nan_to_num(steady.jacobian(z))
        value, parity = series[self._objective], float(np.linalg.slogdet(jacobian).sign)
        shortfall = sum(self.shortfall(name, series) for name in self.floors)
        found = Yield(point, value, z, parity, series=series, shortfall=shortfall)
        return found if math.isfinite(value) else None

    def shortfall(self, name: str, series: Mapping[str, float]) -> float:
        """The share by which a series lies below its floor, beyond rounding."""
        share = (self.floors[name] - series[name]) / (abs(self.floors[name]) or 1)
        return math.inf if math.isnan(share) else share if share > 1e-12 else 0.0

    def is_stable(self, found: Yield) -> bool:
        return SteadyState(self._at(found.point), found.unknowns).is_stable()

    def _at(self, point: Point) -> StationaryProblem:
        return self._steady.with_parameters(**dict(zip(self._parameters, point, strict=True)))


@dataclass(frozen=True)
class SeasonalYields:
    """Only stable states are found. `unsettled` has the last mean at each point that had none."""

    RESOLUTION = 1e-3  # a run's mean is not smooth below that
    GLOBAL = False

    _search: PeriodicSearch
    _parameters: Sequence[str]
    _period: float | None
    _seasons: Seasons | None
    """None if the parameters move them, as a date does."""
    unsettled: dict[Point, float] = field(default_factory=dict)
    _known: dict[Point, Regime] = field(default_factory=dict)
    _is_trusting: bool = False

    @classmethod
    def of(
        cls, model: Model, objective: str, spans: Mapping[str, Span], period: float | None
    ) -> Self:
        """The period map's window is long enough at either end of the spans."""
        own = _seasons(model, period)
        model = without_tallies(model, [objective], own.period)
        ends = [model.with_parameters(**{x: spans[x][k] for x in spans}) for k in (0, 1)]
        seasons = [_seasons(end, period, own.period) for end in ends]
        periods = max(map(window, ends, seasons))
        search = PeriodicSearch(model, objective, own.period, periods, _TOLERANCE)
        are_fixed = {*seasons} == {own} and TimeScales(model).timing_parameters.isdisjoint(spans)
        return cls(search, list(spans), period, own if are_fixed else None)

    def with_tolerance(self, tolerance: float) -> Self:
        return replace(self, _search=replace(self._search, tolerance=tolerance))

    def trusting(self) -> Self:
        """These take a state closely between two stable ones to be stable: see `confirmed`."""
        return replace(self, _is_trusting=True)

    def search(self, point: Point) -> Iterator[Yield]:
        """From the model's start."""
        return filter(None, [self._yield(point, {})])

    def continued(self, known: Yield, point: Point) -> Yield | None:
        return self._yield(point, self._in_line(known, point))

    def is_stable(self, found: Yield) -> bool:
        return True

    def confirmed(self, found: Yield) -> bool:
        """Whether a state that was taken on trust comes back from a disturbance."""
        if found.regime is None or found.regime.fixed is None:
            return True
        again = self._yield(found.point, {0.0: found.regime})
        return again is not None and math.isclose(again.value, found.value, rel_tol=1e-4)

    def _in_line(self, first: Yield, point: Point) -> dict[float, Regime]:
        """By offset from a point, the regimes along an axis through it, beginning with `first`."""
        assert first.regime
        moved = [i for i, x in enumerate(point) if x != first.point[i]]
        if len(moved) != 1:
            return {float(len(moved)): first.regime}
        [i] = moved
        line = {
            other[i] - point[i]: regime
            for other, regime in self._known.items()
            if other[:i] == point[:i] and other[i + 1 :] == point[i + 1 :]
        }
        nearest = {first.point[i] - point[i]: first.regime}
        return nearest | line | nearest

    def _yield(self, point: Point, known: Mapping[float, Regime]) -> Yield | None:
        values = dict(zip(self._parameters, point, strict=True))
        model = self._search.model.with_parameters(**values)
        seasons = self._seasons or _seasons(model, self._period, self._search.period)
        try:
            search = replace(self._search, model=at_origin(model, seasons), period=seasons.period)
            regime = tracked(search, known, trust=self._is_trusting) if known else search.regime()
        except SolverError:
            regime = Regime(math.inf, np.empty(0), settled=False)
        if regime.settled and math.isfinite(regime.mean):
            self.unsettled.pop(point, None)
            self._known[point] = regime
            return Yield(point, regime.mean, regime.sizes, regime=regime)
        self.unsettled[point] = regime.mean
        return None


def _seasons(model: Model, period: float | None, otherwise: float = 1.0) -> Seasons:
    """At some values of the parameters the seasons may vanish, and any period will then do."""
    found = seasons_near(model, period, "max_yield") or seasons_near(model, otherwise, "max_yield")
    assert found is not None
    return found


Yields = EquilibriumYields | SeasonalYields
