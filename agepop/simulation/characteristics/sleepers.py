"""The densities of cohorts that were asleep at an output, worked out when they are asked for."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from agepop.results.deferred import Deferred, Recipe, oldest_at_each, stored
from agepop.results.profiles import Profiles, ranges
from agepop.simulation.request import check_size
from agepop.types import Floats, Integers
from agepop_solvers.characteristics.polynomials import NODES, TO_LEGENDRE
from agepop_solvers.characteristics.work import SLEEPER, Dormant, Work
from agepop_solvers.lanes import WIDTH

_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(row), (0, WIDTH - 1 - n)) for n, row in enumerate(np.eye(WIDTH))]
)


class Trees(NamedTuple):
    """The kernel's sleepers, and one component's values in the two parts of each."""

    sleepers: NDArray[np.void]
    values: Floats
    max_values: float

    def profiles(self, recorded: Profiles, roots: Integers) -> Profiles:
        """From pieces that each hold the survival of a sleeper, or a density if their root is 0."""
        pieces = np.diff(np.append(0, self._panels(roots).cumsum())[recorded.offsets])

        def make(outputs: Integers) -> Profiles:
            rows = ranges(recorded.offsets[outputs], np.diff(recorded.offsets)[outputs])
            woken = self._wake(roots[rows], recorded.bounds[rows], recorded.coefficients[rows])
            return Profiles(np.append(0, pieces[outputs].cumsum()), *woken)

        size, check = (
            stored(recorded) + self.values.size,
            partial(check_size, limit=self.max_values),
        )
        return Deferred.of(Recipe(make, pieces, oldest_at_each(recorded), WIDTH, size, check))

    def _panels(self, roots: Integers) -> Integers:
        return self.sleepers["panels"][roots].astype(np.intp)

    def _wake(self, roots: Integers, ends: Floats, series: Floats) -> tuple[Floats, Floats]:
        """The bounds and the series of the pieces that these stand for, a level at a time."""
        counts = self._panels(roots)
        bounds, coefficients = np.empty((counts.sum(), 2)), np.empty((counts.sum(), WIDTH))
        rows = counts.cumsum() - counts
        while len(roots):
            bounds[rows], coefficients[rows] = ends, series  # a sleeper's row is its young part's
            asleep = np.flatnonzero(roots)
            roots, rows, (lo, hi) = roots[asleep], rows[asleep], ends.take(asleep, 0).T
            young, old, seam = (self.sleepers[key][roots] for key in ("young", "old", "seam"))
            values = self.values.take(roots, 0).T * _in_parts(series.take(asleep, 0), seam)
            series = values.reshape(WIDTH, -1).T @ TO_LEGENDRE
            middle = np.minimum(lo + seam * (hi - lo), hi)
            ends = np.column_stack([np.append(lo, middle), np.append(middle, hi)])
            roots, rows = np.append(young, old), np.append(rows, rows + self._panels(young))
        return bounds, coefficients


def _in_parts(series: Floats, seam: Floats) -> Floats:
    """Legendre series on either side of their seams, by node, by side and by series."""
    z = NODES[:, None, None] * (2 * np.array([seam, 1 - seam])) + (np.outer([0, 2], seam) - 1)
    values = np.zeros(z.shape)
    for coefficient in _TO_POWERS.T[::-1] @ series.T:
        values *= z
        values += coefficient
    return values


def trees_of(w: Work, max_values: float) -> dict[int, Trees]:
    """Copies of those of the components that have slept."""
    used = int(w.now["sleepers"]) + 1
    sleepers = np.frombuffer(w.sleepers[:used].tobytes(), SLEEPER)  # faster than copying records
    groups, scalable = w.groups, w.components["scalable"].tolist()
    spans = zip(*(groups[key].tolist() for key in ("first", "last", "sleeps")), strict=True)
    return {
        c: Trees(sleepers, w.dormant[:used, c - first, : Dormant.SHARES].copy(), max_values)
        for first, last, sleeps in spans
        for c in range(first, last)
        if sleeps and scalable[c]
    }
