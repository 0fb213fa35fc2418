"""The ages and the times at which steps lie, and the jump of a formula across them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agepop.analysis.sensitivity.dynamics import NotVariational, integral
from agepop.expression import AGE, ZERO, Expr, bottom_up, evaluate, is_scalar, node, number, to_text
from agepop.expression.derivative import derivative
from agepop.expression.evaluate import Values
from agepop.expression.tree import simplified
from agepop.system.mesh.breakpoints import Breakpoints, distinct, repeats
from agepop.system.surfaces import event_function
from agepop.types import Floats

ORIGIN, END = node("parameter", value="#origin"), node("parameter", value="#end")
"""The first and the last time of the whole run, which its segments between events share."""
INEQUALITIES, STAIRS = ("lt", "le", "gt", "ge"), ("floor", "mod")
_NEAR = 1e-10  # places this close, for their size, coincide
_FARTHEST = 2.0**60

Change = tuple[tuple[Expr, float, float], ...]
"""The steps that change at one place, each with its value before and after."""


class Coincidence(NotVariational):
    """It holds only at these values of the parameters, where the derivative may not exist."""


@dataclass(eq=False)
class Edges:
    """Where some steps in age, or in time, change. Each place is a parameter of the equations.

    So the equations serve for any values at which the same steps change together as often.
    """

    label: str
    steps: Sequence[Expr]
    axis: Expr
    max_ages: Sequence[Expr | None]
    parameter: Expr | None
    """If they move with one."""
    may_end: bool = False
    """Whether one may lie at a greatest age, as the edge of an initial density may."""
    places: dict[Change, list[Expr]] = field(default_factory=dict)
    obstacles: dict[Change, list[Expr]] = field(default_factory=lambda: defaultdict(list))
    """Formulas that must have no breakpoint of their own at these places."""

    def find(self, values: Values) -> None:
        for k, (change, found) in enumerate(self._located(values).items()):
            names = (f"#edge {self.label} {k} {j}" for j in range(len(found)))
            self.places[change] = [node("parameter", value=name) for name in names]

    def placed(self, values: Values) -> dict[str, float] | None:
        """The places by name, or None if these values need other equations."""
        located, named = self._located(values), dict[str, float]()
        if {c: len(x) for c, x in located.items()} != {c: len(x) for c, x in self.places.items()}:
            return None
        for change, found in located.items():
            if self.obstacles[change]:
                others = self._breakpoints(self.obstacles[change], values)
                self._refuse(change[0][0], _among(np.array(found), others, self._size(values)))
            named |= {leaf.value: x for leaf, x in zip(self.places[change], found, strict=True)}
        return named

    def speed(self, step: Expr) -> Expr:
        """The derivative of a step's place by the parameter, from g(place) = constant."""
        assert self.parameter is not None
        return -_slope(step, self.parameter) / _slope(step, self.axis)

    def _size(self, values: Values) -> float:
        return 0.0 if self.axis is AGE else values[END] - values[ORIGIN]

    def _ends(self, values: Values) -> list[float]:
        if self.axis is not AGE:
            return [values[ORIGIN], values[END]]
        return [0.0, *sorted(float(evaluate(x, values)) if x else _FARTHEST for x in self.max_ages)]

    def _breakpoints(self, exprs: Iterable[Expr], values: Values) -> Floats:
        first, *_, last = self._ends(values)
        if last == _FARTHEST and any(map(repeats, exprs := list(exprs))):
            raise NotVariational("a step repeats over unbounded ages")
        return Breakpoints(
            exprs, self.axis, values, first, last * (1 + 2 * _NEAR * np.sign(last))
        ).places

    def _refuse(self, step: Expr, coincides: np.ndarray) -> None:
        if coincides.any():
            raise Coincidence(f"the step {to_text(step, limit=40)} lies on another, or at an end")

    @np.errstate(all="ignore")
    def _located(self, values: Values) -> dict[Change, list[float]]:
        roots = {step: self._roots(step, values) for step in self.steps}
        places, size = distinct(np.concatenate(list(roots.values()))), self._size(values)
        found: dict[Change, list[float]] = defaultdict(list)
        members = {step: _among(places, own, size) for step, own in roots.items()}
        sides = places + np.array([[-1], [1]]) * _NEAR * (np.abs(places) + size)
        levels = {step: _along(_level(step), self.axis, sides, values).T for step in roots}
        for k, place in enumerate(places.tolist()):
            steps = [step for step in roots if members[step][k]]
            if self.parameter is not None and steps[1:]:
                speeds = _speeds(map(self.speed, steps), {**values, self.axis: place})
                self._refuse(steps[0], np.abs(speeds - speeds[0]) > 1e-9 * np.abs(speeds))
            found[tuple((x, float(levels[x][k, 0]), float(levels[x][k, 1])) for x in steps)].append(
                place
            )
        return found

    def _roots(self, step: Expr, values: Values) -> Floats:
        """Where g passes a level. At an end, or where g has a break itself, it must be clear."""
        g, size, ends = event_function(step), self._size(values), self._ends(values)
        ends = [x for x in ends if x != _FARTHEST][: 1 if self.may_end else None]
        breaks = np.concatenate([self._breakpoints([g], values), ends])
        margin = _NEAR * (np.abs(breaks) + size)
        sides = np.concatenate([breaks - margin, breaks + margin])
        gaps = _along(g, self.axis, sides, values)
        gaps = gaps - np.round(gaps) if step.op in STAIRS else gaps
        slopes = _along(_slope(step, self.axis), self.axis, sides, values)
        touches = np.abs(gaps) <= 3 * np.tile(margin, 2) * np.nan_to_num(np.abs(slopes), posinf=0)
        if self.parameter is not None:
            touches &= (
                _along(_slope(step, self.parameter), self.axis, np.tile(breaks, 2), values) != 0
            )
        self._refuse(step, touches)
        places = self._breakpoints([step], values)
        return np.compress(~_among(places, breaks, size), places)


