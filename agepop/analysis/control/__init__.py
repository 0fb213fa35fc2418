"""The best course of an effort, or of any parameter, over time."""

from agepop.analysis.control.best import BestEffort
from agepop.analysis.control.search import best_effort

__all__ = ["BestEffort", "best_effort"]
