"""From a model to its demography."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from agepop.analysis.autonomy import require_autonomous
from agepop.analysis.demography.environment import Environment, reads
from agepop.analysis.demography.follow import follow
from agepop.analysis.demography.formulas import integral, values
from agepop.analysis.demography.linearise import rates_in
from agepop.analysis.demography.result import Demography
from agepop.analysis.demography.roots import lotka_roots
from agepop.analysis.demography.schedule import Schedule
from agepop.errors import ModelError
from agepop.expression import ZERO, node, suggest
from agepop.expression.factors import collect
from agepop.model import Model
from agepop.model.checks import located

_STEP = 1e-4


def demography(model: Model, population: str | None = None, at: Any = None) -> Demography:
    """The growth rate, life table and stable ages of one population.

    Recruitment is linearised at zero density of that population, with variables and other
    populations at their initial values. With `at`, an equilibrium, all rates are held at their
    values there: a population that is absent from it gets its rate of invasion.

    >>> herd = Model(populations={"deer": {"mortality": 0.1, "fertility": 0.3, "initial": "a < 5"}})
    >>> round(demography(herd).r, 9)
    0.2
    """
    require_autonomous(model, "demography")
    with located(model.source):
        name = _chosen(model, population)
        totals = _totals(model, at)
        state = model if at is None else model.starting_from(at)
        environment = _environment(state, name, totals)
        schedule = follow(rates_in(state, environment, totals))
        momentum, notes = _momentum(state, name, schedule), [*_omissions(environment, schedule)]
        if math.isnan(momentum) and not math.isnan(schedule.r):
            notes.append("Momentum needs finite lives, and founders at ages that are reached.")
        return Demography(
            model,
            name,
            at is not None,
            _held(state, environment),
            tuple(notes),
            schedule,
            lotka_roots(schedule),
            momentum,
            {p: _sensitivity(state, name, totals, p, schedule.r) for p in model.parameters},
        )


def _chosen(model: Model, population: str | None) -> str:
    stated = model.equations.populations
    if not stated:
        raise ModelError("demography needs ages, and this model has no [populations.NAME].")
    if population is not None:
        if not isinstance(population, str) or population not in stated:
            advice = suggest(str(population), stated)
            raise ModelError(f"there is no population {population!r:.60}. {advice}")
        return population
    renewing = [x for x, p in stated.items() if reads(p.recruitment, x, model.equations)]
    if len(candidates := renewing or list(stated)) > 1:
        raise ModelError(
            f"demography is of one population. Name one of {', '.join(candidates)}, "
            "with population= or --population."
        )
    return candidates[0]


def _totals(model: Model, at: Any) -> dict[str, float]:
    if at is None:
        return {}
    if not hasattr(at, "state_at") or at.state_at(None).t is not None:
        raise ModelError(
            f"at must be one equilibrium, such as equilibria(model)[0], not a {type(at).__name__}. "
            "For the state of a run, use demography(model.starting_from(run))."
        )
    return {name: float(at[name]) for name in model.equations.series}


def _environment(model: Model, name: str, totals: Mapping[str, float]) -> Environment:
    return Environment(model, name, totals, empty=not totals.get(f"{name}.total"))


def _held(model: Model, environment: Environment) -> dict[str, float]:
    names = [*model.variables, *(f"{name}.total" for name in model.populations)]
    return {name: environment.value(model.equations.series[name]) for name in names}


def _omissions(environment: Environment, schedule: Schedule) -> Iterator[str]:
    name = environment.population
    stated = environment.equations.populations[name]
    if stated.quota is not ZERO:
        yield "The quota is left out, as it is no rate per head."
    if collect(stated.inflow, environment.density)[0] is not ZERO:
        yield "The inflow is left out, as far as it is no rate per head."
    if environment.empty and abs(steady := environment.value(stated.recruitment)) > 0:
        yield f"A recruitment of {steady:.6g} that does not come from {name} is left out."
    if math.isnan(schedule.r):
        yield f"In this state {name} has no recruits of its own, and so no growth rate."
    elif schedule.lived(schedule.r) == np.inf:
        yield "Births fall faster than the old die, so there is no stable age distribution."


def _momentum(model: Model, name: str, schedule: Schedule) -> float:
    """The final size over the initial one, were fertility at replacement from the start."""
    if math.isnan(schedule.r) or schedule.lived() == np.inf:
        return math.nan
    start = Environment(model, name, {}, empty=False)
    founders, end = start.hold(node("density", value=name)), schedule.max_age
    offspring = schedule.offspring
    numbers = offspring.discounted(0)

    def due(ages: Any) -> Any:
        return schedule.per_survivor(schedule.still_to_come(ages, 0, living=False), ages)

    recruits = integral(founders, end, lambda a: np.nan_to_num(due(a)), schedule.edges)
    unknown = integral(founders, end, lambda a: 1.0 * np.isnan(due(a)))
    with np.errstate(all="ignore"):  # before the start, what is delayed has its starting value
        born = np.nan_to_num(schedule.per_survivor(numbers * offspring.lag, offspring.age))
    recruits += float(born @ np.nan_to_num(values(founders, offspring.age)))
    if not 0 < (total := integral(founders, end)) < np.inf or unknown > 1e-9 * total:
        return math.nan
    return float(schedule.lived() * recruits / (numbers @ offspring.delay) / total)


def _sensitivity(
    model: Model, name: str, totals: Mapping[str, float], parameter: str, r: float
) -> float:
    """dr / dp by central differences; one-sided where only one side makes sense."""
    value = model.parameters[parameter]
    step = _STEP * (abs(value) or 0.01)

    def moved(steps: int) -> float:
        try:
            other = model.with_parameters(**{parameter: value + steps * step})
            return follow(rates_in(other, _environment(other, name, totals), totals), only_r=True).r
        except ModelError:
            return math.nan

    if math.isnan(r):
        return math.nan
    up, down = moved(1), moved(-1)
    if not math.isnan(up - down):
        return (up - down) / (2 * step)
    side, near = (1, up) if math.isnan(down) else (-1, down)
    return side * (4 * near - 3 * r - moved(2 * side)) / (2 * step)
