"""Hoppensteadt's couples, with the ages of both partners."""

from agepop.analysis.couples.driver import couples
from agepop.analysis.couples.result import Couples
