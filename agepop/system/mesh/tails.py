"""The truncation of unbounded ages: how far they must be followed."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from agepop.errors import ModelError
from agepop.expression import (
    AGE,
    ONE,
    TIME,
    ZERO,
    Expr,
    Uses,
    evaluate,
    is_scalar,
    node,
    postorder,
    substitute,
)
from agepop.expression.algebra import expand, product
from agepop.expression.evaluate import Formulas, Values
from agepop.numerics.legendre import Mesh
from agepop.system.mesh.breakpoints import SAME, Breakpoints, aperiodic, depends_only_on, distinct
from agepop.system.mesh.grading import shape_in_age
from agepop.system.mesh.layers import layers_of
from agepop.system.system import DURATION, START, PopulationGroup
from agepop.types import Floats

_FARTHEST = 2.0**60
_PROBES = 2.0 ** np.arange(-40, 160, 0.125)
_NEGLIGIBLE = 1e-4
"""The share of the tolerance that the lost tail may take."""
_NOW = node("parameter", value="run.now")
"""Stands for the time in a shape in age that changes with it."""


@np.errstate(all="ignore")
def extent(
    shapes: Sequence[Expr], values: Values, share: float, *, farthest: float = _FARTHEST
) -> float:
    """The age beyond which a |f(a)| stays below this share of its peak, for each shape f.

    It is infinite if one of them does not die away by `farthest`. Overflow after a shape has died
    away, as in `a^400 * exp(-a)`, is taken for nothing.
    """
    if not shapes:
        return 0.0
    searched, formulas, has_centres = _staged(tuple(shapes))
    jumps = Breakpoints(searched, AGE, values, 0.0, _FARTHEST)
    marks = [*jumps.listed, *jumps.centres()] if has_centres else jumps.listed
    ages = _PROBES[: _PROBES.searchsorted(farthest)]
    if marks:
        ages = np.concatenate([ages, [x * side for x in marks for side in (1 - SAME, 1 + SAME)]])
        ages.sort(kind="stable")
    oldest = 0.0
    for shape in formulas.each({**values, AGE: ages}):
        mass = np.abs(shape * ages)
        if not (peak := np.maximum.reduce(mass)) < np.inf:
            mass[~np.isfinite(mass)] = np.nan
            peak = np.fmax.reduce(mass, initial=0.0)
        for last in (mass > share * peak).nonzero()[0][-1:].tolist():
            if last + 1 == len(ages) or not mass[last + 1] < np.inf:
                return np.inf
            oldest = max(oldest, float(ages[last + 1]))
    return oldest


@functools.lru_cache(maxsize=256)
def _staged(shapes: tuple[Expr, ...]) -> tuple[tuple[Expr, ...], Formulas, bool]:
    """The parts to search, the shapes, and whether any feature may lie away from a breakpoint."""
    return tuple(aperiodic(shapes)), Formulas(shapes), layers_of(shapes) is None


def quadrature_edges(shape: Expr, values: Values, end: float) -> Floats:
    """A first mesh for one shape on [0, end]: its breakpoints, its centres and the powers of 2."""
    jumps = Breakpoints([shape], AGE, values, 0.0, end * (1 + 4 * SAME))
    doublings = 2.0 ** np.arange(min(np.floor(np.log2(end)) - 3, 0), np.log2(end))
    edges = distinct(np.concatenate([[0.0], doublings, jumps.places, jumps.centres()]))
    return edges if edges[-1] >= end * (1 - 4 * SAME) else np.append(edges, end)


class Tail:
    """What must die away with age: the initial densities under each weight, and the arrivals."""

    def __init__(self, group: PopulationGroup) -> None:
        self._group = group
        initial = {c.value: c.initial for c in group.components if c.kind == "density"}
        traits = {c.value: c.initial for c in group.components if c.kind == "trait"}
        known = {**traits, **group.starting}
        terms = [t for moment, t in group.terms if moment.decides_tail and not t.on_edges]
        weighted = [
            initial[term.carrier] * _now(substitute(product(factors), known))
            for term in terms
            if term.carrier in initial
            for _, factors in expand(term.weight)
        ]
        self._founders = list(dict.fromkeys([*initial.values(), *weighted]))
        self._arrivals = [
            _bound(factors)
            for term in terms
            if not term.populations
            for _, factors in expand(term.weight)
        ]
        self._arrivals += [
            s for c in group.components if c.value in initial for s in _arrivals(c.source)
        ]
        factors = [f for term in terms for part in expand(term.weight) for f in part.factors]
        self._shifts = any(factor.uses & (Uses.TIME | Uses.SYSTEM) for factor in factors)
        spanned = {_NOW: START + DURATION}
        self.shapes = [substitute(s, spanned) for s in (*self._founders, *self._arrivals)]
        """For the parameters on which the tail depends."""
        self._dated = _NOW in postorder([*self._founders, *self._arrivals])
        self._parameters = [e for e in postorder(self.shapes) if e.op == "parameter"]
        self._cached = functools.lru_cache(maxsize=8)(self._ages)

    def __call__(self, values: Values, tolerance: float) -> tuple[float, float]:
        """The age of the oldest founder or arrival that matters, and an age to keep up to.

        Cohorts that are of no account now may be later, under arrivals or a weight that shifts.
        """
        return self._cached(tuple([values[p] for p in self._parameters]), tolerance)

    def _ages(self, known: tuple[float, ...], tolerance: float) -> tuple[float, float]:
        values = dict(zip(self._parameters, known, strict=True))
        founders = self._extent(self._founders, values, _NEGLIGIBLE * tolerance)
        arrivals = self._extent(self._arrivals, values, _NEGLIGIBLE * tolerance)
        if max(founders, arrivals) == np.inf:
            what = "initial density" if founders == np.inf else "inflow"
            raise ModelError(
                f"populations.{', '.join(self._group.max_ages)}: the "
                f"{what if self._group.components else 'weight of an integral'} does not die away "
                "with age whatever the state, so a total or an integral over unbounded ages may be "
                "infinite. Give a max_age, or let it end, as with * (a < 10)."
            )
        oldest = max(founders, arrivals)
        return oldest, oldest if self._shifts else arrivals

    def _extent(self, shapes: Sequence[Expr], values: Values, share: float) -> float:
        if not self._dated:
            return extent(shapes, values, share) if shapes else 0.0
        return max(extent(shapes, {**values, _NOW: t}, share) for t in _times(shapes, values))


def _arrivals(source: Expr) -> Iterator[Expr]:
    """The shapes of the terms of a source that may bring cohorts to where there are none."""
    for coefficient, factors in expand(source):
        if any(factor.uses & Uses.COHORT for factor in factors):
            continue
        known = not coefficient.uses & ~Uses.PARAMETERS
        sign = coefficient if known else -ONE if coefficient.op == "neg" else None
        if any(factor.uses & Uses.SYSTEM for factor in factors):
            sign = None
        yield _bound(factors) if sign is None else node("max", sign * _bound(factors), ZERO)


def _bound(factors: Iterable[Expr]) -> Expr:
    """Where a product may matter. A factor whose shape follows the state might reach any age."""
    return _now(product(factor for factor in factors if not _follows_state(factor)))


def _follows_state(factor: Expr) -> bool:
    """Whether the state does more to a factor than scale its parts."""
    mixed = (e for e in postorder([factor]) if e.uses & Uses.SYSTEM and not is_scalar(e))
    scaling = ("where", "mul", "add", "sub", "neg")
    return any(e.op not in scaling and not (e.op == "div" and is_scalar(e.args[1])) for e in mixed)


def _now(shape: Expr) -> Expr:
    return shape_in_age(substitute(shape, {TIME: _NOW}, opaque=lambda e: e.op == "table"))


def _times(shapes: Sequence[Expr], values: Values) -> Floats:
    """Times across the run, with those at which each function of time in some shapes is extreme."""
    if _NOW not in postorder(shapes):
        return np.zeros(1)
    start, until = values[START], values[START] + values[DURATION]
    times = evenly = np.linspace(start, until, 9)
    parts = postorder([substitute(shape, {_NOW: TIME}) for shape in shapes], opaque=is_scalar)
    for part in (e for e in parts if depends_only_on(e, TIME) and e.args):
        jumps = Breakpoints([part], TIME, values, start, until)
        edges = np.concatenate([evenly, jumps.places, centres := jumps.centres()])
        probes = np.append(Mesh(distinct(edges), 31).nodes, [*centres, start])
        levels = np.nan_to_num(evaluate(part, {**values, TIME: probes}))
        times = np.append(times, probes[[levels.argmin(), levels.argmax()]])
    return times
