"""The choice of grids, and Richardson's extrapolation over them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from agepop.analysis.couples.grid import Grid, GridFailed
from agepop.analysis.couples.rates import Rates
from agepop.errors import ModelError, SolverError, warn
from agepop.types import Floats

MOST_CELLS = 800
_MOST_CLASSES = MOST_CELLS // 4
_LEAST_CLASSES = 32
_DIVISIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # Bulirsch's sequence
_DEPTH = 4  # the grids in one extrapolation


@dataclass(frozen=True)
class Refinement:
    """Grids that divide `classes` equal classes of age, on whose edges all steps lie."""

    rates: Rates
    classes: int
    smooth: bool
    """Whether all kinks lie on those edges too, as extrapolation needs."""
    fine_sizes: Floats

    @classmethod
    def fitting(cls, rates: Rates, lengths: Sequence[float]) -> "Refinement":
        """The coarsest classes of which each of `lengths` is a multiple."""
        steps, kinks = rates.breakpoints()
        if (classes := _classes(rates.max_age, [*lengths, *steps])) > _MOST_CLASSES:
            listed = ", ".join(dict.fromkeys(f"{x:.10g}" for x in [*lengths, *steps][:9]))
            raise ModelError(
                f"max_age, until, every, width and the ages of steps ({rates.max_age:g}, {listed}) "
                f"must be multiples of one interval of at least max_age / {_MOST_CLASSES}. "
                "Round them, or smooth the steps."
            )
        if (
            smooth := (with_kinks := _classes(rates.max_age, [*lengths, *steps, *kinks]))
            <= _MOST_CLASSES
        ):
            classes = with_kinks
        classes *= next(k for k in (1, 2, 4, 5, 10, 20, 40) if k * classes >= _LEAST_CLASSES)
        fine = Grid(rates, classes * (MOST_CELLS // classes))
        fine.check_start()
        return cls(rates, classes, smooth, fine.sizes)

    def limit(
        self,
        solve: Callable[[Grid], list[Floats]],
        what: str,
        *,
        rtol: float,
        most_cells: float = MOST_CELLS,
        floor: float = 0,
    ) -> tuple[list[Floats], float]:
        """The arrays of `solve` at h = 0, and their change from the extrapolation before.

        That error is relative to the largest value of each array, or to `floor` for the first.
        """
        levels: dict[int, list[Floats]] = {}
        best: list[Floats] = []
        error, fault = math.inf, "it needs too many steps. Take a smaller or rounder until"
        for n in (n for n in _DIVISIONS if n * self.classes <= most_cells):
            try:
                (grid := Grid(self.rates, n * self.classes)).check_resolution(self.fine_sizes)
                levels[n] = solve(grid)
            except GridFailed as failure:
                levels, error, fault = {}, math.inf, str(failure)
                continue
            before, best = best, _extrapolated(levels)
            if len(levels) >= 3:
                others = [before] if self.smooth else [before, levels[n]]
                error = max(_distance(best, other, floor) for other in others)
            if error <= rtol:
                return best, error
        if not error < 1:
            reason = fault if error == math.inf else "finer grids do not agree. Smooth the rates"
            raise SolverError(f"{what} cannot be computed: {reason}.")
        cause = "a rate is fast or sharp" if self.smooth else "a kink of abs, min or max is off it"
        warn(
            f"{what} has an estimated error of {error:.1e}, above rtol = {rtol:g}, on the finest "
            f"grid that can be afforded, since {cause}. Smooth the rates, or raise rtol."
        )
        return best, error


def _classes(max_age: float, lengths: Iterable[float]) -> int:
    """The fewest classes that have all of `lengths` on their edges, or else too many."""
    count = 1
    for share in (length / max_age for length in lengths):
        near = Fraction(share if math.isfinite(share) else 0).limit_denominator(_MOST_CLASSES)
        count = math.lcm(count, near.denominator if abs(near - share) < 1e-11 else MOST_CELLS)
    return count


def _extrapolated(levels: dict[int, list[Floats]]) -> list[Floats]:
    """The polynomial in h² through the last grids, at h = 0."""
    last = list(levels)[-_DEPTH:]
    weights = [math.prod(n**2 / (n**2 - m**2) for m in last if m != n) for n in last]
    return [np.tensordot(weights, x, 1) for x in zip(*map(levels.__getitem__, last), strict=True)]


def _distance(found: list[Floats], other: list[Floats], floor: float) -> float:
    """NaN, which is the mean age of no couples, is passed over."""
    sizes = [np.nan_to_num(np.abs(x)).max() for x in found]
    sizes[0] = max(sizes[0], floor)
    changes = [np.nan_to_num(np.abs(x - y)).max() for x, y in zip(found, other, strict=True)]
    return float(max(x / size if x else 0 for x, size in zip(changes, sizes, strict=True)))
