"""Stable population theory: growth rate, life table, reproductive value and their kin."""

from agepop.analysis.demography.census import death_rates
from agepop.analysis.demography.result import Demography
from agepop.analysis.demography.seasonal_result import SeasonalDemography
from agepop.analysis.demography.stable_population import demography
