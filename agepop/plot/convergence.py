"""Error against effort, on logarithmic axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from agepop.plot.style import COLOURS, Floats, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX"
_ROUNDING = 1e-16


@dataclass(frozen=True, eq=False)
class Convergence:
    """Each curve is its efforts and its errors. An error of 0 is drawn at the level of rounding."""

    effort: str
    error: str
    curves: Mapping[str, tuple[Floats, Floats]]
    colours: Sequence[str] = COLOURS

    def draw(self, ax: Axes) -> None:
        lines = {}
        for i, (name, (efforts, errors)) in enumerate(self.curves.items()):
            style = {"color": self.colours[i % len(self.colours)], "marker": _MARKERS[i % 7]}
            [lines[name]] = ax.loglog(efforts, np.maximum(errors, _ROUNDING), ms=4, **style)
        legend_above(ax, lines)
        ax.set_xlabel(literal(self.effort))
        ax.set_ylabel(literal(self.error))
        ax.grid(color="0.9", linewidth=0.6)
