"""The ages and times that a solver must respect, for given parameters."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agepop.errors import ModelError
from agepop.expression import AGE, ONE, TIME, ZERO, Expr, Uses, evaluate, node, postorder
from agepop.expression.factors import expand
from agepop.expression.jumps import Jumps, depends_only_on, distinct
from agepop.simulation.lowering import tails
from agepop.simulation.lowering.roughness import Sides, is_curved, shapes, stand_in
from agepop.simulation.lowering.system import Group, System, limit_of

Floats = NDArray[np.float64]
Values = Mapping[Expr, float]

_MOST_STAGES = 20_000


@dataclass(frozen=True, eq=False)
class Ages:
    """One group's age axis."""

    limits: Mapping[Expr, float]
    """Each `limit_of`. Where mortality is infinite at the greatest age, life is cut just short."""
    jumps: Floats
    """From 0 to the last limit, which may be infinite: the ages at which a rate jumps or kinks."""
    graded: Floats
    """Further edges that close in on the rates' narrow features."""
    founders: Floats
    """Ages that cut the starting densities into smooth parts; the last is the oldest age."""
    keep: float
    """Up to this age there may be a reason to follow cohorts however few they are."""


def _parameters_in(exprs: Iterable[Expr]) -> list[Expr]:
    return [e for e in postorder(exprs) if e.op == "parameter"]


