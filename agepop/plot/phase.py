"""One series against another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from agepop.plot.style import COLOURS, INK, Quantity, amounts, label_axes, legend_above, needs_log

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARROWS_AT = (0.07, 0.38, 0.71)  # shares of the path, uneven so that laps do not stack them


@dataclass(frozen=True, eq=False)
class Phase:
    """An orbit, with its start, its end and its direction marked."""

    x: Quantity
    y: Quantity
    start: str = "start"
    end: str = "end"

    def draw(self, ax: Axes) -> None:
        x, y = self.x.values, self.y.values
        ax.plot(x, y, color=COLOURS[0], linewidth=1.2)
        [start] = ax.plot(x[0], y[0], "o", color=INK, markerfacecolor="white", zorder=4)
        [end] = ax.plot(x[-1], y[-1], "o", color=COLOURS[1], zorder=3)
        legend_above(ax, {self.start: start, self.end: end})
        label_axes(ax, self.x.label, self.y.label)
        for axis, set_scale, values in ((ax.xaxis, ax.set_xscale, x), (ax.yaxis, ax.set_yscale, y)):
            if needs_log(values):
                set_scale("log")
            else:
                axis.set_major_formatter(amounts())
                axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
        self._draw_arrows(ax)

    def _draw_arrows(self, ax: Axes) -> None:
        points = np.column_stack([self.x.values, self.y.values])
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) < 2:
            return
        drawn = ax.transScale.transform(points)
        extent = np.ptp(drawn, axis=0)
        if not extent.any():
            return
        steps = np.diff(drawn, axis=0) / np.where(extent > 0, extent, 1)
        travelled = np.hypot(*steps.T).cumsum()
        head = {"arrowstyle": "-|>", "color": COLOURS[0], "shrinkA": 0, "shrinkB": 0}
        for i in np.searchsorted(travelled, travelled[-1] * np.array(_ARROWS_AT)):
            ax.annotate("", xy=points[i + 1], xytext=points[i], arrowprops=head, fontsize=12)
