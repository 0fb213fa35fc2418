"""How much can be taken for ever."""

from agepop.analysis.harvest.best import MaxYield
from agepop.analysis.harvest.by_age import harvest_by_age
from agepop.analysis.harvest.by_age_result import HarvestByAge
from agepop.analysis.harvest.search import max_yield

__all__ = ["HarvestByAge", "MaxYield", "harvest_by_age", "max_yield"]
