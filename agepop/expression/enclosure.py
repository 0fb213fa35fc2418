"""Enclosures of formulas of one variable: their natural interval extensions, between steps."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from agepop.expression.evaluate import Formulas, Values
from agepop.expression.operations import OPERATIONS
from agepop.expression.tree import Expr, node, postorder, rewrite
from agepop.numerics import interval_arithmetic as intervals
from agepop.types import Floats


class Enclosure:
    """Bounds on some formulas of `axis` and the parameters, over many cells at once.

    No step or table in the formulas may jump inside a cell. Each is held on the branch that it
    has at a place well inside, so the ends of a cell get one-sided limits whatever the rounding.

    >>> from agepop.expression import AGE, parse, substitute
    >>> wave = substitute(parse("(a > 1) * sin(a)"), {parse("a"): AGE})
    >>> enclosure, cells = Enclosure([wave], AGE), np.array([[0.0, 1], [1, 3]])
    >>> held = enclosure.held({}, cells.mean(axis=0))
    >>> enclosure.over(cells, held)[0].round(3).tolist()
    [[0.0, 0.141], [0.0, 1.0]]
    """

    def __init__(self, exprs: Iterable[Expr], axis: Expr) -> None:
        self._exprs, self._axis = [rewrite(expr, _without_mod) for expr in exprs], axis
        parts = postorder(self._exprs, opaque=self._is_held)
        self._held = Formulas(filter(self._is_held, parts))
        self._operations = [e for e in parts if e.args and not self._is_held(e)]

    def _is_held(self, expr: Expr) -> bool:
        return not expr.uses & self._axis.uses or OPERATIONS[expr.op].derivative == "0"

    def held(self, values: Values, inside: Floats) -> Floats:
        """The constants and the steps, by place and part: the `held` of the other methods."""
        return self._held({**values, self._axis: inside}, inside.shape)

    @np.errstate(all="ignore")
    def at(self, x: Floats, held: Floats) -> list[Floats]:
        """The values at places, whose last axis runs over the rows of `held`."""
        done: dict[Expr, Any] = {self._axis: x, **dict(zip(self._held.exprs, held.T, strict=True))}
        for part in self._operations:
            function: Any = part.value if part.op == "table" else OPERATIONS[part.op].value
            done[part] = function(*[done[arg] for arg in part.args])
        found = map(done.__getitem__, self._exprs)
        return [y if y.shape == x.shape else np.broadcast_to(y, x.shape) for y in found]

    @np.errstate(all="ignore")
    def over(self, cells: Floats, held: Floats) -> list[Floats]:
        """The bounds over cells, each as an interval."""
        points = np.broadcast_to(held.T[:, None], (held.shape[1], *cells.shape))
        done = {self._axis: cells, **dict(zip(self._held.exprs, points, strict=True))}
        for part in self._operations:
            rule = OPERATIONS[part.op].bounds or functools.partial(_table_bounds, part.value)
            bounds = rule(*[done[arg] for arg in part.args])
            done[part] = np.minimum(np.maximum(bounds, -intervals.LARGEST), intervals.LARGEST)
        return [done[expr] for expr in self._exprs]


def _without_mod(expr: Expr) -> Expr:
    if expr.op != "mod":
        return expr
    x, y = expr.args
    return x - y * node("floor", x / y)


def _table_bounds(table: Any, age: Floats, time: Floats) -> Floats:
    """Within one class, by Taylor's theorem: f(middle) ± radius max |f'|, and so on for f'."""
    middle, radius = table(age.mean(axis=0), time.mean(axis=0)), 0.0
    for slope, cells in zip(table.gradient, (age, time), strict=True):
        if slope is not None:
            radius += (
                np.abs(_table_bounds(slope, age, time)).max(axis=0) * (cells[1] - cells[0]) / 2
            )
    return np.array([middle - radius, middle + radius])
