"""The natural interval extension of a formula, as two formulas for the register machine."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

from agepop.expression import ONE, ZERO, Expr, node, number
from agepop.expression.tree import bottom_up
from agepop.simulation.program import in_primitives

_INFINITY = number(math.inf)
_RISING = ("add", "exp", "tanh", "erf", "floor", "min", "max", "search")
_LEAST_GAMMA = number(0.8856)


class Interval(NamedTuple):
    low: Expr
    high: Expr


def extension(formula: Expr, boxes: Mapping[Expr, Interval]) -> Interval:
    """Bounds on a formula while some of its leaves lie in intervals."""

    def bounds(part: Expr, args: list[Interval]) -> Interval:
        if not args:
            return boxes.get(part) or Interval(part, part)
        if part.op in _RISING or all(x.low is x.high for x in args):
            return Interval._make(
                node(part.op, *x, value=part.value) for x in zip(*args, strict=True)
            )
        return _bounds(part, args[0], args[-1], args)

    return bottom_up(in_primitives(formula), bounds)


def _bounds(part: Expr, x: Interval, y: Interval, args: list[Interval]) -> Interval:
    match part.op:
        case "sub":
            return Interval(x.low - y.high, x.high - y.low)
        case "neg":
            return Interval(-x.high, -x.low)
        case "abs":
            return _size(x)
        case "mul" if x == y and part.args[0] is part.args[1]:
            return Interval._make(end * end for end in _size(x))
        case "mul":
            return _corners("mul", x, y)
        case "div":
            is_pole = _holds_zero(y) * node("ne", _size(x).high, ZERO)
            return _unless(is_pole, _corners("div", x, y))
        case "sqrt" | "log":
            return Interval(node(part.op, node("max", x.low, ZERO)), node(part.op, x.high))
        case "pow":
            return _power(x, y)
        case "lt" | "le":  # between bounds that are no numbers, it may be either
            never = node("le" if part.op == "lt" else "lt", y.high, x.low)
            return Interval(node(part.op, x.high, y.low), 1 - never)
        case "eq":
            gap = Interval(x.low - y.high, x.high - y.low)
            return Interval(node("eq", _size(gap).high, ZERO), _holds_zero(gap))
        case "where":
            return _choice(*args)
        case "lookup":
            data, found = part.value.values, node("lookup", x.low, value=part.value)
            ends = number(data.min()), number(data.max())
            return Interval._make(node("where", x.high - x.low, end, found) for end in ends)
        case "sin" | "cos":
            crest = math.pi / 2 * (part.op == "sin")
            low, high = _hull(*(node(part.op, end) for end in x))
            at_trough, at_crest = (_passes(x, c, 2 * math.pi) for c in (crest + math.pi, crest))
            return Interval(node("where", at_trough, -ONE, low), node("where", at_crest, ONE, high))
        case "tan":
            return _unless(_passes(x, math.pi / 2, math.pi), _hull(*(node("tan", e) for e in x)))
        case "gamma":
            high = _hull(*(node("gamma", end) for end in x)).high
            return _unless(node("le", x.low, ZERO), Interval(_LEAST_GAMMA, high))
    raise NotImplementedError(part.op)


def _hull(*values: Expr) -> Interval:
    distinct = list(dict.fromkeys(values))
    return Interval._make(
        functools.reduce(functools.partial(node, op), distinct) for op in ("min", "max")
    )


def _corners(op: str, x: Interval, y: Interval) -> Interval:
    return _hull(*(node(op, p, q) for p in x for q in y))


def _size(x: Interval) -> Interval:
    low = node("max", node("max", x.low, -x.high), ZERO)
    return Interval(low, node("max", -x.low, x.high))


def _holds_zero(x: Interval) -> Expr:
    return 1 - node("max", node("lt", ZERO, x.low), node("lt", x.high, ZERO))


def _unless(is_unbounded: Expr, x: Interval) -> Interval:
    return Interval(
        node("where", is_unbounded, -_INFINITY, x.low),
        node("where", is_unbounded, _INFINITY, x.high),
    )


def _passes(x: Interval, place: float, period: float) -> Expr:
    low, high = (node("floor", (end - place) / period) for end in x)
    return node("lt", low, high)


def _power(x: Interval, y: Interval) -> Interval:
    """|x|^y is monotone in each argument. Only an odd power keeps the sign of x."""
    low, high = _corners("pow", _size(x), y)
    is_odd = node("eq", y.low - 2 * node("floor", y.low / 2), ONE) if y.low is y.high else ONE
    return Interval(node("where", is_odd * node("lt", x.low, ZERO), -high, low), high)


def _choice(test: Interval, x: Interval, y: Interval) -> Interval:
    either = node("min", x.low, y.low), node("max", x.high, y.high)
    return Interval._make(
        node("where", _holds_zero(test), node("where", _size(test).high, both, other), own)
        for own, other, both in zip(x, y, either, strict=True)
    )
