"""Floquet multipliers against the unit circle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from agepop.plot.style import BLUE, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Multipliers:
    values: NDArray[np.complex128]

    def draw(self, ax: Axes) -> None:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 241))
        ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.9)
        ax.plot(self.values.real, self.values.imag, "o", color=BLUE, markersize=5)
        label_axes(ax, "Floquet multiplier, real part", "imaginary part")
        ax.set_aspect("equal", adjustable="datalim")