def _slope(step: Expr, leaf: Expr) -> Expr:
    return derivative(event_function(step), leaf, saturating=False)


def _speeds(formulas: Iterable[Expr], values: Values) -> Floats:
    return np.array([evaluate(formula, values) for formula in formulas], float)


def _level(step: Expr) -> Expr:
    return node("floor", event_function(step)) if step.op in STAIRS else step


def _along(expr: Expr, axis: Expr, places: Floats, values: Values) -> Floats:
    return np.broadcast_to(evaluate(expr, {**values, axis: places}), places.shape)


def _among(places: Floats, others: Floats, size: float) -> np.ndarray:
    apart = np.abs(places[:, None] - others)
    return np.asarray((apart <= _NEAR * (np.abs(places[:, None]) + size)).any(axis=1))


def drop(expr: Expr, change: Change) -> Expr:
    """The formula before some steps change, less the formula after. Common terms are left out."""
    return across(expr, change)[2]


def across(expr: Expr, change: Change) -> tuple[Expr, Expr, Expr]:
    """The formula before some steps change, the formula after, and the `drop`."""
    levels: Mapping[Expr, list[float]] = {step: sides for step, *sides in change}

    def rule(part: Expr, args: list[tuple[Expr, Expr, Expr]]) -> tuple[Expr, Expr, Expr]:
        if part in levels:
            before, after = map(number, levels[part])
            if part.op != "mod":
                return before, after, number(before.value - after.value)
            x, y = part.args
            return x - y * before, x - y * after, y * (after.value - before.value)
        if all(dx is ZERO for *_, dx in args):
            return part, part, ZERO
        old, new, drops = zip(*args, strict=True)
        before, after = (
            node(part.op, *x, value=part.value) if part.value else simplified(part.op, *x)
            for x in (old, new)
        )
        match part.op:
            case "add" | "sub" | "neg":
                return before, after, simplified(part.op, *drops)
            case "mul":
                return before, after, drops[0] * old[1] + new[0] * drops[1]
            case "div" if drops[1] is ZERO:
                return before, after, drops[0] / old[1]
            case "where" if drops[0] is ZERO:
                return before, after, simplified("where", old[0], *drops[1:])
            case "integral":
                return integral(old[0]), integral(new[0]), integral(drops[0])
        return before, after, before - after

    def is_apart(part: Expr) -> bool:
        """An integral has ages of its own, and a delay a time of its own."""
        return part.op == "delay" or (is_scalar(part) and not is_scalar(change[0][0]))

    return bottom_up(expr, rule, opaque=lambda e: e in levels or is_apart(e))
