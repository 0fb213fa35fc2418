"""Expressions: their tree, and how it is read, printed and evaluated."""

from agepop.expression.evaluate import evaluate
from agepop.expression.messages import Span, clip, nearest, point_at, suggest
from agepop.expression.parse import parse, parse_with_places
from agepop.expression.syntax import CALLS, MAX_NESTING, MAX_SYMBOLS
from agepop.expression.text import to_text
from agepop.expression.tokens import count_symbols, is_name
from agepop.expression.tree import (
    AGE,
    BINARY,
    COMPARISONS,
    FUNCTIONS,
    ONE,
    TIME,
    TOTALS,
    UNARY,
    ZERO,
    Expr,
    Uses,
    as_expr,
    is_scalar,
    node,
    number,
    postorder,
    rewrite,
    substitute,
)

__all__ = [
    "AGE",
    "BINARY",
    "CALLS",
    "COMPARISONS",
    "FUNCTIONS",
    "MAX_NESTING",
    "MAX_SYMBOLS",
    "ONE",
    "TIME",
    "TOTALS",
    "UNARY",
    "ZERO",
    "Expr",
    "Span",
    "Uses",
    "as_expr",
    "clip",
    "count_symbols",
    "evaluate",
    "is_name",
    "is_scalar",
    "nearest",
    "node",
    "number",
    "parse",
    "parse_with_places",
    "point_at",
    "postorder",
    "rewrite",
    "substitute",
    "suggest",
    "to_text",
]
