"""The events that a model's rates stand for, when its populations are whole individuals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from agepop.errors import ModelError
from agepop.expression import (
    AGE,
    COMPARISONS,
    ONE,
    TIME,
    TOTALS,
    ZERO,
    Expr,
    Uses,
    is_scalar,
    node,
    number,
    postorder,
    substitute,
)
from agepop.expression.algebra import expand, product, separate_pulses
from agepop.expression.operations import MASSES
from agepop.model import Model
from agepop.model.equations import TransitionEquations
from agepop.model.model import starting_values
from agepop.model.parts import Event
from agepop.simulation.individuals.sums import NoCount, Sums, by_parent, per_head
from agepop.system.thresholds import carried

_VARYING = Uses.SYSTEM | Uses.COHORT | Uses.TIME


@dataclass(frozen=True)
class Channel:
    """One kind of event. Its rate is a hazard, or in an `Action` a share or a mean litter."""

    key: str
    rate: Expr
    tally: str = ""
    """The series that counts it."""
    leaves: bool = False
    """Whether the individual to whom it happens is gone."""
    to: str | None = None
    keeps_age: bool = False
    per_head: bool = True
    """Otherwise it is a Poisson source: at age 0, or if it `keeps_age` over the ages."""
    from_variable: str | None = None


@dataclass
class Action:
    """What happens to an individual at an instant. `set` has the new values of its columns."""

    channels: list[Channel] = field(default_factory=list)
    set: dict[Expr, Expr] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.channels or self.set)

    def formulas(self) -> list[Expr]:
        return [*(channel.rate for channel in self.channels), *self.set.values()]


@dataclass
class Life:
    """That of one population. An `instant` comes at each pulse, and when a condition turns."""

    hazards: list[Channel] = field(default_factory=list)
    instant: Action = field(default_factory=Action)
    rates: Action = field(default_factory=Action)
    at_birth: Action = field(default_factory=Action)
    initial: Action = field(default_factory=Action)
    founding: Action = field(default_factory=Action)
    """It differs from `initial` in a model that starts from a state."""

    def formulas(self) -> list[Expr]:
        return [*(c.rate for c in self.hazards), *self.instant.formulas(), *self.rates.formulas()]


@dataclass(frozen=True)
class Addition:
    """`amount` individuals of one age; or `amount` times the integral of a shape, at its ages."""

    key: str
    population: str
    amount: Expr
    age: Expr = ZERO
    shape: Expr | None = None
    from_variable: str | None = None


@dataclass
class Firing:
    condition: Expr = ZERO
    actions: dict[str, Action] = field(default_factory=dict)
    variables: dict[str, Expr] = field(default_factory=dict)
    additions: list[Addition] = field(default_factory=list)

    def action(self, population: str) -> Action:
        return self.actions.setdefault(population, Action())


class Process:
    """There are `scale` individuals to one unit of the model."""

    def __init__(self, model: Model, scale: float) -> None:
        self.equations = equations = model.equations
        self._model, self._scale, self._starts = model, scale, starting_values(model)
        self.sums = Sums(equations)
        self.lives = {name: Life() for name in equations.populations}
        names = (name for p in equations.populations.values() for name in p.traits)
        self.traits = [carried(name) for name in dict.fromkeys(names)]
        self.conditions: list[Expr] = []
        """For each that a transition waits on, the column that says whether it holds."""
        self.doubts: list[str] = []
        for name in equations.populations:
            self._add_removals(name)
            self._add_recruitment(name)
            self._add_inflow(name)
            self._add_traits(name)
        for name, transition in equations.transitions.items():
            self._add_transition(name, transition)
        self.rates = {y: self._own_rate(y) for y in equations.variables}
        self.firings = [self._firing(f"events.{k}", e) for k, e in equations.events.items()]
        self.firings += [Firing(test) for f in self.firings for test in _tests(f.condition)]
        self.firings.append(Firing(additions=list(self._founders())))
        self.series: dict[str, Expr] = {}
        self.refused: dict[str, str] = {}
        """Why each of the other series has no value at an instant."""
        for name, formula in equations.series.items():
            try:
                self.series[name] = self.sums(name, formula)
            except NoCount as refusal:
                self.refused[name] = str(refusal)

    def awaited(self) -> list[Expr]:
        """The conditions of transitions and of events."""
        own = [
            life.instant.set.get(x, ZERO) for life in self.lives.values() for x in self.conditions
        ]
        return [x for x in (*own, *(f.condition for f in self.firings)) if x is not ZERO]

    def formulas_of(self, name: str) -> list[Expr]:
        """All that is ever evaluated for an individual of a population."""
        weights = [s.weight for s in self.sums.found if s.population == name]
        actions = [f.actions[name] for f in self.firings if name in f.actions]
        return [*self.lives[name].formulas(), *weights, *(x for a in actions for x in a.formulas())]

    def _add_removals(self, name: str) -> None:
        stated, key = self.equations.populations[name], f"populations.{name}"
        self._add(name, Channel(f"{key}.mortality", stated.mortality, f"{name}.deaths", True))
        self._add(name, Channel(f"{key}.effort", stated.effort, f"{name}.catch", True))

    def _add_recruitment(self, name: str) -> None:
        flow = self.equations.populations[name].recruitment
        is_births = flow is node("births", value=name)
        key = f"populations.{name}.{'fertility' if is_births else 'recruitment'}"
        for parent, rate in by_parent(key, self.sums.spelled_out(flow), self._model.parameters):
            births = Channel(key, rate, f"{name}.recruits", to=name, per_head=bool(parent))
            self._add(parent or name, births)

    def _add_inflow(self, name: str) -> None:
        stated, key = self.equations.populations[name], f"populations.{name}.inflow"
        weights, rest = per_head(key, stated.inflow)
        if rest.uses & Uses.COHORT:
            raise NoCount(
                f"{key} reads a trait, which those yet to arrive do not have. Let it read age."
            )
        if stated.max_age is None and not _has_fixed_shapes(rest):
            raise NoCount(
                f"{key} changes its shape in age, so there is no telling how old the arrivals may "
                f"be. Give {name} a max_age."
            )
        for origin, rate in [*weights.items(), (None, rest)]:
            inflow = Channel(key, rate, to=name, keeps_age=True, per_head=bool(origin))
            self._add(origin or name, inflow)
        self._doubt_traits(key, name, stated.inflow)

    def _add_traits(self, name: str) -> None:
        life, start = self.lives[name], {TIME: number(self._model.run.start)}
        for label, trait in self.equations.populations[name].traits.items():
            column, key = carried(label), f"populations.{name}.traits.{label}"
            life.at_birth.set[column] = self.sums(f"{key}.at_birth", trait.at_birth)
            life.initial.set[column] = substitute(trait.initial, start)
            life.founding.set[column] = self._starts[f"{name}.{label}"]
            life.rates.set[column] = self.sums(f"{key}.rate", trait.rate, name)

    def _add(self, population: str, channel: Channel) -> None:
        """As a hazard, and its pulses as part of the instants."""
        life = self.lives[population]
        smooth, massed = separate_pulses(self.sums(channel.key, channel.rate, population))
        if smooth is not ZERO:
            life.hazards.append(replace(channel, rate=smooth))
        if massed is not ZERO:
            masses = sum((e for e in postorder([massed]) if e.op in MASSES), ZERO)
            rate = node("where", masses, massed, ZERO)  # elsewhere a factor may be no number
            life.instant.channels.append(replace(channel, rate=self._with_onsets(life, rate)))

    def _with_onsets(self, life: Life, formula: Expr) -> Expr:
        """A condition has turned true if it holds, and its column says that it did not."""
        turned = {}
        for onset in (e for e in postorder([formula]) if e.op == "onset"):
            holds = node("ne", onset.args[0], ZERO)
            turned[onset] = holds * (1 - self._column_for(life, holds))
            for test in _tests(onset.args[0]):
                self._column_for(life, test)
        return substitute(formula, turned)

    def _column_for(self, life: Life, holds: Expr) -> Expr:
        column = next((k for k in self.conditions if life.instant.set.get(k) is holds), None)
        if column is None:
            self.conditions.append(column := carried(f"#holds {len(self.conditions)}"))
        life.instant.set[column], life.at_birth.set[column] = holds, ZERO
        return column

    def _add_transition(self, name: str, stated: TransitionEquations) -> None:
        key, origin, target = f"transitions.{name}", stated.from_, stated.to
        if target is None:
            self._add_jumps(key, stated)
        elif origin in self.lives:
            keeps_age = stated.keeps_age and self._can_join(key, origin, target)
            self._add(origin, Channel(key, stated.rate, f"{name}.flow", True, target, keeps_age))
        elif target in self.lives:
            # A last fraction of an individual leaves as soon as a whole one would.
            held, one = _variable(origin), number(1 / self._scale)
            flow = stated.rate * node("where", node("gt", held, ZERO), node("max", held, one), held)
            source = Channel(key, flow, f"{name}.flow", to=target, per_head=False)
            self._add(target, replace(source, from_variable=origin))

    def _add_jumps(self, key: str, stated: TransitionEquations) -> None:
        """Jumps of one trait at one instant add up."""
        life = self.lives[stated.from_]
        acts = self._with_onsets(life, self.sums(key, stated.rate, stated.from_))
        for label, value in stated.set.items():
            before = life.instant.set.get(column := carried(label), column)
            after = before - column + self.sums(key, value, stated.from_)
            life.instant.set[column] = node("where", acts, after, before)

    def _can_join(self, key: str, origin: str, target: str) -> bool:
        """Whether the target has ages. Those who keep theirs must bring all of its traits."""
        populations = self.equations.populations
        for trait in populations[target].traits if target in populations else ():
            if trait not in populations[origin].traits:
                raise ModelError(
                    f"{key}: an individual of {origin} has no {trait} to bring to {target}. Give "
                    f"{origin} that trait too."
                )
        return target in populations

    def _doubt_traits(self, key: str, population: str, density: Expr) -> None:
        if density is not ZERO and self.equations.populations[population].traits:
            self.doubts.append(
                f"{key}: individuals who arrive this way get the initial traits of their age, "
                "and not those of the others of that age, as a density would."
            )

    def _own_rate(self, name: str) -> Expr:
        """A variable's rate, without the individuals that join it or leave it one by one."""
        stated = self.equations.variables[name]
        moves = [t for t in self.equations.transitions.values() if name in (t.from_, t.to)]

        def net(among: Iterable[TransitionEquations]) -> Expr:
            parts = [(t.to == name, t.flow) for t in among]
            into = sum((flow for joins, flow in parts if joins), ZERO)
            return into - sum((flow for joins, flow in parts if not joins), ZERO)

        own = stated.rate
        if (flows := net(moves)) is not ZERO:  # the equations have added them to the stated rate
            own = ZERO if own is flows else own.args[0]
        continuous = (t for t in moves if not self.lives.keys() & {t.from_, t.to})
        rate, value = self.sums(f"variables.{name}.rate", own + net(continuous)), _variable(name)
        if stated.floor is None or rate is ZERO:
            return rate
        return node("where", node("le", value, stated.floor), node("max", rate, ZERO), rate)

    def _firing(self, key: str, stated: Event[Expr]) -> Firing:
        firing = Firing(self.sums(f"{key}.when", stated.when or ZERO))
        removals = ("catch", "catch", stated.catch), ("kill", "deaths", stated.kill)
        for kind, tally, shares in removals:
            for name, share in shares.items():
                place = f"{key}.{kind}.{name}"
                removal = Channel(place, self.sums(place, share, name), f"{name}.{tally}", True)
                firing.action(name).channels.append(removal)
        for name, value in stated.set.items():
            population, _, trait = name.partition(".")
            new = self.sums(f"{key}.set.{name}", value, population)
            if trait:
                firing.action(population).set[carried(trait)] = new
            else:
                firing.variables[name] = new
        for k, move in enumerate(stated.move):
            self._add_move(firing, f"{key}.move[{k}]", move.from_, move.to, move.share)
        for name, added in stated.add.items():
            place = f"{key}.add.{name}"
            firing.additions += _additions(place, name, self.sums(place, added, name))
            self._doubt_traits(place, name, separate_pulses(added)[0])
            if any(part.op in ("integral", *TOTALS) for part in postorder([added])):
                self.doubts.append(
                    f"{place}: what is added is rounded, and has no chance in it, so if these are "
                    "births the risk is understated. A pulse of fertility gives Poisson litters."
                )
        return firing

    def _add_move(self, firing: Firing, key: str, origin: str, target: str, share: Expr) -> None:
        share = self.sums(key, share, origin)
        if origin in self.lives:
            keeps_age = self._can_join(key, origin, target)
            firing.action(origin).channels.append(Channel(key, share, "", True, target, keeps_age))
        elif target in self.lives:
            amount = share * _variable(origin)
            firing.additions.append(Addition(key, target, amount, from_variable=origin))
        else:
            for y, sign in ((origin, -ONE), (target, ONE)):
                before = firing.variables.get(y, _variable(y))
                firing.variables[y] = before + sign * share * _variable(origin)

    def _founders(self) -> Iterator[Addition]:
        for name in self.lives:
            if (shape := self._starts[f"{name}.density"]) is not ZERO:
                yield Addition(f"populations.{name}.initial", name, ONE, shape=shape)


