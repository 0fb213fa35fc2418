"""Solve a model in time, and hold the result."""

from agepop.simulation.comparing import compare
from agepop.simulation.comparison import Comparison
from agepop.simulation.methods import simulate
from agepop.simulation.result import Event, Result

__all__ = ["Comparison", "Event", "Result", "compare", "simulate"]
