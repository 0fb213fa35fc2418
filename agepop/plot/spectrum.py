"""Eigenvalues in the complex plane."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from agepop.plot.style import COLOURS, label_axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX"


@dataclass(frozen=True, eq=False)
class Spectra:
    """Named sets of eigenvalues. The half of the plane in which disturbances grow is shaded."""

    roots: Mapping[str, NDArray[Any]]
    unit: str = ""

    def draw(self, ax: Axes) -> None:
        lines = {}
        for i, (name, roots) in enumerate(self.roots.items()):
            marker, colour = _MARKERS[i % len(_MARKERS)], COLOURS[i % len(COLOURS)]
            [lines[name]] = ax.plot(roots.real, roots.imag, marker, color=colour, ms=5)
        ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
        ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
        ax.margins(0.12)
        left, right = ax.get_xlim()
        ax.axvspan(0, right, color="0.95", zorder=-1)
        ax.set_xlim(left, right)
        if lines:
            legend_above(ax, lines)
        label_axes(ax, f"growth rate {self.unit}".strip(), f"angular frequency {self.unit}".strip())
