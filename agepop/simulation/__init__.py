"""Solve a model in time, and hold the result."""

from agepop.simulation.comparing import compare
from agepop.simulation.comparison import Comparison
from agepop.simulation.methods import simulate
from agepop.simulation.result import Event, Result
from agepop.simulation.sweeps import Sweep, sweep

__all__ = ["Comparison", "Event", "Result", "Sweep", "compare", "simulate", "sweep"]
