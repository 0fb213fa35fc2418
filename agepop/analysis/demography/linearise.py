"""One population's rates in a fixed environment, with recruitment linear in its density."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from agepop.analysis.demography.environment import Environment, readings, reads, spelled_out
from agepop.errors import ModelError
from agepop.expression import TOTALS, ZERO, Expr, node, to_text
from agepop.expression.derivative import derivative
from agepop.expression.factors import collect, factor_out
from agepop.model import Model


@dataclass(frozen=True)
class Parents:
    """A part of recruitment: factor * integral(per_head * carrier), a time `lag` ago."""

    factor: float
    per_head: Expr
    carrier: Expr
    """The density, or `cohort`, which counts the dead too."""
    lag: float


@dataclass(frozen=True)
class Rates:
    """Formulas in age and the traits."""

    population: str
    loss: Expr
    parents: tuple[Parents, ...]
    growth: Mapping[Expr, Expr]
    """Each trait's rate."""
    at_birth: tuple[float, ...]
    max_age: float

    @property
    def formulas(self) -> list[Expr]:
        return [self.loss, *(p.per_head for p in self.parents), *self.growth.values()]


def rates_in(model: Model, environment: Environment, totals: Mapping[str, float]) -> Rates:
    name = environment.population
    stated = model.equations.populations[name]
    if environment.empty:
        parents = list(_linear(stated.recruitment, environment))
    else:
        parents = _at_equilibrium(environment, Environment(model, name, totals, empty=True))

    def hold(expr: Expr) -> Expr:
        return environment.hold(expr, keep_traits=True)

    gain = collect(stated.inflow, environment.density)[1]
    return Rates(
        name,
        hold(stated.mortality + stated.effort - gain),
        tuple(replace(p, per_head=hold(p.per_head)) for p in parents),
        {node("trait", value=(name, key)): hold(t.rate) for key, t in stated.traits.items()},
        tuple(environment.value(t.at_birth) for t in stated.traits.values()),
        environment.max_age(name),
    )


def _at_equilibrium(full: Environment, empty: Environment) -> list[Parents]:
    """The recruits, shared among those who would be their parents in a rare population.

    Where a rare population has none, the parents are those of whom more would give more recruits.
    """
    recruitment = full.equations.populations[full.population].recruitment
    try:
        parents = list(_linear(recruitment, empty))
    except ModelError:
        parents = []
    parents = [p for p in parents or _linear(recruitment, full) if p.factor > 0]
    linear = sum(p.factor * full.value(node("integral", p.per_head * p.carrier)) for p in parents)
    if not linear:
        return []
    unrelated = empty.value(recruitment)
    own = full.value(recruitment) - (unrelated if math.isfinite(unrelated) else 0)
    return [replace(p, factor=p.factor * own / linear) for p in parents]


def _linear(
    expr: Expr, at: Environment, factor: float = 1.0, lag: float = 0.0
) -> Iterator[Parents]:
    """The first-order terms of a formula that is free of age."""
    for reading in _own(expr, at):
        if slope := _finite(at.value(derivative(expr, reading)), reading, at):
            yield from _of_reading(reading, at, factor * slope, lag)


def _of_reading(reading: Expr, at: Environment, factor: float, lag: float) -> Iterator[Parents]:
    if reading.op == "delay":
        yield from _linear(reading.args[0], at, factor, lag + _lag(reading, at))
    elif reading.op == "recruits" and reading.value == at.population:
        yield Parents(factor, node("pulse", ZERO), node("cohort", value=at.population), lag)
    elif reading.op in TOTALS:
        yield from _linear(spelled_out(reading, at.equations), at, factor, lag)
    elif (per_head := factor_out(reading.args[0], at.density)) is not None:
        yield Parents(factor, per_head, at.density, lag)
    else:
        yield from _of_integrand(reading.args[0], at, factor, lag)


def _of_integrand(integrand: Expr, at: Environment, factor: float, lag: float) -> Iterator[Parents]:
    """An integrand that lacks the density as a factor may feel it in three ways."""
    for carrier in (at.density, node("cohort", value=at.population)):
        if (per_head := derivative(integrand, carrier)) is not ZERO:
            yield Parents(factor, per_head, carrier, lag)
    for reading in _own(integrand, at):
        slope = at.value(node("integral", derivative(integrand, reading)))
        if _finite(slope, reading, at):
            yield from _of_reading(reading, at, factor * slope, lag)


def _own(expr: Expr, at: Environment) -> list[Expr]:
    return [reading for reading in readings(expr) if reads(reading, at.population, at.equations)]


def _lag(delay: Expr, at: Environment) -> float:
    if not (lag := at.value(delay.args[1])) >= 0:
        raise ModelError(
            f"the lag of {to_text(delay, limit=60)} comes to {lag:g}, but must be 0 or more. "
            "Check the parameters that it uses."
        )
    return lag


def _finite(slope: float, reading: Expr, at: Environment) -> float:
    if not math.isfinite(slope):
        raise ModelError(
            f"populations.{at.population}.recruitment has no finite slope in "
            f"{to_text(reading, limit=60)} at zero density. Ask for the demography at an "
            "equilibrium, with at= or --at."
        )
    return slope
