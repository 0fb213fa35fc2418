"""A model over a grid of parameters, on many cores or machines."""

from agepop.simulation.sweeps.outcome import Sweep
from agepop.simulation.sweeps.sweeping import sweep

__all__ = ["Sweep", "sweep"]
