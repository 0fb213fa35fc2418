"""Another panel, with named upright lines."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agepop.plot.page import Panel
from agepop.plot.style import COLOURS, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Ruled:
    panel: Panel
    places: Mapping[str, float]

    def draw(self, ax: Axes) -> None:
        self.panel.draw(ax)
        lines = {
            name: ax.axvline(x, color=COLOURS[k % len(COLOURS)], ls=("--", ":")[k % 2], lw=1.3)
            for k, (name, x) in enumerate(self.places.items(), 1)
        }
        if lines:
            legend_above(ax, lines)
