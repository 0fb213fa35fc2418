"""A constant environment: the scalars of a system, held at their values in its starting state."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from agepop.analysis.stationary.adaptivity import TRACE, resolved
from agepop.analysis.stationary.equations import AgeEquations, within_life
from agepop.analysis.stationary.linearisation import moments_jacobian
from agepop.analysis.stationary.profile import AgeProblem, Profile
from agepop.errors import ModelError
from agepop.expression import (
    AGE,
    COMPARISONS,
    LOGIC,
    ONE,
    ZERO,
    Expr,
    Uses,
    evaluate,
    is_scalar,
    node,
    number,
    postorder,
    rewrite,
    substitute,
)
from agepop.expression.algebra import Sign, factor_out, fold
from agepop.expression.derivative import derivative
from agepop.expression.evaluate import Formulas
from agepop.model import Model
from agepop.model.equations import Equations, once_for_each, parameter_values
from agepop.model.model import starting_values
from agepop.numerics.legendre import Mesh
from agepop.numerics.roots import NotConverged
from agepop.system.lower import lower_unfactored
from agepop.system.mesh.ages import AgeMesher
from agepop.system.mesh.axis import AgeAxis
from agepop.system.mesh.breakpoints import distinct
from agepop.system.mesh.tails import extent
from agepop.system.moments import populations_in
from agepop.system.surfaces import STEPS, moves
from agepop.system.system import Component, Moment, PopulationGroup, Term, limit_of, unknown
from agepop.tables.values import Piecewise
from agepop.types import Floats

TOLERANCE = 1e-12
_NUMBERS = ("density", "cohort", "variable")
_LIFE = "a life"
"""The name of the one population in an `age_problem`."""
_MOVABLE = unknown("movable")
"""It is 0. A step in age that reads it is located as a threshold, and so has derivatives."""
_ON_LEVEL = 1e-11
"""A held trait that is this near to a level, as a share of it, rests on the level."""
_EARLY = 1e-9
"""By this share of a level, a held trait sets off a transition before it reaches the level."""
_JUST_BEFORE = 1 - 1e-12
_PROBE = 1e-6
"""A change in a scalar that shows whether an integral of 0 grows in proportion to it."""
_RISING = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Passage(NamedTuple):
    """A transition from one state to another, with its formulas lowered."""

    source: Expr
    """The density or the variable that it takes from."""
    to: str
    rate: Expr
    flow: Expr
    keeps_age: bool


class Scalars:
    """The scalars of a system that are defined by formulas, and what each of them reads."""

    def __init__(self, equations: Equations) -> None:
        system = self.system = lower_unfactored(equations)
        self.axes = [AgeAxis(group) for group in system.groups]
        self.components = {c.value: c for group in system.groups for c in group.components}
        self.rates = {variable.name: variable.rate for variable in system.variables}
        self.lags = {delay.value: delay.lag for delay in system.delays}
        self.algebraic = {u.value: u for u in system.algebraic}
        self.labels = {m.value: m.label for m in system.moments}
        self.labels |= {u.value: u.label for u in system.algebraic}
        self.labels |= {delay.value: f"the delayed {delay.label}" for delay in system.delays}
        self.formulas = {m.value: list(map(_integrand, m.terms)) for m in system.moments}
        """What a moment or an `older` integrates, or what a delayed or algebraic value is."""
        self.olders = {leaf: c for leaf, c in self.components.items() if c.kind == "older"}
        self.formulas |= {leaf: [-c.source] for leaf, c in self.olders.items()}
        self.formulas |= {delay.value: [delay.argument] for delay in system.delays}
        self.formulas |= {u.value: [u.formula] for u in system.algebraic}
        self.passages: list[Passage] = []
        for name, t in equations.transitions.items():
            if t.to and (flow := system.series[f"{name}.flow"]) is not ZERO:
                if giver := system.populations.get(t.from_):
                    source, rate = giver.density, -giver.channels[f"transitions.{name}"].per_head
                else:
                    rate = factor_out(flow, source := node("variable", value=t.from_)) or ZERO
                keeps_age = t.keeps_age and t.to in system.populations
                self.passages.append(Passage(source, t.to, rate, flow, keeps_age))

    def passing(self, states: Collection[str], to: str) -> list[Passage]:
        """The transitions from some states to one."""
        return [p for p in self.passages if p.source.value in states and p.to == to]

    def traits(self, *populations: str) -> list[Component]:
        own = (c for c in self.components.values() if c.population in populations)
        return [component for component in own if component.kind == "trait"]

    def behind(self, expr: Expr) -> list[Expr]:
        """The parts of a formula, and those of the formulas of all the scalars that it reads."""
        seen = dict.fromkeys(waiting := postorder([expr]))
        while waiting:
            parts = postorder(f for leaf in waiting for f in self.formulas.get(leaf, ()))
            seen |= dict.fromkeys(waiting := [part for part in parts if part not in seen])
        return list(seen)

    def reads(self, expr: Expr, *states: str) -> bool:
        """Whether a formula depends on some populations' numbers or variables, now or earlier."""
        return any(e.value in states for e in self.behind(expr) if e.op in _NUMBERS)

    def gain(self, state: str) -> Expr:
        """A population's density at age 0, or a variable's rate."""
        return self.rates[state] if state in self.rates else self.system.populations[state].boundary

    def read_by(self, state: str) -> set[str]:
        """The populations and variables on which the gains of one of them depend."""
        own = self.system.populations.get(state)
        inflows = (channel.flow for channel in own.of_kind("transfers").values()) if own else ()
        gains = sum(inflows, self.gain(state))
        read = {e.value for e in self.behind(gains) if e.op in _NUMBERS}
        return read & {*self.rates, *self.system.populations}


