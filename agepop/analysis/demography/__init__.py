"""Stable population theory: growth rate, life table, reproductive value and their kin."""

from agepop.analysis.demography.analyse import demography
from agepop.analysis.demography.result import Demography

__all__ = ["Demography", "demography"]
