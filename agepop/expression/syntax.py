"""The operators and functions of the language, which the parser and the printer share."""

import enum
from typing import NamedTuple

from agepop.expression.tree import FUNCTIONS

MAX_NESTING = 100
MAX_SYMBOLS = 100_000
"""The most numbers, names, operators and brackets in all the formulas of a model."""


class Level(enum.IntEnum):
    """How tightly an operator binds."""

    BRACKET = enum.auto()
    OR = enum.auto()
    AND = enum.auto()
    NOT = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    SIGN = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


class Operator(NamedTuple):
    op: str
    level: Level


INFIX = {
    "or": Operator("or", Level.OR),
    "and": Operator("and", Level.AND),
    "<": Operator("lt", Level.COMPARISON),
    "<=": Operator("le", Level.COMPARISON),
    ">": Operator("gt", Level.COMPARISON),
    ">=": Operator("ge", Level.COMPARISON),
    "==": Operator("eq", Level.COMPARISON),
    "!=": Operator("ne", Level.COMPARISON),
    "+": Operator("add", Level.SUM),
    "-": Operator("sub", Level.SUM),
    "*": Operator("mul", Level.PRODUCT),
    "/": Operator("div", Level.PRODUCT),
    "^": Operator("pow", Level.POWER),
}
PREFIX = {"not": Operator("not", Level.NOT), "-": Operator("neg", Level.SIGN)}

CALLS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(FUNCTIONS, ("x",)),
    "min": ("x", "y"),
    "max": ("x", "y"),
    "mod": ("x", "divisor"),
    "where": ("test", "x", "y"),
    "integral": ("x",),
    "delay": ("x", "lag"),
    "pulse": ("age",),
}
"""Each function's arguments."""

VARIADIC = ("min", "max")
"""These take any number of further arguments."""
