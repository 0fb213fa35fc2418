"""Sustained yields on a grid, which along a line is refined until it shows every peak."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from agepop.analysis.harvest.max_yield.yields import EquilibriumYields, Yield, Yields
from agepop.analysis.harvest.maximum import Point, peaks
from agepop.analysis.harvest.narrow import abrupt, features, parameter_features
from agepop.expression import TOTALS, node
from agepop.model import Model
from agepop.types import Floats, Progress

_PROBES, _CLOSER = 12, 5.0  # each probe of the first step is this much closer to its low end
_HALVINGS, _MOST_HALVINGS = 4, 40
_VISIBLE = 6e-3  # of a curve's height
_MOST_POINTS = 2000
CLOSE = 0.02
"""The share of a step by which a maximum is expected to miss a `vertex`."""


class YieldGrid:
    """Filled by natural-parameter continuation, from searches at a few points.

    A grid needs only the highest branch, and only at its own points, for which that is cheaper
    than to follow every branch by its arclength. An axis may have a single point.
    """

    def __init__(self, yields: Yields, axes: Sequence[Floats]) -> None:
        self._yields, self.axes = yields, list(axes)
        self.found: dict[Point, Yield] = {}
        self._tried, self._searched = set[Point](), set[Point]()

    def fill(self, progress: Progress | None = None) -> None:
        """From searches at four points of the diagonal, or more where floors cut branches up."""
        count = len(self.axes[0])
        has_floors = isinstance(self._yields, EquilibriumYields) and self._yields.floors
        for k in (1, 0, count // 2, count - 1, *range(3, count * bool(has_floors), 3)):
            seed = tuple(float(axis[k]) for axis in self.axes)
            if self._yields.GLOBAL or seed not in self._tried:
                self.spread(self._search(seed), progress)

    def spread(self, starts: Iterable[Yield], progress: Progress | None = None) -> None:
        """Continue from these yields as far as they are the best, and search where they branch."""
        queue = list(starts)
        while queue:
            queue.sort(key=Yield.rank)  # so that poor branches spread last
            found = queue.pop()
            self._tried.add(found.point)
            if not _is_preferred(found, self.found.get(found.point)):
                continue
            self.found[found.point] = found
            for point in self._neighbours(found.point):
                known = self.found.get(point)
                if point not in self._tried or self._may_gain(found, known):
                    self._tried.add(point)
                    queue += filter(None, [self._yields.continued(found, point)])
                elif known and known.parity * found.parity < 0 and len(self._varied) == 1:
                    queue += [*self._search(point), *self._search(found.point)]
            if progress:
                progress(len(self._tried) / np.prod([len(axis) for axis in self.axes]))

    def values(self) -> Floats:
        """NaN where there is no sustained yield that keeps the floors."""
        return self._table(lambda x: np.nan if x.shortfall else x.value)

    def _table(self, entry: Callable[[Yield], float]) -> Floats:
        found = map(self.found.get, itertools.product(*self.axes))
        return np.reshape([entry(x) if x else np.nan for x in found], [len(x) for x in self.axes])

    def peaks(self) -> list[Yield]:
        """The points beside which the maximum may lie, from the highest.

        After them come the near misses, beside which the floors may be kept between grid points.
        """
        misses = peaks(self._table(lambda x: -x.shortfall), self.axes)
        best = [self.found[point] for point in peaks(self.values(), self.axes)]
        return best + [self.found[point] for point in misses if self.found[point].shortfall]

    def vertex(self, peak: Yield) -> Floats | None:
        """On a line, that of the parabola about a peak, between two points `CLOSE` to it."""
        k = int(self.axes[0].searchsorted(peak.point[0]))
        if len(self.axes) > 1 or not 0 < k < len(self.axes[0]) - 1:
            return None
        x, y = self.axes[0][k - 1 : k + 2], self.values()[k - 1 : k + 2]
        rise, fall = np.diff(y) / np.diff(x)
        if not rise > 0 > fall:
            return None
        place = (x[0] + x[1] + (x[2] - x[0]) * rise / (rise - fall)) / 2
        return np.asarray(place + CLOSE * np.diff(x).min() * np.array([-1, 0, 1]))

    def peak_in_first_step(self) -> tuple[list[Floats], Yield] | None:
        """Narrower axes and a good point between them, if no point beats the lowest corner."""
        low, step = np.array([(axis[0], axis[1] - axis[0]) for axis in self.axes]).T
        corner = self.found.get(tuple(low))
        if any(beats(found, corner) for found in self.found.values()):
            return None
        for width in (step / _CLOSER**k for k in range(_PROBES)):
            best = next(self._search(tuple(low + width / _CLOSER)), None)
            if best and beats(best, corner):
                return list(np.linspace(low, low + width, len(self.axes[0])).T), best
        return None

    def refine_line(self, model: Model, objective: str, names: Sequence[str]) -> None:
        """Halve the steps at which a line ends or bends visibly, or a stock changes abruptly.

        The last go on to the yields' resolution, since a stock that is lost or comes in within a
        step may have a whole peak of its own there. The formulas' narrow features get points too.
        """
        [i] = self._varied
        step, span = np.diff(self.axes[i]).max(), (self.axes[i][0], self.axes[i][-1])
        model = model.with_parameters(**{x: a[0] for x, a in zip(names, self.axes, strict=True)})
        self.insert(parameter_features(model, names[i], span))
        for halving in range(_MOST_HALVINGS if self.found else 0):
            x, y = self.axes[i], self.values().ravel()
            shortest = self._yields.RESOLUTION * np.minimum(step, np.abs([x[:-1], x[1:]]).max(0))
            halved = abrupt(self._sizes()) & (np.diff(x) > shortest)
            if halving < _HALVINGS:
                chord = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
                bent = np.pad(np.abs(y[1:-1] - chord) > _VISIBLE * np.nanmax(np.abs([0, *y])), 1)
                halved |= bent[:-1] | bent[1:] | np.diff(np.isnan(y))
            if not halved.any() or len(x) > _MOST_POINTS:
                break
            self.insert((x[:-1] + x[1:])[halved] / 2)
        done = set[tuple[Point, Point]]()
        for _ in range(_HALVINGS):  # a straight line between two states only comes near a feature
            steps = set(itertools.pairwise(itertools.product(*self.axes))) - done
            done |= steps
            pairs = [[*map(self.found.get, ends)] for ends in steps]
            inner = (_features(model, objective, names[i], i, a, b) for a, b in pairs if a and b)
            self.insert(np.concatenate([[], *inner]))

    def insert(self, places: Floats) -> None:
        """Add points to a line, each by continuation from its better neighbour."""
        [i] = self._varied
        self.axes[i] = np.union1d(self.axes[i], places)
        self.spread([self.found.pop(point) for point in [*self.found] if self._is_open(point)])

    def _is_open(self, point: Point) -> bool:
        return not self._tried.issuperset(self._neighbours(point))

    def _sizes(self) -> Floats:
        missing = np.nan * next(iter(self.found.values())).unknowns
        found = map(self.found.get, itertools.product(*self.axes))
        return np.array([x.unknowns if x else missing for x in found])

    @property
    def _varied(self) -> list[int]:
        return [i for i, axis in enumerate(self.axes) if len(axis) > 1]

    def _search(self, point: Point) -> Iterator[Yield]:
        """From best to worst. Of states that yield alike, as under a quota, only the largest."""
        left = [] if point in self._searched else list(self._yields.search(point))
        self._searched.add(point)
        while left:
            top = max(left, key=Yield.rank)
            yield max((x for x in left if not beats(top, x)), key=_size)
            left = [x for x in left if beats(top, x)]

    def _may_gain(self, found: Yield, known: Yield | None) -> bool:
        """Whether a neighbour may lie on a poorer branch, as if reached through extinction."""
        if not self._yields.GLOBAL:  # it was reached from the better side
            return False
        return known is None or known.value < 0.5 * found.value or known.shortfall > found.shortfall

    def _neighbours(self, point: Point) -> Iterator[Point]:
        for i, axis in enumerate(self.axes):
            k = int(np.searchsorted(axis, point[i]))
            for other in (j for j in (k - 1, k + 1) if 0 <= j < len(axis)):
                yield (*point[:i], float(axis[other]), *point[i + 1 :])


def _features(
    model: Model, objective: str, parameter: str, i: int, first: Yield, last: Yield
) -> Floats:
    """The places between two equilibria at which the objective has a feature in the state."""
    series, span = model.equations.series, (first.point[i], last.point[i])
    ends = {
        series[name]: (value, last.series[name])
        for name, value in first.series.items()
        if series[name].op in ("variable", "integral", *TOTALS)
    }
    if not ends:
        return np.empty(0)
    shares = features(
        model, [series[objective]], {**ends, node("parameter", value=parameter): span}
    )
    return np.interp(shares[np.abs(shares - 0.5) < 0.499], (0, 1), span)


def _size(found: Yield) -> tuple[int, float]:
    return int(np.count_nonzero(found.unknowns)), float(np.abs(found.unknowns).sum())


def _is_preferred(found: Yield, known: Yield | None) -> bool:
    """Of states that yield alike, as all do with no effort, that with most species is kept."""
    if known is None or beats(found, known):
        return True
    return not beats(known, found) and _size(found)[0] > _size(known)[0]


def beats(found: Yield, known: Yield | None) -> bool:
    if known is not None and not math.isclose(found.shortfall, known.shortfall):
        return found.shortfall < known.shortfall
    return known is None or found.value > known.value + 1e-9 * abs(known.value) + 1e-300
