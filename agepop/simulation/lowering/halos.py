"""Wide stand-ins for the narrow peaks that no survey can find, because they move."""

from collections.abc import Iterator, Sequence

from agepop.expression import Expr, Uses, is_scalar, node, postorder

_SQUARE_OF_HALO = 25.0
"""A halo is five times as wide as its peak, and so costs few steps of its own."""


def halos(exprs: Sequence[Expr], *, by_age: bool) -> Iterator[Expr]:
    """For each bell curve that moves, a curve with the same centre and tails that reach far.

    A step can pass over a bell curve and see nothing, but cannot resolve its halo without closing
    in on it.
    """
    for e in postorder(exprs):
        if e.op == "exp" and is_scalar(e) != by_age and any(map(_is_moving_square, _terms(e))):
            yield 1 / node("sqrt", _SQUARE_OF_HALO**2 + e.args[0] * e.args[0])


def _terms(exponential: Expr) -> list[Expr]:
    """The parts that its argument is made of by arithmetic."""
    arithmetic = ("add", "sub", "neg", "mul", "div")
    return list(postorder(exponential.args, opaque=lambda e: e.op not in arithmetic))


def _is_moving_square(expr: Expr) -> bool:
    squared = expr.op == "pow" or (expr.op == "mul" and expr.args[0] is expr.args[1])
    if not (squared and any(e.op in ("add", "sub", "log") for e in postorder(expr.args[:1]))):
        return False
    drifts = expr.uses & Uses.AGE and expr.uses & Uses.TIME
    return bool(drifts or expr.uses & (Uses.SYSTEM | Uses.COHORT))
