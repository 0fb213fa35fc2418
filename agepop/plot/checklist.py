"""Conditions, each marked as met, barely met or not met."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agepop.plot.style import GREEN, ORANGE, VERMILION, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {1: ("o", GREEN), 0: ("s", ORANGE), -1: ("X", VERMILION)}
_COLUMNS = (0.04, 0.11, 0.5)
_LETTERS = 92


@dataclass(frozen=True, eq=False)
class Checklist:
    """A row is a grade of 1, 0 or -1, a short name, a statement and its outcome."""

    heading: str
    rows: Sequence[tuple[int, str, str, str]]
    closing: str

    def draw(self, ax: Axes) -> None:
        ax.set_axis_off()
        ax.set_xlim(0, 1)
        ax.set_ylim(len(self.rows) + 3.5, -2)
        ax.text(0, -1.3, literal(self.heading), va="center", fontsize=8)
        for k, (grade, *cells) in enumerate(self.rows):
            shape, colour = _MARKS[grade]
            ax.plot(0.015, k, shape, color=colour)
            for left, cell in zip(_COLUMNS, cells, strict=True):
                ax.text(left, k, literal(cell), va="center", fontsize=8)
        closing = literal(textwrap.fill(self.closing, _LETTERS))
        ax.text(0, len(self.rows), closing, va="top", fontsize=8)
