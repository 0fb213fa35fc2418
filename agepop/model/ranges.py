"""The values that ages, traits, time and the state can take, and samples of formulas over them.

A trait or a variable y is bounded by comparison with y' = max f and y' = min f, where its rate f
is sampled over the ranges of all else that it reads.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agepop.expression import AGE, TIME, Expr, Uses, evaluate, is_scalar, postorder
from agepop.expression.evaluate import Values
from agepop.expression.operations import OPERATIONS
from agepop.model.equations import Equations, keyed
from agepop.types import Floats

HUGE = 1e12
"""It stands for a value without bound."""
_VERY_OLD = 1e6
_POSITIVE = np.logspace(-12, 12, 24 * 32 + 1)
_LEVELS = np.concatenate([-_POSITIVE[::-1], [0], _POSITIVE])
_SAMPLES = 256
_DEVIATIONS = 6  # two normal values in a billion lie further out

Draws = dict[Expr, Floats | float]


class Range(NamedTuple):
    low: float
    high: float


_ANY, _NONNEGATIVE = Range(-HUGE, HUGE), Range(0, HUGE)


class Ranges:
    """Those of a model with these parameters, from these `starts`, over a `span` of time."""

    def __init__(
        self, equations: Equations, values: Values, starts: Mapping[str, Expr], span: Range
    ) -> None:
        self._equations, self._values, self._starts = equations, values, starts
        self._known = {TIME: span}

    def oldest(self, populations: Iterable[str]) -> float:
        ages = (self._equations.populations[name].max_age for name in populations)
        return max(math.inf if age is None else evaluate(age, self._values) for age in ages)

    def draw(
        self, exprs: Iterable[Expr], own: Sequence[str], others: Sequence[str], count: int
    ) -> Draws:
        """What `evaluate` needs for some formulas, as samples. They are the same at every call.

        `own` and `others` are the populations whose ages are read outside `other` and inside.
        """
        random = np.random.default_rng(0)
        shared: Draws = dict(self._values)

        def filled(roots: Iterable[Expr], populations: Sequence[str]) -> Draws:
            by_age: Draws = {}
            for leaf in filter(_is_input, postorder(roots, opaque=_is_input)):
                if leaf is AGE:
                    by_age[leaf] = random.permutation(_ages(self.oldest(populations), count))
                elif leaf.op == "other":
                    inner.append(leaf)
                elif leaf not in shared:
                    drawn = _spread(self.of(leaf), count, random)
                    (shared if is_scalar(leaf) else by_age)[leaf] = drawn
            return by_age

        inner: list[Expr] = []
        mine = filled(exprs, own)
        theirs = filled([leaf.args[0] for leaf in inner], others)
        return shared | mine | {leaf: evaluate(leaf.args[0], shared | theirs) for leaf in inner}

    def typical(self, exprs: Iterable[Expr], populations: Sequence[str], count: int) -> Draws:
        """As `draw`, but at rising ages, and with 1 for all but the parameters and the time."""
        ones: Draws = dict.fromkeys(filter(_is_input, postorder(exprs, opaque=_is_input)), 1.0)
        ages = _ages(self.oldest(populations), count)
        return {**ones, **self._values, AGE: ages, TIME: self._known[TIME].low}

    def of_formula(self, expr: Expr, populations: Sequence[str]) -> Range:
        """The least and the greatest of its samples."""
        values = np.ravel(evaluate(expr, self.draw([expr], populations, populations, 4096)))
        values = np.clip(values[~np.isnan(values)], -HUGE, HUGE)
        return Range(float(values.min()), float(values.max())) if values.size else _ANY

    def of(self, leaf: Expr) -> Range:
        if leaf not in self._known:
            self._known[leaf] = _ANY  # for the rates that lead back to it
            self._known[leaf] = self._bounds(leaf)
        return self._known[leaf]

    def _bounds(self, leaf: Expr) -> Range:
        everyone = list(self._equations.populations)
        if leaf.op == "trait":
            return self._of_trait(leaf)
        if leaf.op == "variable":
            return self._of_variable(leaf)
        if leaf.op == "noise":
            reach = _DEVIATIONS * float(
                evaluate(self._equations.noise[leaf.value].sd, self._values)
            )
            return Range(-reach, reach)
        if leaf.op == "delay":
            return self.of_formula(leaf.args[0], everyone)
        if leaf.op in ("integral", "interaction", "older"):
            return _NONNEGATIVE if self.of_formula(leaf.args[0], everyone).low >= 0 else _ANY
        return _NONNEGATIVE

    def _of_trait(self, leaf: Expr) -> Range:
        """It goes no further than its fastest rate takes it in one life."""
        name, trait = leaf.value
        equations, stated = self._equations, self._equations.populations[name].traits[trait]
        label = f"{name}.{trait}"
        sources = [stated.at_birth, stated.initial, self._starts.get(label, stated.initial)]
        sources += [x.set[label] for x in equations.events.values() if label in x.set]
        own = (x for x in equations.transitions.values() if x.from_ == name)
        sources += [x.set[trait] for x in own if trait in x.set]
        starts = np.array([self.of_formula(source, [name]) for source in set(sources)])
        falling, rising = self._extreme_rates(leaf, stated.rate, [name])
        life = self.oldest([name])
        low = -_reach(-starts.min(), -falling[::-1], life)
        ends = [low, _reach(starts.max(), rising, life), *self._stated_bounds(leaf)]
        return Range(min(ends), max(ends))

    def _stated_bounds(self, leaf: Expr) -> Iterator[float]:
        """Those of each min(max(leaf, low), high) in a kernel, which the samples may not reach."""
        formulas = [*keyed(self._equations).values(), *self._equations.series.values()]
        for part in postorder(x for x in postorder(formulas) if x.op == "interaction"):
            for inner in part.args if part.op in ("min", "max") else ():
                if {part.op, inner.op} == {"min", "max"} and leaf in inner.args:
                    ends = (x for x in (*part.args, *inner.args) if not x.uses & ~Uses.PARAMETERS)
                    yield from (float(evaluate(x, self._values)) for x in ends)

    def _of_variable(self, leaf: Expr) -> Range:
        """From its start to the furthest levels at which it can rest, on each side."""
        name, everyone = leaf.value, list(self._equations.populations)
        stated, events = self._equations.variables[name], self._equations.events.values()
        if any(name in x.set for x in events):
            return _ANY
        start = float(evaluate(self._starts.get(name, stated.initial), self._values))
        falling, rising = self._extreme_rates(leaf, stated.rate, everyone)
        least = 0 if start >= 0 and falling[_LEVELS == 0] >= 0 else -HUGE
        if stated.floor is not None:
            least = max(least, evaluate(stated.floor, self._values))
        if any(name in (move.from_, move.to) for x in events for move in x.move):
            return Range(least, HUGE)
        below = np.flatnonzero((falling <= 0) & (least <= _LEVELS))[:1] - 1
        above = np.flatnonzero(rising >= 0)[-1:] + 1
        ends = [start, *_LEVELS.take([*below, *above], mode="clip")]
        return Range(max(min(ends), least), max(ends))

    def _extreme_rates(
        self, leaf: Expr, rate: Expr, populations: Sequence[str]
    ) -> tuple[Floats, Floats]:
        """The least and the greatest rate at each level; NaN where it is never defined."""
        draws = self.draw([rate], populations, populations, _SAMPLES) | {leaf: _LEVELS[:, None]}
        rates = np.broadcast_to(evaluate(rate, draws), (_LEVELS.size, _SAMPLES))
        return np.fmin.reduce(rates, axis=1), np.fmax.reduce(rates, axis=1)


def _is_input(part: Expr) -> bool:
    return part.op not in ("table", "number") and OPERATIONS[part.op].value is None


def _reach(start: float, rates: Floats, duration: float) -> float:
    """The level that y' = rates(y) does not pass in this time. It cannot pass a rate of 0."""
    first = min(int(np.searchsorted(_LEVELS, start)), _LEVELS.size - 1)
    levels, rates = _LEVELS[first:], rates[first:]
    with np.errstate(all="ignore"):
        times = np.cumsum(np.append(0, np.diff(levels) / np.maximum(rates[:-1], rates[1:])))
    stops = np.flatnonzero(~(rates > 0) | (times > duration))
    return float(levels[stops[0]]) if stops.size else HUGE


def _ages(oldest: float, count: int) -> Floats:
    if oldest < math.inf:
        return np.linspace(0, oldest * (1 - 1e-14), count)
    return np.append(0, np.geomspace(1 / _VERY_OLD, _VERY_OLD, count - 1))


def _spread(bounds: Range, count: int, random: np.random.Generator) -> Floats:
    """A mixture of the two ends, of even spacing, and of even spacing in the logarithm."""
    low, high = bounds
    nearest = max(low, -high, 1e-9 * min(max(-low, high), 1)) or 1.0
    sizes = nearest * (max(-low, high, nearest) / nearest) ** random.random(count)
    signs = random.choice([-1.0] * int(low < 0) + [1.0] * int(high > 0 or low >= 0), count)
    even = signs * sizes if max(-low, high) >= HUGE else random.uniform(low, high, count)
    kind = random.choice(4, count, p=[0.15, 0.15, 0.35, 0.35])
    return np.asarray(np.choose(kind, [low, high, even, np.clip(signs * sizes, low, high)]))
