"""Equilibria and their eigenvalues, on the age-structured equations themselves."""

from agepop.analysis.steady.equilibrium import Equilibrium
from agepop.analysis.steady.finding import Equilibria, equilibria
from agepop.analysis.steady.system import Steady

__all__ = ["Equilibria", "Equilibrium", "Steady", "equilibria"]