class AgeSurvey:
    """What must be looked at in a group. Surveys are kept while other parameters vary."""

    def __init__(self, group: Group) -> None:
        self._group = group
        components, terms = group.components, [term for _, term in group.terms]
        rates = [rate for c in components for rate in (c.loss, c.source)]
        self._rates = [*rates, *(term.weight for term in terms), *self._sign_changes()]
        self._initials = [c.initial for c in components]
        smooth = [*rates, *(term.weight for term in terms if not term.on_edges)]
        self._shapes = [s for s in shapes(smooth) if is_curved(s, AGE)]
        self._losses = [s for s in shapes(c.loss for c in components) if s in self._shapes]
        self._limits = {limit_of(name): age for name, age in group.max_ages.items()}
        self._founders, self._arrivals = self._tail_shapes()
        steps = [e for e in postorder(self._rates) if e.op == "pulse" or _is_step(e)]
        used = [*steps, *self._shapes, *self._initials, *filter(None, self._limits.values())]
        used += [*self._founders, *self._arrivals]
        self._parameters = [p for p in _parameters_in(used) if p not in self._limits]
        self._survey = functools.lru_cache(maxsize=8)(self._look)

    def __call__(self, values: Values, duration: float, tolerance: float) -> Ages:
        return self._survey(tuple(values[p] for p in self._parameters), duration, tolerance)

    def _sign_changes(self) -> list[Expr]:
        """An emptied cohort fills again from the age at which its source turns positive."""
        sources = [c.source for c in self._group.components if c.can_empty]
        factors = [f for source in sources for term in expand(source) for f in term.factors]
        sums = [f for f in factors if depends_only_on(f, AGE) and f.op in ("add", "sub")]
        return [node("lt", f, ZERO) for f in sums]

    def _tail_shapes(self) -> tuple[list[Expr], list[Expr]]:
        """What must die away with age: the founders under each weight, and what comes unasked."""
        if None not in self._group.max_ages.values():
            return [], []
        initial = {c.value: c.initial for c in self._group.components if c.kind == "density"}
        founders, unasked = list(initial.values()), []
        for moment, term in self._group.terms:
            if moment.decides_tail and not term.on_edges:
                if term.carrier in initial:
                    founders += [initial[term.carrier] * s for s in shapes([term.weight])]
                elif not term.populations:
                    unasked += shapes([term.weight])
        for component in self._group.components:
            for coefficient, factors in expand(component.source):
                if not any(factor.uses & Uses.COHORT for factor in factors):
                    sign = ONE if coefficient.uses & ~Uses.PARAMETERS else coefficient
                    sign = -ONE if _is_negated(coefficient) and sign is ONE else sign
                    shape = sign * functools.reduce(Expr.__mul__, map(stand_in, factors), ONE)
                    moves = any(f.uses & (Uses.TIME | Uses.SYSTEM) for f in factors)
                    unasked.append(shape if moves and sign is ONE else node("max", shape, ZERO))
        return list(dict.fromkeys(founders)), unasked

    def _look(self, numbers: tuple[float, ...], duration: float, tolerance: float) -> Ages:
        values = dict(zip(self._parameters, numbers, strict=True))
        limits = {leaf: _max_age(leaf, age, values) for leaf, age in self._limits.items()}
        values |= limits
        _check_pulses(self._rates, values)
        limit = oldest = horizon = max(limits.values())
        keep = 0.0
        if limit == np.inf:
            oldest, keep = self._tail(values, tolerance)
            horizon = 1.01 * (oldest + duration)
        rates = Jumps(self._rates, AGE, values, 0.0, horizon)
        inner = [age for age in limits.values() if age < limit] if self._group.components else []
        jumps = distinct(np.concatenate([[0.0], rates.places, inner]))
        if len(jumps) > _MOST_STAGES:
            raise ModelError(
                f"the rates of {self._names()} jump at more than {_MOST_STAGES:,} ages. "
                "Give a max_age, or use wider age classes."
            )
        if limit == np.inf:
            keep = max(keep, rates.last_irregular, *inner)
            oldest = max(oldest, keep) or duration
            oldest = float(jumps[jumps >= oldest].min(initial=np.inf if jumps[-1] >= oldest else oldest))

        ends = [age for age in limits.values() if age < np.inf]
        sides = Sides.about(
            distinct(np.concatenate([[0.0], ends, rates.centres()])), np.append(jumps, horizon)
        )
        limits = self._cut_short(limits, sides, values, tolerance)
        graded, cuts = self._grade(sides, values, min(oldest, duration), tolerance)
        limit = max(limits.values())
        oldest = min(oldest, limit)
        jumps = distinct(np.concatenate([jumps, [age for age in limits.values() if age < limit]]))
        founders = np.concatenate([cuts, self._founders_cuts(values, oldest, tolerance)])
        return Ages(
            limits,
            np.append(jumps[jumps < limit], limit),
            graded[(graded > 0) & (graded < limit)],
            np.append(distinct(founders[(founders > 0) & (founders < oldest)]), oldest),
            keep if limit == np.inf else np.inf,
        )

    def _names(self) -> str:
        return ", ".join(self._group.max_ages)

    def _tail(self, values: Values, tolerance: float) -> tuple[float, float]:
        """The age of the oldest founder that matters, and of the oldest arrival."""
        shapes = [*self._founders, *self._arrivals]
        marks = _far_marks(shapes, values)
        ages = tails.sample_ages(marks)
        founders = tails.extent(self._founders, ages, values, 1e-4 * tolerance)
        arrivals = tails.extent(self._arrivals, ages, values, 1e-4 * tolerance)
        if max(founders, arrivals) == np.inf:
            what = "initial density" if founders == np.inf else "inflow"
            what = what if self._group.components else "weight of an integral"
            raise ModelError(
                f"populations.{self._names()}: the {what} does not die away with age, so a total "
                "or an integral over unbounded ages is infinite. Give a max_age, or let it end, "
                "as with * (a < 10)."
            )
        return max(founders, arrivals), arrivals

    def _cut_short(
        self, limits: dict[Expr, float], sides: Sides, values: Values, tolerance: float
    ) -> dict[Expr, float]:
        """End life a negligible time early where mortality has a pole that nobody survives."""
        widths = np.abs(sides.widths())
        for loss in self._losses:
            hazards = np.abs(sides.sample(loss, AGE, values)).max(axis=-1) * widths
            for centre, room, hazard in zip(sides.centres, sides.rooms, hazards, strict=True):
                known = hazard[~np.isnan(hazard)]
                if room < 0 and len(known) > 8 and known[-1] > 0.5 * known[-8] > 0:
                    short = centre * (1 - max(0.1 * tolerance, 4e-11))
                    limits = {k: short if abs(v - centre) < 1e-12 * centre else v for k, v in limits.items()}
        return limits

    def _grade(
        self, sides: Sides, values: Values, scale: float, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Edges for the features far narrower than `scale`, and cuts for all features."""
        depths = np.zeros(len(sides.centres), np.intp)
        for shape in self._shapes:
            depths = np.maximum(depths, sides.depths(sides.sample(shape, AGE, values), tolerance))
        finest = np.abs(sides.rooms) * 0.5**depths
        narrow = (depths > 1) & (finest < scale / np.where(sides.centres == 0, 1024, 128))
        return sides.graded(depths * narrow, scale / 8), sides.graded(depths)

    def _founders_cuts(self, values: Values, oldest: float, tolerance: float) -> Floats:
        jumps = Jumps(self._initials, AGE, values, 0.0, oldest)
        bounds = np.concatenate([[0.0], jumps.places, [oldest]])
        cuts = [jumps.places, oldest * np.array([0.25, 0.5, 0.75])]
        if curved := [shape for shape in self._initials if is_curved(shape, AGE)]:
            sides = Sides.about(np.append(0.0, jumps.centres()), bounds)
            cuts += [sides.graded(sides.depths(sides.sample(s, AGE, values), tolerance)) for s in curved]
        return np.concatenate(cuts)


def _is_step(expr: Expr) -> bool:
    """Whether a node may mark a place in age: a step, a kink, or the centre of a feature."""
    marks = ("lt", "le", "gt", "ge", "eq", "ne", "min", "max", "abs", "floor", "mod", "pow")
    return expr.op in (*marks, "add", "sub") and depends_only_on(expr, AGE)


def _is_negated(expr: Expr) -> bool:
    return expr.op == "neg"


def _far_marks(shapes: list[Expr], values: Values) -> Floats:
    """The jumps and centres of some shapes at any age, leaving out those that repeat."""
    repeating = ("floor", "mod", "sin", "cos", "tan")
    parts = [e for e in postorder(shapes) if e.op == "table" or _is_step(e)]
    parts = [e for e in parts if not any(x.op in repeating for x in postorder([e]))]
    jumps = Jumps(parts, AGE, values, 0.0, tails.FARTHEST)
    return np.concatenate([jumps.places, jumps.centres()])


def _max_age(leaf: Expr, age: Expr | None, values: Values) -> float:
    limit = np.inf if age is None else float(evaluate(age, values))
    if age is not None and not 0 < limit < np.inf:
        raise ModelError(
            f"populations.{leaf.value}: it comes to {limit:g}, but must be a positive number. "
            "Check the parameters that it uses."
        )
    return limit


def _check_pulses(exprs: list[Expr], values: Values) -> None:
    for part in postorder(exprs):
        if part.op == "pulse" and not (age := evaluate(part.args[0], values)) >= 0:
            raise ModelError(
                f"the age of a pulse comes to {age:g}, but must be 0 or more. "
                "Check the parameters that it uses."
            )


class TimeSurvey:
    """The times at which a step must end: jumps, and the approaches to narrow features."""

    def __init__(self, system: System) -> None:
        parts = postorder(system.formulas(), opaque=lambda e: depends_only_on(e, TIME))
        self._clocks = [e for e in parts if depends_only_on(e, TIME) and e is not TIME]
        self._tables = [e for e in parts if e.op in ("table", "pulses") and e.uses & Uses.TIME]
        self._shapes = [e for e in self._clocks if is_curved(e, TIME)]
        self._parameters = _parameters_in(self._clocks)
        self._survey = functools.lru_cache(maxsize=8)(self._look)

    def __call__(self, values: Values, start: float, until: float, tolerance: float) -> Floats:
        return self._survey(tuple(values[p] for p in self._parameters), start, until, tolerance)

    def _look(self, numbers: tuple[float, ...], start: float, until: float, tolerance: float) -> Floats:
        values = dict(zip(self._parameters, numbers, strict=True))
        jumps = Jumps([*self._clocks, *self._tables], TIME, values, start, until)
        stops = [jumps.places]
        if self._shapes:
            sides = Sides.about(jumps.centres(), np.concatenate([[start], jumps.places, [until]]))
            for shape in self._shapes:
                depths = sides.depths(sides.sample(shape, TIME, values), tolerance)
                stops.append(sides.graded(depths * (depths > 2)))
        return distinct(np.concatenate(stops))
