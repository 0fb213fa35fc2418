"""Another panel, with one point of it named."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from agepop.plot.page import Panel
from agepop.plot.style import INK, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Marked:
    panel: Panel
    x: float
    y: float
    label: str

    def draw(self, ax: Axes) -> None:
        self.panel.draw(ax)
        ax.plot(self.x, self.y, "o", color="white", markeredgecolor=INK, clip_on=False, zorder=5)
        side = 1 if self.x < sum(ax.get_xlim()) / 2 else -1
        ax.annotate(
            literal(self.label),
            (self.x, self.y),
            xytext=(10 * side, 4),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        )
