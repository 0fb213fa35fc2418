"""Exact derivatives of expression trees."""

import math
from collections.abc import Callable

from agepop.expression.tree import ONE, ZERO, Expr, node, postorder

_STEP = 1e-4
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "sqrt": lambda x, y: 0.5 / y,
    "sin": lambda x, y: node("cos", x),
    "cos": lambda x, y: -node("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "tanh": lambda x, y: 1 - y * y,
    "abs": lambda x, y: node("where", node("lt", x, ZERO), -ONE, ONE),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * node("exp", -(x * x)),
    "gamma": lambda x, y: (8 * _spread(x, _STEP) - _spread(x, 2 * _STEP)) / (12 * _STEP),
}
"""The slope of y = f(x). The language has no digamma, so gamma's is a difference quotient."""


def derivative(expr: Expr, leaf: Expr) -> Expr:
    """The partial derivative by a leaf. Steps, tables, integrals and delays count as constants.

    >>> from agepop.expression import evaluate, parse
    >>> float(evaluate(derivative(parse("x^3 + 2 * x"), parse("x")), {parse("x"): 2}))
    14.0
    """
    done: dict[Expr, Expr] = {}
    for part in postorder([expr]):
        slopes = [done[arg] for arg in part.args]
        if all(slope is ZERO for slope in slopes):
            done[part] = ONE if part is leaf else ZERO
        else:
            done[part] = chain_rule(part, slopes)
    return done[expr]


def chain_rule(expr: Expr, slopes: list[Expr]) -> Expr:
    """The slope of a node, from those of its arguments."""
    x, y, dx, dy = expr.args[0], expr.args[-1], slopes[0], slopes[-1]
    match expr.op:
        case "add":
            return dx + dy
        case "sub":
            return dx - dy
        case "mul":
            return dx * y + x * dy
        case "div":
            return (dx - expr * dy) / y
        case "pow":
            return y * x ** (y - 1) * dx + _choose(expr, expr * node("log", x) * dy, ZERO)
        case "mod":
            return dx - node("floor", x / y) * dy
        case "min" | "max":
            return _choose(node("le" if expr.op == "min" else "ge", x, y), dx, dy)
        case "where":
            return _choose(x, slopes[1], dy)
    return _SLOPES[expr.op](x, expr) * dx if expr.op in _SLOPES else ZERO


def _choose(test: Expr, first: Expr, second: Expr) -> Expr:
    return first if first is second else node("where", test, first, second)


def _spread(x: Expr, step: float) -> Expr:
    return node("gamma", x + step) - node("gamma", x - step)
