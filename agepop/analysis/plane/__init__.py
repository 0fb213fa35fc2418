"""Models of two variables: their phase plane, and Kolmogorov's conditions."""

from agepop.analysis.plane.conditions import kolmogorov
from agepop.analysis.plane.portrait import PhasePlane
from agepop.analysis.plane.survey import phase_plane
from agepop.analysis.plane.verdict import KolmogorovConditions

__all__ = ["KolmogorovConditions", "PhasePlane", "kolmogorov", "phase_plane"]
