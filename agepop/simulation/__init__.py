"""Solve a model in time, and hold the result."""

from agepop.simulation.compare import compare
from agepop.simulation.comparison import Comparison
from agepop.simulation.result import Event, Result
from agepop.simulation.simulate import simulate

__all__ = ["Comparison", "Event", "Result", "compare", "simulate"]
