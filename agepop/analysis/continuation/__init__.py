"""Equilibria followed in one parameter, and their special points followed in two."""

from agepop.analysis.continuation.bifurcating import bifurcations
from agepop.analysis.continuation.bounding import boundaries
from agepop.analysis.continuation.chart import Boundaries
from agepop.analysis.continuation.diagram import Diagram

__all__ = ["Boundaries", "Diagram", "bifurcations", "boundaries"]
