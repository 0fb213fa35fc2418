"""How much can be taken for ever."""

from agepop.analysis.harvest.best import MaxYield
from agepop.analysis.harvest.search import max_yield

__all__ = ["MaxYield", "max_yield"]
