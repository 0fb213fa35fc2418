"""Figures from labelled arrays. This layer knows no kind of result.

A panel is data that can draw itself on one Matplotlib axes; `figure` sets panels on a page.
Matplotlib is imported when the first figure is made, and pyplot only to open a window.
"""

from agepop.plot.ages import AgeProfiles, Surface
from agepop.plot.convergence import Convergence
from agepop.plot.grids import Family, Map, Response
from agepop.plot.page import Panel, check_figure_path, figure, save_figure
from agepop.plot.phase import Phase
from agepop.plot.pyramid import Pyramid, Side
from agepop.plot.series import Lines, by_size
from agepop.plot.style import BLACK, ORANGE, SKY, Quantity

__all__ = [
    "BLACK",
    "ORANGE",
    "SKY",
    "AgeProfiles",
    "Convergence",
    "Family",
    "Lines",
    "Map",
    "Panel",
    "Phase",
    "Pyramid",
    "Quantity",
    "Response",
    "Side",
    "Surface",
    "by_size",
    "check_figure_path",
    "figure",
    "save_figure",
]
