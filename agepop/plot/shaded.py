"""Another panel, with some ranges of its x axis shaded and named."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agepop.plot.page import Panel
from agepop.plot.style import VERMILION, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Shaded:
    panel: Panel
    ranges: Sequence[tuple[float, float]]
    label: str
    x_span: tuple[float, float]

    def draw(self, ax: Axes) -> None:
        self.panel.draw(ax)
        for low, high in self.ranges:
            ax.axvspan(low, high, color=VERMILION, alpha=0.1, linewidth=0, zorder=0)
            if high - low > 0.1 * (self.x_span[1] - self.x_span[0]):
                look = {"ha": "center", "va": "bottom", "transform": ax.get_xaxis_transform()}
                ax.text((low + high) / 2, 0.02, literal(self.label), look, color=VERMILION)
        ax.set_xlim(self.x_span)
