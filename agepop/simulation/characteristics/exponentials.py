"""The exponentials of a line in age, which the kernel evaluates once for each cohort."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from agepop.expression import AGE, COMPARISONS, ONE, ZERO, Expr, Uses, is_scalar, node, postorder


class Line(NamedTuple):
    """offset + rate (a + shift). Multiplied out, a steep front would be a difference of giants."""

    offset: Expr
    rate: Expr
    shift: Expr


def exponentials(formulas: Iterable[Expr]) -> Iterator[tuple[Expr, Line]]:
    """Each with its argument. Those that only place a step are left to the machine."""
    for expr in postorder(formulas, opaque=lambda e: is_scalar(e) or e.op in COMPARISONS):
        if expr.op == "exp" and (line := _as_line(expr.args[0])):
            yield expr, line


def _as_line(expr: Expr) -> Line | None:
    if expr is AGE:
        return Line(ZERO, ONE, ZERO)
    varying = [x for x in expr.args if x.uses & ~Uses.PARAMETERS]
    if expr.op not in ("neg", "mul", "div", "add", "sub") or len(varying) != 1:
        return None
    if not (line := _as_line(inner := varying[0])) or (expr.op == "div" and expr.args[1] is inner):
        return None

    def applied_to(part: Expr) -> Expr:
        return node(expr.op, *(part if x is inner else x for x in expr.args))

    if expr.op not in ("add", "sub"):
        offset = ZERO if line.offset is ZERO else applied_to(line.offset)
        return Line(offset, applied_to(line.rate), line.shift)
    negated, offset = expr.op == "sub" and expr.args[1] is inner, applied_to(line.offset)
    rate = -line.rate if negated else line.rate
    if inner is AGE:
        return Line(ZERO, rate, -offset if negated else offset)
    return Line(offset, rate, line.shift)
