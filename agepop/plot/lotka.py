"""The roots of a renewal equation in the complex plane."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from agepop.plot.style import BLUE, VERMILION, label_axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Roots:
    """The first root is the growth rate."""

    roots: NDArray[np.complex128]
    label: str

    def draw(self, ax: Axes) -> None:
        first, others = self.roots[:1], self.roots[1:]
        ax.axvline(0, color="0.7", linewidth=0.8)
        marks = {"r": ax.plot(first.real, first.imag, "D", color=VERMILION, ms=6)[0]}
        if len(others):
            [marks[self.label]] = ax.plot(others.real, others.imag, "o", color=BLUE, ms=4)
        legend_above(ax, marks)
        label_axes(ax, "real part", "imaginary part")
