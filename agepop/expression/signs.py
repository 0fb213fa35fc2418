"""The sign of a formula, where the signs of its leaves decide it."""

import math
from collections.abc import Mapping

from agepop.expression.tree import Expr, postorder


def sign(expr: Expr, leaves: Mapping[Expr, float]) -> float:
    """1, 0 or -1 for all values of the same signs as these; NaN if that cannot be told.

    A product with 0 counts as 0, whatever its other factor.

    >>> from agepop.expression import parse
    >>> leaves = {parse("x"): 2.0, parse("y"): 0.0}
    >>> sign(parse("x / (1 + x) - (x - 1) * y"), leaves), sign(parse("x - 1"), leaves)
    (1.0, nan)
    """
    signs: dict[Expr, float] = {}
    for part in postorder([expr]):
        if part.args:
            signs[part] = _of(part.op, signs[part.args[0]], signs[part.args[-1]])
        else:
            value = part.value if part.op == "number" else leaves.get(part, math.nan)
            signs[part] = value / abs(value) if value else 0.0
    return signs[expr]


def _of(op: str, x: float, y: float) -> float:
    match op:
        case "add" | "sub":
            y = y if op == "add" else -y
            return x + y if 0 in (x, y) else x if x == y else math.nan
        case "mul":
            return 0.0 if 0 in (x, y) else x * y
        case "div":
            return x * y if y else math.nan
        case "neg":
            return -x
        case "pow" | "sqrt" if x > 0:
            return 1.0
    return 1.0 if op == "exp" else math.nan
