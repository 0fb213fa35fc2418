"""A model as a McKendrick-von Foerster system, coupled to a few scalar unknowns.

For each `Component` u(a, t), which is a density or something else that cohorts carry:

    u_t + u_a = source - loss * u,        u(0, t) = at_birth,        u(a, start) = initial,

and u(a+, t) - u(a-, t) = jump at the ages of pulses.

The scalars, which all these rates may read, are:

    Variable            y' = rate
    AlgebraicVariable   z = formula, which reads z
    Moment              m = the sum over its terms of the integral of weight * carrier over age
    Delay               d(t) = argument(t - lag)
    Switch              mode = whether an event function is positive; constant between its roots

Formulas here have no totals, integrals, delays or steps in the state: each has become one of these
scalars. Nothing here depends on the parameters' values.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from agepop.expression import ONE, ZERO, Expr, node
from agepop.model.interpolation import Domain
from agepop.system.channels import PopulationBalance


def unknown(name: str) -> Expr:
    """A scalar that a solver supplies. The sign keeps it apart from every name in a model."""
    return node("variable", value=f"#{name}")


@functools.lru_cache(maxsize=4096)
def limit_of(population: str) -> Expr:
    """The age at which a population leaves: infinite if ages are unbounded."""
    return node("parameter", value=f"{population}.max_age")


@functools.lru_cache(maxsize=4096)
def start_of(variable: str) -> Expr:
    """A variable's value at the start of a run, from a state or from its `initial`."""
    return node("parameter", value=f"{variable}.at_start")


@functools.lru_cache(maxsize=4096)
def has_past(label: str) -> Expr:
    """1 if a run starts from a state that has the past of what is delayed, and otherwise 0."""
    return node("parameter", value=f"#past of {label}")


START = node("parameter", value="run.start")
DURATION = node("parameter", value="run.duration")
STARTING = unknown("starting")
"""1 at the first instant, when a delay without a past reads the present, and then 0."""


@dataclass(frozen=True, eq=False)
class Component:
    """Something that each cohort carries: along its life, value' = source - loss * value.

    One of the kind "older" is not carried, and has no initial value. It is an integral over
    the older ages at one time, so that value_a = source, and it is 0 at the greatest age.
    """

    kind: Literal["density", "cohort", "trait", "delay", "older"]
    population: str
    value: Expr
    loss: Expr
    source: Expr
    at_birth: Expr
    initial: Expr
    """As stated; a state overrides it. For `cohort` it is the density, over its survivorship."""
    can_empty: bool = False
    """The source takes only what is there. Other formulas read `max(value, 0)`."""
    jump: Expr = ZERO
    """A formula on edges, in the masses of the pulses there and the values that arrive there."""

    @property
    def name(self) -> str:
        """As a model's expressions write it."""
        if self.kind == "delay":
            return self.population
        return f"{self.population}.{self.value.value[1] if self.value.op == 'trait' else self.kind}"


@dataclass(frozen=True, eq=False)
class Term:
    """`weight * carrier`, integrated over age; or, on edges, summed over the ages of its pulses."""

    weight: Expr
    carrier: Expr
    """A component's value, or 1."""
    populations: frozenset[str]
    """Whose ages it covers; if empty, those of the whole model."""
    owners: tuple[str, ...]
    """It is 0 past the greatest age of any of these populations."""
    on_edges: bool = False
    gate: Expr | None = None
    """The value of a component that can empty: the term counts only where that is positive."""


@dataclass(frozen=True, eq=False)
class Moment:
    """A weighted integral over age, through which cohorts act on each other and on variables."""

    value: Expr
    terms: tuple[Term, ...]
    label: str
    decides_tail: bool = True
    """Whether unbounded ages must be followed for as long as it has anything to gain."""


@dataclass(frozen=True, eq=False)
class SignCheck:
    """A rate that should not be negative. A solver warns where it is."""

    rate: Expr
    label: str
    on_edges: bool = False
    domain: Domain | None = None
    """If the rate is what keeps the coordinate of a kernel within this domain."""


@dataclass(frozen=True, eq=False)
class PopulationGroup:
    """Populations that read each other's density, and so share one age axis."""

    max_ages: Mapping[str, Expr | None]
    """By population. A group without components serves integrals that have no density."""
    components: tuple[Component, ...]
    terms: tuple[tuple[Moment, Term], ...]
    sign_checks: tuple[SignCheck, ...]
    starting: Mapping[Expr, Expr] = field(default_factory=dict)
    """Each variable's state at the start, on which a weight's shape may depend."""


@dataclass(frozen=True, eq=False)
class Variable:
    """state' = rate. In Kolmogorov form the state is the logarithm of the variable's size."""

    name: str
    state: Expr
    rate: Expr
    initial: Expr
    floor: Expr = ZERO
    held: Expr = ZERO
    """1 while the state rests on its floor, when the rate is 0."""
    sign: Expr | None = None
    """The sign that a variable in Kolmogorov form keeps."""
    has_floor: bool = False


@dataclass(frozen=True, eq=False)
class AlgebraicVariable:
    """A total that depends on itself: value = formula at each instant."""

    value: Expr
    formula: Expr
    label: str


@dataclass(frozen=True, eq=False)
class Switch:
    """A switching surface in the scalars. With its g, mode is floor(g), g > 0 or g >= 0."""

    mode: Expr
    event_function: Expr
    label: str
    whole: bool = False
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Delay:
    """After the first instant, value is what the argument was a positive lag ago."""

    value: Expr
    argument: Expr
    lag: Expr
    label: str
    """The argument's name in a computed state."""

    def transport(self) -> PopulationGroup:
        """The delay as u_t + u_a = 0 with u(0, t) = argument, so that value = u(lag, t).

        Its one population is named as `value` is. Delays so get their breakpoints, their accuracy
        and their bounded memory from the same code as cohorts.
        """
        name = self.value.value
        u = node("density", value=name)
        line = Component("delay", name, u, ZERO, ZERO, self.argument, self.argument)
        term = Term(node("pulse", limit_of(name)), u, frozenset([name]), (name,), on_edges=True)
        moment = Moment(self.value, (term,), f"the delayed {self.label}")
        length = node("where", self.lag, self.lag, ONE)  # nothing reads it if there is no lag
        return PopulationGroup({name: length}, (line,), ((moment, term),), ())


@dataclass(frozen=True, eq=False)
class System:
    variables: tuple[Variable, ...]
    algebraic: tuple[AlgebraicVariable, ...]
    moments: tuple[Moment, ...]
    switches: tuple[Switch, ...]
    delays: tuple[Delay, ...]
    groups: tuple[PopulationGroup, ...]
    series: Mapping[str, Expr]
    populations: Mapping[str, PopulationBalance]
    """The channels whose sums are each density's loss and source."""

    def rates(self) -> list[Expr]:
        """The formulas that drive the system, as against those that only report on it."""
        formulas = [v.rate for v in self.variables] + [z.formula for z in self.algebraic]
        formulas += [delay.argument for delay in self.delays]
        for group in self.groups:
            formulas += [f for c in group.components for f in (c.loss, c.source, c.at_birth)]
            formulas += [c.jump for c in group.components]
            formulas += [term.weight for _, term in group.terms]
        return formulas

    def formulas(self) -> list[Expr]:
        """All that is evaluated after the start."""
        return [*self.rates(), *self.series.values(), *(s.event_function for s in self.switches)]
