"""Solve a model in time, and hold the result."""

from agepop.simulation.result import Event, Result
from agepop.simulation.simulate import simulate

__all__ = ["Event", "Result", "simulate"]