scalars_of = once_for_each(Scalars)


@dataclass(eq=False)
class Environment:
    """The state `start`, as if it had always been so.

    Holding a formula leaves one in age and the parameters. An integral becomes its first-order
    Taylor polynomial in the `inputs` θ, so that derivatives by them stay exact.
    """

    scalars: Scalars
    start: Mapping[str, Expr]
    """As `starting_values` gives it."""
    values: Mapping[Expr, float]
    """Of the parameters, the greatest ages and the inputs."""
    equilibrium: Mapping[str, float]
    """The series, if the state is an equilibrium. They tell which root an algebraic value is."""
    absent: tuple[str, ...] = ()
    """The populations and variables that are taken to be 0."""
    inputs: tuple[Expr, ...] = ()
    _held: dict[Expr, Expr] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, model: Model, equilibrium: Mapping[str, float] | None = None) -> Environment:
        scalars, values = scalars_of(model.equations), parameter_values(model.parameters)
        values[_MOVABLE] = 0.0
        for axis in scalars.axes:
            values |= axis.limits(values)
        return cls(scalars, starting_values(model), values, equilibrium or {})

    def without(self, *states: str) -> Environment:
        """The same, with these absent too."""
        more = [x for x in states if x not in self.absent]
        return replace(self, absent=(*self.absent, *more)) if more else self

    def hold(self, expr: Expr, life: Collection[str] = ()) -> Expr:
        """The formula with the state written in, but for the traits of the states of a `life`."""
        held: dict[Expr, Expr] = {}
        keep = [trait.value for trait in self.scalars.traits(*life)]
        for part in postorder([expr]):
            if part.op == "variable" and part is not _MOVABLE:
                held[part] = self._held_value(part)
            elif part in self.scalars.components and part not in keep:
                held[part] = self._by_age(self.scalars.components[part])
                if expr.uses & Uses.PULSE:  # a pulse counts those who arrive at its age
                    held[part] = substitute(held[part], {AGE: AGE * _JUST_BEFORE})
            elif part.op in COMPARISONS and is_scalar(part) and self.absent:
                held[part] = substitute(part, held | self._traces(part))
            elif part.op in STEPS and not is_scalar(part) and part.args[0].op != "density":
                held[part] = self._step(part, held)
            elif part.op == "onset":
                test = self._condition(part.args[0], held)
                held[part] = test * node("pulse", ZERO) if is_scalar(test) else node("onset", test)
        return substitute(expr, held)

    def value(self, expr: Expr) -> float:
        return float(evaluate(self.hold(expr), self.values))

    def sign(self, expr: Expr) -> Sign:
        """The signs that a formula may take, if all but the parameters are 0 or more."""
        return fold(expr, self.values.get, otherwise=Sign.NONNEGATIVE).sign

    def limit(self, expr: Expr) -> Expr:
        """A scalar, held. Where that gives 0 / 0 or 0 * ∞, its limit as the absent tend to 0.

        The limit is approached from two directions, and is NaN unless they agree.
        """
        if not math.isnan(self.value(held := self.hold(expr))):
            return held
        zeros = self._traces(expr)
        near, nearer = (
            self.hold(
                substitute(expr, {leaf: number(trace * base**k) for k, leaf in enumerate(zeros)})
            )
            for trace, base in ((1e-30, 2), (1e-60, 3))
        )
        vanished = self.hold(fold(expr, dict.fromkeys(zeros, 0.0).get).expr)
        x, y, z = map(self.value, (near, nearer, vanished))
        if abs(y - z) <= abs(x - z) / 10:
            return vanished
        return nearer if abs(y - x) <= 1e-12 * abs(y) else held

    def total(self, expr: Expr) -> Expr:
        """A scalar held, or the integral of a formula by age."""
        return self.hold(expr) if is_scalar(expr) else self.integral([expr])

    def gradient(self, expr: Expr) -> Floats:
        """The derivatives of a scalar by the inputs."""
        formula = Formulas([self.hold(expr)], environment=self.inputs)
        return formula.by_environment(self.values).ravel()

    def slope(self, integrand: Expr, leaf: Expr) -> Expr:
        """The derivative of an integral by a scalar, with the term from any step that it moves."""
        steps = (e for e in postorder([integrand]) if e.op in STEPS and not is_scalar(e))
        if leaf not in postorder(steps):
            return self.total(derivative(integrand, leaf))
        if self.inputs:
            raise ModelError("the motion of a step has no exact second derivative.")
        shift = node("parameter", value="agepop.shift")
        shifted = replace(self, values={**self.values, shift: 0.0}, inputs=(shift,))
        whole = shifted.integral([substitute(integrand, {leaf: leaf + shift})])
        if not (slope := shifted.gradient(whole)[0]):
            moved = (substitute(integrand, {leaf: leaf + h}) for h in (0.0, _PROBE, 2 * _PROBE))
            base, near, far = (self.value(self.integral([f])) for f in moved)
            if not base and 0 < abs(far) < 3 * abs(near):
                raise ModelError(
                    f"{self.scalars.labels.get(leaf, leaf.value)} moves a step that opens a span "
                    "of ages from none, so there is a slope from one side only. Round it off."
                )
        return number(slope)

    def integral(self, integrands: Iterable[Expr]) -> Expr:
        """The sum of the integrals, over the ages of the populations that they read."""
        if isinstance(profile := self.sampled(integrands), float):
            return number(profile)
        slopes = moments_jacobian(profile)[0] if self.inputs else ()
        return self._taylor(number(profile.moments[0]), slopes)

    def sampled(self, integrands: Iterable[Expr], breaks: Iterable[float] = ()) -> Profile | float:
        """The integrands' sum on a mesh that resolves it, unless its integral is 0 or infinite."""
        absent = [node("density", value=name) for name in self.absent]
        stated = [f for f in integrands if not any(factor_out(f, n) for n in absent)]
        if not (held := list(map(self.hold, stated))):
            return 0.0
        names = populations_in(stated) or self.scalars.system.populations
        if (end := max(self.values[limit_of(name)] for name in names)) == math.inf:
            shape = rewrite(substitute(sum(held, ZERO), {_MOVABLE: ZERO}), _spread_pulse)
            shapes = [shape, *(derivative(shape, leaf) for leaf in self.inputs)]
            if (end := extent(shapes, self.values, 1e-16)) in (0, math.inf):
                return end
            if _MOVABLE in postorder(held):  # a step that ends the integrand needs room to move
                end *= 2
        problem = self.age_problem([held], end)
        edges = [*problem.domain.first_edges(), *end * 0.25 ** np.arange(8), *breaks]
        parts = postorder(held)
        if any(e.op == "onset" for e in parts):  # its condition reads each table just before an age
            edges += [x / _JUST_BEFORE for e in parts if e.op == "table" for x in e.value.age_edges]
        try:
            return resolved(problem, distinct(np.minimum(edges, end)), TOLERANCE)
        except NotConverged:
            raise ModelError(
                "an integral over the initial densities does not converge. Check them."
            ) from None

    def age_problem(
        self,
        integrands: Sequence[Sequence[Expr]],
        end: float,
        traits: Sequence[Component] = (),
        loss: Expr = ZERO,
    ) -> AgeProblem:
        """The ODE of some traits, with a moment for each row of integrands. All are held already.

        The first mesh is told of the `loss`, as it need not close in on a pole that ends life.
        """
        terms = []
        for k, row in enumerate(integrands):
            own = [Term(f, ONE, frozenset(), (), bool(f.uses & Uses.PULSE)) for f in row]
            moment = Moment(unknown(f"integral {k}"), tuple(own), "")
            terms += [(moment, term) for term in own]
        carried = tuple(replace(trait, population=_LIFE) for trait in traits)
        max_age = number(end) if end < math.inf else None
        group = PopulationGroup({_LIFE: max_age}, carried, tuple(terms), ())
        survivors = Component("density", _LIFE, node("density", value=_LIFE), loss, ZERO, ONE, ZERO)
        mesher = AgeMesher(replace(group, components=(*carried, survivors)))
        domain = mesher.stationary(self.values, TOLERANCE)
        return AgeProblem(AgeEquations(group, self.inputs), domain, self.values)

    def _step(self, step: Expr, held: Mapping[Expr, Expr], early: int = 0) -> Expr:
        """A step by age, held. With `early`, a test holds on its level, or if that is -1 fails."""
        args = [substitute(arg, held) for arg in step.args]
        if step.op in _RISING and any(e.op == "trait" and e in held for e in postorder([step])):
            k = 0 if is_scalar(args[0]) else 1  # the level
            margin = early * _EARLY or (_ON_LEVEL if step.op in ("ge", "le") else -_ON_LEVEL)
            margin *= _RISING[step.op] * (-1) ** k
            args[k] = fold(args[k] + margin * node("abs", args[k]), lambda _: None).expr
        found = node(step.op, *args)
        if moves(found) or set(self.inputs).isdisjoint(postorder([found])):
            return found
        return node(step.op, args[0] + _MOVABLE, *args[1:])

    def _condition(self, test: Expr, held: Mapping[Expr, Expr], early: int = 1) -> Expr:
        """It turns true just before the jump that it has left in the held densities and traits."""
        if test.op not in LOGIC:
            return self._step(test, held, early)
        early *= -1 if test.op == "not" else 1
        return node(test.op, *(self._condition(x, held, early) for x in test.args))

    def _by_age(self, component: Component) -> Expr:
        if component.kind == "older":
            return self._held_value(component.value)
        if component.kind != "trait" and component.population in self.absent:
            return ZERO
        if component.name not in self.start:
            raise _not_stated(component.name)
        formula = self.start[component.name]
        if component.kind == "density":
            return within_life(formula, component.population)
        return formula

    def _over_older(self, integrands: Sequence[Expr]) -> Expr:
        """The integral from each age up, as a table. So is its slope by each input."""
        if isinstance(profile := self.sampled(integrands), float):
            return number(profile)
        if _MOVABLE in postorder(map(self.hold, integrands)):
            raise ModelError("older(...) has no exact derivative by the place of a step in it.")
        mesh = profile.mesh
        slopes = profile.equations.integrands.by_environment(profile.leaves, mesh.nodes.shape)
        tables = (_integral_from(mesh, slope) for slope in np.moveaxis(slopes[..., 0, :], -1, 0))
        return self._taylor(_integral_from(mesh, profile.integrands[..., 0]), tables)

    def _traces(self, test: Expr) -> dict[Expr, Expr]:
        """A test such as `births > 0` goes as it does for a trace of the absent."""
        zeros = (e for e in postorder([test]) if e.op == "variable" and not self.value(e))
        return {leaf: number(TRACE) for leaf in zeros if self.scalars.reads(leaf, *self.absent)}

    def _held_value(self, leaf: Expr) -> Expr:
        """A scalar or an `older`, held. Each is worked out once."""
        if leaf not in self._held:
            formulas = self.scalars.formulas.get(leaf)
            if formulas is None:
                self._held[leaf] = ZERO if leaf.value in self.absent else self.start[leaf.value]
            elif leaf in self.scalars.lags:
                self._held[leaf] = self.hold(formulas[0])
            elif leaf in self.scalars.algebraic:
                self._solve_algebraic(leaf)
            elif leaf in self.scalars.olders:
                self._held[leaf] = self._over_older(formulas)
            else:
                self._held[leaf] = self.integral(formulas)
        return self._held[leaf]

    def _solve_algebraic(self, leaf: Expr) -> None:
        """Solve g(u, θ) = formula - u = 0 by Newton's method. Then du/dθ = -g_u⁻¹ g_θ."""
        algebraic = self.scalars.algebraic
        totals = [algebraic[e] for e in self.scalars.behind(leaf) if e in algebraic]
        state = [node("parameter", value=total.label) for total in totals]
        own = np.array([total.label.partition(".")[0] in self.absent for total in totals])
        u = np.where(own, 0.0, [self.equilibrium.get(total.label, 0.0) for total in totals])
        for _ in range(20):
            values = {**self.values, **dict(zip(state, u.tolist(), strict=True))}
            trial = replace(self, values=values, inputs=(*self.inputs, *state))
            trial._held.update(zip((total.value for total in totals), state, strict=True))
            residuals = [trial.hold(total.formula - total.value) for total in totals]
            g = Formulas(residuals, state=state, environment=self.inputs)
            jacobian = g.by_state(values)
            if not (self.equilibrium or own.all()) and (jacobian != -np.eye(len(u))).any():
                raise _not_stated(f"{algebraic[leaf].label}, which depends on itself,")
            if not abs(np.linalg.det(jacobian)) > 0:
                break
            right = np.column_stack([g(values), g.by_environment(values)])
            steps = np.linalg.solve(-jacobian, right)
            u += steps[:, 0]
            if (np.abs(steps[:, 0]) <= 1e-10 * np.abs(u)).all():
                for total, value, slopes in zip(totals, u, steps[:, 1:], strict=True):
                    self._held[total.value] = self._taylor(number(value), slopes)
                return
        raise ModelError("births that depend on themselves have no value near this equilibrium.")

    def _taylor(self, value: Expr, slopes: Iterable[Expr | float]) -> Expr:
        offsets = (leaf - self.values[leaf] for leaf in self.inputs)
        return sum((x * slope for x, slope in zip(offsets, slopes, strict=True)), value)


def _integrand(term: Term) -> Expr:
    if term.carrier is not ONE:
        return term.weight * term.carrier
    weight = term.weight if term.gate is None else term.weight * node("gt", term.gate, ZERO)
    return functools.reduce(within_life, term.owners, weight)


def _integral_from(mesh: Mesh, values: Floats) -> Expr:
    """The integral from age a on, of the function that has these values at the nodes."""
    if not values.any():
        return ZERO
    finer = Mesh(mesh.edges, mesh.order + 1)
    powers = finer.interpolant(mesh.interpolant(values).integral_from(finer.nodes)).to_powers()
    return node("table", AGE, ZERO, value=Piecewise(mesh.edges, np.empty(0), powers[None]))


def _spread_pulse(part: Expr) -> Expr:
    """In place of a pulse, 1 over ages that include its own."""
    if part.op == "pulse":
        return node("lt", AGE, 2 * part.args[0] + 1)
    return ONE if part.op in ("pulses", "onset") else part


def _not_stated(what: str) -> ModelError:
    return ModelError(
        f"the rates read {what} and its initial value is not stated. Ask for the demography at "
        "an equilibrium, with at= or --at."
    )
