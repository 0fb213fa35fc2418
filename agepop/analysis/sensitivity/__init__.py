"""The derivatives of a run by its parameters."""

from agepop.analysis.sensitivity.driver import sensitivities as sensitivities
from agepop.analysis.sensitivity.result import Sensitivities as Sensitivities
