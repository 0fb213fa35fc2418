"""The densities of cohorts that were asleep at an output, worked out when they are asked for."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from agepop.numerics.legendre import PiecewiseLegendre
from agepop.results.profiles import Profiles, ranges
from agepop.simulation.request import check_size
from agepop.types import Floats, Integers
from agepop_solvers.characteristics.polynomials import NODES, TO_LEGENDRE
from agepop_solvers.characteristics.work import Dormant, Work
from agepop_solvers.lanes import WIDTH

_PIECES_AT_ONCE = 8192  # few enough to stay in the processor's cache


class Trees(NamedTuple):
    """The kernel's sleepers, and one component's values in the two parts of each."""

    sleepers: NDArray[np.void]
    values: Floats
    max_values: float

    def panels(self, roots: Integers) -> Integers:
        return self.sleepers["panels"][roots].astype(np.intp)

    def wake(self, roots: Integers, ends: Floats, series: Floats) -> tuple[Floats, Floats]:
        """The bounds and the series of the pieces that these stand for, a level at a time."""
        counts = self.panels(roots)
        bounds, coefficients = np.empty((counts.sum(), 2)), np.empty((counts.sum(), WIDTH))
        rows = counts.cumsum() - counts
        while len(roots):
            awake, asleep = roots == 0, roots > 0
            bounds[rows[awake]], coefficients[rows[awake]] = ends[awake], series[awake]
            sleepers, (lo, hi), rows = self.sleepers[roots[asleep]], ends[asleep].T, rows[asleep]
            seam = sleepers["seam"][:, None]
            places = np.hstack([seam * NODES, seam + (1 - seam) * NODES])
            survival = legendre.legval(2 * places.T - 1, series[asleep].T, tensor=False).T
            values = survival.reshape(-1, WIDTH) * self.values[roots[asleep]].reshape(-1, WIDTH)
            series, middle = values @ TO_LEGENDRE, np.minimum(lo + seam[:, 0] * (hi - lo), hi)
            ends = np.column_stack([lo, middle, middle, hi]).reshape(-1, 2)
            roots = np.column_stack([sleepers["young"], sleepers["old"]]).ravel()
            rows = np.column_stack([rows, rows + self.panels(sleepers["young"])]).ravel()
        return bounds, coefficients


def trees_of(w: Work, max_values: float) -> dict[int, Trees]:
    """Copies of those of the components that have slept."""
    used = int(w.now["sleepers"]) + 1
    sleepers = w.sleepers[:used].copy()
    return {
        c: Trees(sleepers, w.dormant[:used, c - first, : Dormant.SHARES].copy(), max_values)
        for first, last in w.groups[w.groups["sleeps"]][["first", "last"]].tolist()
        for c in range(first, last)
        if w.components["scalable"][c]
    }


class Sleeping(Profiles):
    """Profiles whose arrays are made on first use. Some outputs cost no more than their share."""

    _recorded: tuple[Profiles, Integers, Trees] | None = None

    @classmethod
    def of(cls, recorded: Profiles, roots: Integers, trees: Trees) -> "Sleeping":
        """From pieces that each hold the survival of a sleeper, or a density if their root is 0."""
        self = object.__new__(cls)
        object.__setattr__(self, "_recorded", (recorded, roots, trees))
        object.__setattr__(self, "points", None)
        rows = np.append(0, trees.panels(roots).cumsum())
        object.__setattr__(self, "offsets", rows[recorded.offsets])
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in ("bounds", "coefficients") or self._recorded is None:
            raise AttributeError(name)
        whole = self.select(np.arange(len(self)))
        object.__setattr__(self, "bounds", whole.bounds)
        object.__setattr__(self, "coefficients", whole.coefficients)
        return getattr(whole, name)

    @property
    def oldest(self) -> float:
        return super().oldest if self._recorded is None else self._recorded[0].oldest

    def curve(self, output: int, *, between: float = 0.0) -> PiecewiseLegendre:
        return self.select([output]).curve(0, between=between)

    def counts(self, edges: ArrayLike) -> Floats:
        parts = np.array_split(np.arange(len(self)), 1 + self.offsets[-1] // _PIECES_AT_ONCE)
        return np.concatenate([self.select(outputs).counts(edges) for outputs in parts])

    def select(self, outputs: ArrayLike) -> Profiles:
        if self._recorded is None:
            return super().select(outputs)
        recorded, roots, trees = self._recorded
        chosen = np.arange(len(self))[np.asarray(outputs)]
        offsets = np.append(0, np.diff(self.offsets)[chosen].cumsum())
        check_size(offsets[-1] * (WIDTH + 2), trees.max_values)
        bounds, series = np.empty((offsets[-1], 2)), np.empty((offsets[-1], WIDTH))
        for part in np.array_split(np.arange(len(chosen)), 1 + offsets[-1] // _PIECES_AT_ONCE):
            if len(part):
                rows = ranges(
                    recorded.offsets[chosen[part]], np.diff(recorded.offsets)[chosen[part]]
                )
                span = slice(offsets[part[0]], offsets[part[-1] + 1])
                pieces = recorded.bounds[rows], recorded.coefficients[rows]
                bounds[span], series[span] = trees.wake(roots[rows], *pieces)
        return Profiles(offsets, bounds, series)