def _variable(name: str) -> Expr:
    return node("variable", value=name)


def _tests(condition: Expr) -> list[Expr]:
    """The comparisons within it. Each is watched, so that no step leaps over `2 < L < 2.01`."""
    return [e for e in postorder([condition])[:-1] if e.op in COMPARISONS]


def _has_fixed_shapes(density: Expr) -> bool:
    """Whether only its amounts vary, or tables, which end at some age."""
    factors = (factor for term in expand(density) for factor in term.factors)
    return all(factor.op == "table" or not factor.uses & _VARYING for factor in factors)


def _additions(key: str, population: str, added: Expr) -> Iterator[Addition]:
    spread, massed = separate_pulses(added)
    pulses = [e for e in postorder([massed], opaque=is_scalar) if e.op == "pulse"]
    found = []
    for pulse in pulses:
        alone = {other: ONE if other is pulse else ZERO for other in pulses}
        amount = substitute(substitute(massed, alone), {AGE: pulse.args[0]})
        found.append(Addition(key, population, amount, pulse.args[0]))
    terms = [(ONE, spread)]
    if spread.uses & _VARYING:
        terms = [(amount, product(factors)) for amount, factors in expand(spread)]
    found += [Addition(key, population, c, shape=f) for c, f in terms if f is not ZERO]
    for addition in found:
        if not is_scalar(addition.amount) or (addition.shape or ZERO).uses & _VARYING:
            raise NoCount(
                f"{key}: for whole individuals, what is added must be amounts times fixed shapes "
                "in age, or times pulses. Let only the amounts depend on time or on the state."
            )
    if massed is not ZERO and not pulses:
        raise NoCount(f"{key}: whole individuals cannot be added from a table. Write each pulse.")
    yield from found
