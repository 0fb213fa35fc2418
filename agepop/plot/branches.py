"""Curves that are solid where stable and dashed where not, with their special points."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.plot import style
from agepop.plot.style import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = {  # the colour, and the words for solid and for dashed
    "equilibrium": (style.BLUE, "stable", "unstable"),
    "cycle": (style.VERMILION, "stable cycle", "unstable cycle"),
    "hopf": (style.VERMILION, "Hopf", "Hopf, already unstable"),
    "fold": (style.BLUE, "fold", "fold, already unstable"),
    "branch": (style.GREEN, "branch point", "branch, already unstable"),
}


class Stroke(NamedTuple):
    """A curve. `solid` has one entry for each step from a point to the next."""

    x: Floats
    y: Floats
    solid: NDArray[np.bool_]
    kind: str = "equilibrium"

    def runs(self) -> Iterator[tuple[Floats, Floats, bool]]:
        """The longest pieces that are solid or dashed throughout."""
        start = 0
        for solid, steps in itertools.groupby(self.solid):
            end = start + len(list(steps))
            yield self.x[start : end + 1], self.y[start : end + 1], bool(solid)
            start = end


class Mark(NamedTuple):
    x: float
    y: float
    label: str


@dataclass(frozen=True, eq=False)
class Branches:
    x_label: str
    y_label: str
    strokes: Sequence[Stroke]
    marks: Sequence[Mark]
    x_span: tuple[float, float]
    y_span: tuple[float, float] | None = None
    log_x: bool = False
    log_y: bool = False

    def draw(self, ax: Axes) -> None:
        lines = {}
        for stroke in self.strokes:
            colour, *words = _LOOKS[stroke.kind]
            for x, y, solid in stroke.runs():
                look = {"color": colour, "ls": "-" if solid else "--", "lw": 1.9 if solid else 1.2}
                [lines[words[not solid]]] = ax.plot(x, y, **look)  # type: ignore[arg-type]
        self._frame(ax)
        for mark in self.marks:
            _label(ax, mark)
        known = [word for _, *words in _LOOKS.values() for word in words]
        if lines:
            style.legend_above(ax, {word: lines[word] for word in known if word in lines})

    def _frame(self, ax: Axes) -> None:
        from matplotlib.ticker import LogLocator, NullFormatter

        style.label_axes(ax, self.x_label, self.y_label)
        sides = ((ax.xaxis, ax.set_xscale, self.log_x), (ax.yaxis, ax.set_yscale, self.log_y))
        for axis, set_scale, log in sides:
            if log:
                set_scale("log")
                low, high = axis.get_view_interval()
                axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
                axis.set_minor_formatter(NullFormatter())
            axis.set_major_formatter(style.amounts())
        ax.set_xlim(self.x_span)
        if self.y_span:
            ax.set_ylim(self.y_span)
        else:
            ax.margins(y=0.08)


def _label(ax: Axes, mark: Mark) -> None:
    """Name a point above it, on the side where the frame has room."""
    across, _ = (ax.transScale + ax.transLimits).transform((mark.x, mark.y))
    side = 1 if across < 0.15 else -1
    ax.plot(mark.x, mark.y, "o", ms=5, color=style.INK, mfc="white", zorder=4, clip_on=False)
    ax.annotate(
        mark.label,
        (mark.x, mark.y),
        (5 * side, 5),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        fontsize=8,
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6},
    )
