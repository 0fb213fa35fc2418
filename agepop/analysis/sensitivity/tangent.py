"""The variational equations of a model for one parameter p, in the model's own language.

The tangent δu = ∂u/∂p of a variable is a variable. That of a density or a trait is a trait, which
may have either sign and never empties. Where F is a rate or an integrand, and F⁻ and F⁺ are its
values on the two sides of a step,

    δu' = δF                                   by the chain rule, between steps
    δF gains (F⁻ - F⁺) δs pulse(s)             for a step at the age s
    δ∫F gains F δA at the greatest age A
    δ delay(x, L) = delay(δx - x' δL, L)
    δu⁺ = δR + (R' - F⁺) δs                    at an instant s that takes u to R: the saltation

with δs = -δg / g' where s is a root of g. A moving jump among the founders is a `Front`. One in
what enters at age 0 would make a front at each such instant, and is refused with `NotVariational`.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

from agepop.analysis.sensitivity.dynamics import Dynamics, NotVariational, integral, is_operator
from agepop.analysis.sensitivity.edges import (
    INEQUALITIES,
    ORIGIN,
    STAIRS,
    Change,
    Coincidence,
    Edges,
    across,
    drop,
)
from agepop.analysis.sensitivity.fronts import Front
from agepop.expression import (
    AGE,
    ONE,
    TIME,
    ZERO,
    Expr,
    Uses,
    as_one_factor,
    evaluate,
    is_scalar,
    node,
    number,
    postorder,
    substitute,
    to_text,
)
from agepop.expression.algebra import separate_pulses
from agepop.expression.evaluate import Values
from agepop.model.equations import PopulationEquations, TraitEquations, VariableEquations
from agepop.model.parts import Event
from agepop.system.mesh.breakpoints import Breakpoints, depends_only_on
from agepop.system.moments import populations_in
from agepop.system.surfaces import event_function
from agepop.system.system import limit_of, start_of

_STEPS, _KINKS = (*INEQUALITIES, *STAIRS), ("min", "max", "abs")
_MOST_SURFACES = 8
_COARSE = number(129) - 128
"""1, as a difference, which tells the solver that a rate has more rounding than its terms show.

That of exp(log y) is |log y| times as much, and at an equilibrium a tangent may be nothing else.
"""
_TRAVELLING = "it moves a jump that travels with the cohorts"
PAST = "#past"


class Tangent:
    """`given` names the stocks that start from a state, and has `PAST` if that has any past."""

    def __init__(
        self,
        dynamics: Dynamics,
        parameter: str,
        outputs: Sequence[Expr],
        given: Collection[str],
        values: Values,
    ) -> None:
        self._dynamics, self._p = dynamics, node("parameter", value=parameter)
        self._given, self._values = given, values
        self._of, self._along = functools.cache(self._differential), functools.cache(self._speed)
        self._edges: dict[object, Edges] = {}
        self._relative = {y: values[start_of(y.value)] != 0 for y in dynamics.per_head}
        self._starts = {start_of(y.value): x for y, x in self._relative.items()}
        self._ties: dict[Expr, None] = {}
        self._last_ages: list[tuple[Expr, Expr]] = []
        self._outputs = [dynamics.written_out(output) for output in outputs]
        ages = [age for age in dynamics.max_ages.values() if age]
        self._moves_age = self._p in postorder(ages)
        integrals = {e for e in dynamics.parts if e.op == "integral" and self._moves_age}
        self._active = dynamics.downstream({self._p, *integrals})

        self.variables: dict[str, VariableEquations] = {}
        self.traits: dict[tuple[str, str], TraitEquations] = {}
        self.populations: dict[str, PopulationEquations] = {}
        self.events: dict[str, Event[Expr]] = {}
        """The model's own events and new ones, each setting tangents alone."""
        self.moving: set[str] = set()
        """The events whose times move, and that must not fire together with another."""
        self.has_fronts = self._moves_age
        """Whether it moves any age, lag or instant, so that an output may lie on a jump."""
        self._fronts = self._founders()
        for leaf in dynamics.stocks:
            self._add_stock(leaf)
        for total in (x for x in dynamics.loops if x in self._active):
            self._add_loop(total)
        self._add_switches()
        for name in dynamics.resets:
            self._add_event(name)
        self.outputs = [self._output(output) for output in self._outputs]
        """The tangent of each, or the reason that it has none."""

    def placed(self, values: Values) -> dict[str, float] | None:
        """The further parameters of the equations, or None if these values need other ones."""
        if any((values[start] != 0) != x for start, x in self._starts.items()):
            return None
        for step in self._ties:
            g = evaluate(event_function(step), values)
            if (g % 1 if step.op in STAIRS else g) == 0:
                raise Coincidence(
                    f"{to_text(step, limit=40)} has a step or a kink at this very value"
                )
        for integrand, age in self._last_ages:
            last = float(evaluate(age, values))
            if len(
                Breakpoints([integrand], AGE, values, last * (1 - 1e-10), last * (1 + 1e-10)).places
            ):
                raise Coincidence("the greatest age lies on a step")
        found: dict[str, float] = {}
        for edges in self._edges.values():
            if (places := edges.placed(values)) is None:
                return None
            found |= places
        return found

    def _name(self, leaf: Expr) -> str:
        own = leaf.value[1] if leaf.op == "trait" else f"{leaf.op} {leaf.value}"
        return f"∂ {own} / ∂ {self._p.value}"

    def _leaf(self, leaf: Expr) -> Expr:
        if leaf not in self._active:
            return ZERO
        if leaf in self._dynamics.loops:
            return node("recruits", value=self._name(leaf)) - self._offset(leaf)
        if (population := self._dynamics.stocks[leaf].population) is None:
            return node("variable", value=self._name(leaf)) * self._unit(leaf)
        return node("trait", value=(population, self._name(leaf)))

    def _offset(self, total: Expr) -> Expr:
        """An algebraic unknown is solved to relative accuracy, so it must not be exactly 0."""
        return 1e-3 * total / node("where", self._p, node("abs", self._p), ONE)

    def _unit(self, leaf: Expr) -> Expr:
        """A variable that is solved as log y has the tangent δy / y, which takes as long steps."""
        return leaf if self._relative.get(leaf) else ONE

    def _differential(self, expr: Expr) -> Expr:
        """δ of a formula, between its own steps."""
        self._ties |= {part: None for part in _constant_steps(expr) if self._p in postorder([part])}
        return self._dynamics.chain(expr, self._change)

    def _change(self, x: Expr) -> Expr:
        match x.op:
            case "parameter":
                return ONE if x is self._p else ZERO
            case "age" | "time" | "pulses":
                return ZERO
            case "pulse":
                return self._fixed_pulse(x.args[0])
            case "integral":
                return self._integral(x)
            case "older":
                return self._older(x.args[0])
            case "delay":
                return self._delay(*x.args)
            case "onset":
                raise NotVariational("a transition acts at a threshold")
            case "cohort":
                if node("density", value=x.value) in self._active:
                    raise NotVariational("a rate reads a cohort's size at birth")
                return ZERO
        return self._leaf(x)

    def _fixed_pulse(self, age: Expr) -> Expr:
        limits = {limit_of(name): x for name, x in self._dynamics.max_ages.items() if x}
        if self._of(limits.get(age, age)) is not ZERO:
            raise NotVariational("it moves the age at which a flow is read")
        return ZERO

    def _moving_steps(self, exprs: Iterable[Expr], *, scalar: bool) -> list[Expr]:
        """Those of the same age, or else those at any depth that are free of age."""
        steps = {e: g for expr in exprs for e, g in _varying_steps(expr, scalar).items()}
        found = [e for e, g in steps.items() if self._of(g) is not ZERO]
        self.has_fronts |= bool(found)
        return found

    def _unmoved(self, expr: Expr, *, scalar: bool) -> Expr:
        if self._moving_steps([expr], scalar=scalar):
            raise NotVariational(_TRAVELLING)
        return self._of(expr)

    def _found(
        self, steps: Sequence[Expr], axis: Expr, *, moving: bool = True, may_end: bool = False
    ) -> Edges:
        if (key := (*steps, moving, may_end)) not in self._edges:
            label, ages = f"{self._p.value} {len(self._edges)}", [*self._dynamics.max_ages.values()]
            self._edges[key] = Edges(label, steps, axis, ages, self._p if moving else None, may_end)
            self._edges[key].find(self._values)
        return self._edges[key]

    def _integral(self, expr: Expr) -> Expr:
        f = expr.args[0]
        total = integral(self._of(f) + self._at_edges(f) + self._outflow(f))
        if self._active.isdisjoint(e for e in postorder([f], opaque=is_scalar) if not is_scalar(e)):
            return total
        return sum((front.gain(expr) for front in self._fronts), total)

    def _founders(self) -> list[Front]:
        """The jumps in the initial densities and traits that move."""
        stocks = [s for s in self._dynamics.stocks.values() if s.population]
        initials = [s.initial for s in stocks if s.name not in self._given]
        if not (steps := self._moving_steps(initials, scalar=False)):
            return []
        if self._dynamics.resets or len(initials) < len(stocks):
            raise NotVariational(_TRAVELLING)
        edges, fronts = self._found(steps, AGE, may_end=True), []
        for change, places in edges.places.items():
            edges.obstacles[change] += [e for x in initials for e in _own_age(drop(x, change))]
            speed = edges.speed(change[0][0])
            fronts += [Front(self._dynamics, change, x, speed, self.variables) for x in places]
        return fronts

    def _at_edges(self, expr: Expr) -> Expr:
        """A pulse wherever a step in a rate or an integrand moves."""
        if not (steps := self._moving_steps([expr], scalar=False)):
            return ZERO
        if not all(depends_only_on(step, AGE) for step in steps):
            raise NotVariational("it moves a threshold that lies at no fixed age")
        edges, total = self._found(steps, AGE), ZERO
        parts = [*self._dynamics.parts, *postorder([expr])]
        limits = {node("pulse", limit_of(name)) for name in self._dynamics.max_ages}
        pulses = [e for e in parts if e.op in ("pulse", "pulses") and e not in limits]
        for change, places in edges.places.items():
            gap = drop(separate_pulses(expr)[0], change)
            edges.obstacles[change] += [*_own_age(gap), *pulses]
            total += as_one_factor(edges.speed(change[0][0])) * gap * _pulses(places)
        return total

    def _outflow(self, integrand: Expr) -> Expr:
        """What an integral gains as the greatest age moves."""
        if not self._moves_age:
            return ZERO
        name, age = self._dynamics.last_age(integrand)
        if age is None or (shift := self._of(age)) is ZERO:
            return ZERO
        self._last_ages += [(part, age) for part in _own_age(integrand)]
        return shift * separate_pulses(integrand)[0] * node("pulse", limit_of(name))

    def _older(self, integrand: Expr) -> Expr:
        change = self._of(integrand)
        if self._moves_age or self._fronts or self._moving_steps([integrand], scalar=False):
            raise NotVariational("it moves a step inside older(...)")
        if change is not ZERO and not populations_in([change]):
            raise NotVariational("it changes a term of older(...) that reads no population")
        return ZERO if change is ZERO else node("older", change)

    def _delay(self, argument: Expr, lag: Expr) -> Expr:
        change, shift = self._unmoved(argument, scalar=True), self._of(lag)
        total = ZERO if change is ZERO else node("delay", change, lag)
        if PAST in self._given:
            total *= _after(lag)
        if shift is ZERO:
            return total
        if self._dynamics.resets:
            raise NotVariational(_TRAVELLING)
        self._ties[node("abs", lag)], self.has_fronts = None, True
        return total - shift * self._along(node("delay", argument, lag))

    def _speed(self, expr: Expr) -> Expr:
        """d/dt of a formula that cannot jump. For one by age, that is along a life."""
        for e in postorder([expr], opaque=is_operator):
            steps = e.op in _STEPS and e.uses & ~Uses.PARAMETERS and not depends_only_on(e, AGE)
            if steps or e.op == "table":
                raise NotVariational("it needs the rate of change of a step or a table")
        return self._dynamics.chain(expr, self._rate_of)

    def _rate_of(self, x: Expr) -> Expr:
        if x.op in ("parameter", "age", "time"):
            return ZERO if x.op == "parameter" else ONE
        if x.op == "integral":
            return self._by_parts(x.args[0])
        if x.op == "delay" and PAST not in self._given:
            speed, lag = self._along(x.args[0]), x.args[1]
            return ZERO if speed is ZERO else node("delay", speed, lag) * _after(lag)
        if x not in self._dynamics.stocks or self._dynamics.rate(x).uses & Uses.PULSE:
            raise NotVariational(f"it needs the rate of change of {to_text(x, limit=40)}")
        return self._dynamics.rate(x)

    def _by_parts(self, integrand: Expr) -> Expr:
        """d/dt ∫F = ∫(F_t + F_a) + F(0) - F(A) + Σ (F⁺ - F⁻), which needs no slope in age."""
        name, age = self._dynamics.last_age(integrand)
        total = self._along(integrand) + integrand * node("pulse", ZERO)
        if age is not None:
            total -= integrand * node("pulse", limit_of(name))
        parts = postorder([integrand], opaque=is_scalar)
        if steps := [e for e in parts if e.op in _STEPS and not is_scalar(e)]:
            for change, places in self._found(steps, AGE, moving=False).places.items():
                total -= drop(integrand, change) * _pulses(places)
        return integral(total)

    def _add_stock(self, leaf: Expr) -> None:
        stock, ages = self._dynamics.stocks[leaf], self._dynamics.max_ages
        rate, tangent = self._dynamics.rate(leaf), self._leaf(leaf)
        if stock.population and self._moves_age:
            read = {ages[name] for name in populations_in([rate, leaf])}
            if len(read) > 1 and self._p in postorder(filter(None, read)):
                raise NotVariational("populations with different greatest ages read each other")
        if tangent is ZERO:
            return
        initial = ZERO if stock.name in self._given else self._of(stock.initial)
        if stock.population is None:
            coarse = ONE if self._unit(leaf) is ONE else _COARSE
            if coarse is not ONE:
                rate, initial = self._dynamics.per_head[leaf], initial / stock.initial
            self.variables[self._name(leaf)] = VariableEquations(
                self._of(rate) * coarse, initial, None
            )
            return
        self._unmoved(separate_pulses(rate)[1], scalar=True)
        gain = self._of(stock.source) - self._of(stock.loss) * leaf + self._at_edges(rate)
        rate = _whole(gain) - _whole(stock.loss) * tangent
        at_birth = self._unmoved(stock.at_birth, scalar=True)
        self.traits[tangent.value] = TraitEquations(rate, at_birth, initial)

    def _add_loop(self, total: Expr) -> None:
        """Only a total may depend on itself, so the tangent is the recruitment of an idle group."""
        formula, age = self._dynamics.loops[total], self._dynamics.max_ages[total.value]
        recruitment = self._unmoved(formula, scalar=True) + self._offset(total)
        self.populations[self._name(total)] = PopulationEquations(
            ZERO, ZERO, ZERO, ZERO, ZERO, recruitment, ZERO, age
        )

    def _add_switches(self) -> None:
        """An event for each instant at which a rate has a step that moves."""
        steps = self._moving_steps(map(self._dynamics.rate, self._dynamics.stocks), scalar=True)
        if dated := [step for step in steps if depends_only_on(step, TIME)]:
            edges = self._found(dated, TIME, may_end=True)
            for k, (change, dates) in enumerate(edges.places.items()):
                event = Event(at=tuple(dates))
                gaps = self._saltation(f"#date {self._p.value} {k}", event, change, edges.speed)
                edges.obstacles[change] += gaps
        surfaces: dict[frozenset[Expr], list[Expr]] = {}
        for step in (step for step in steps if step not in dated):
            surfaces.setdefault(frozenset(step.args), []).append(step)
            if step.op in STAIRS or len(surfaces) > _MOST_SURFACES:
                raise NotVariational("it moves the times of many steps in the state")
        for own in surfaces.values():
            x, y = own[0].args
            above = {e: float((e.op in ("gt", "ge")) == (e.args[0] is x)) for e in own}
            for op, side in (("gt", 1.0), ("lt", 0.0)):
                change = tuple((e, abs(up - side), 1 - abs(up - side)) for e, up in above.items())
                name = f"#switch {op} {id(x)} {id(y)}"
                self._saltation(name, Event(when=node(op, x, y)), change, self._shift)
                self.moving.add(name)

    def _shift(self, step: Expr) -> Expr:
        g = event_function(step)
        return -self._of(g) / self._along(g)

    def _saltation(
        self, name: str, event: Event[Expr], change: Change, shift: Callable[[Expr], Expr]
    ) -> list[Expr]:
        gaps = {
            x: drop(separate_pulses(self._dynamics.rate(x))[0], change)
            for x in self._dynamics.stocks
        }
        gaps = {x: gap for x, gap in gaps.items() if gap is not ZERO}
        if gaps:
            later = across(shift(change[0][0]), change)[0]  # by the speed just before
            self._set(name, event, {x: self._leaf(x) + gap * later for x, gap in gaps.items()})
        return list(gaps.values())

    def _set(self, name: str, event: Event[Expr], tangents: dict[Expr, Expr]) -> None:
        values = {}
        for x in filter(self._active.__contains__, tangents):
            key = self._name(x) if is_scalar(x) else ".".join(self._leaf(x).value)
            values[key] = tangents[x] / self._unit(x)
        self.events[name] = replace(event, set=values)

    def _add_event(self, name: str) -> None:
        dynamics, after = self._dynamics, self._dynamics.resets[name]
        event = dynamics.equations.events[name]
        arrivals = [(x, x) for x in event.add] + [(move.from_, move.to) for move in event.move]
        for origin, to in (pair for pair in arrivals if pair[1] in dynamics.max_ages):
            if not dynamics.max_ages[to] or dynamics.max_ages[origin] is not dynamics.max_ages[to]:
                raise NotVariational(f"events.{name} brings individuals to ages that were empty")
        tangents = {x: self._unmoved(value, scalar=False) for x, value in after.items()}
        if (shift := self._event_shift(event)) is not ZERO:
            if dynamics.max_ages or any(e.op == "delay" for e in dynamics.parts):
                raise NotVariational(_TRAVELLING)
            self.moving.add(name)
            self.has_fronts = True
            for x in dynamics.stocks:
                rate = substitute(dynamics.rate(x), after)
                if x in after or rate is not dynamics.rate(x):
                    gap = self._along(after.get(x, x)) - rate
                    tangents[x] = tangents.get(x, self._leaf(x)) + gap * shift
        self._set(name, event, tangents)

    def _event_shift(self, event: Event[Expr]) -> Expr:
        """The derivative of the time at which it fires."""
        if event.when is not None:
            when = self._dynamics.written_out(event.when)
            moves = bool(self._moving_steps([when], scalar=True))
            if moves and when.op not in INEQUALITIES:
                raise NotVariational("it moves an event that has several conditions")
            shift = self._shift(when) if moves else ZERO
        else:
            shifts = {self._of(date) for date in event.at}
            stretch = ZERO if event.every is None else self._of(event.every)
            if len(shifts) > 1 or (stretch is not ZERO and len(event.at) > 1):
                raise NotVariational("it moves the dates of an event by different amounts")
            shift = shifts.pop() + stretch * (TIME - event.at[0]) / (event.every or ONE)
        if event.until is not None and (shift + self._of(event.until)) is not ZERO:
            raise NotVariational("it may move an event past its until")
        return shift

    def _output(self, output: Expr) -> Expr | str:
        try:
            self._moving_steps([output], scalar=True)
            return self._of(output)
        except Coincidence:
            raise
        except NotVariational as reason:
            return str(reason)


@functools.lru_cache(maxsize=256)
def _varying_steps(expr: Expr, scalar: bool) -> dict[Expr, Expr]:
    """With their event functions."""
    parts = postorder([expr], opaque=None if scalar else is_scalar)
    steps = (e for e in parts if e.op in _STEPS and is_scalar(e) == scalar)
    return {e: event_function(e) for e in steps if e.uses & ~Uses.PARAMETERS}


@functools.lru_cache(maxsize=256)
def _constant_steps(expr: Expr) -> list[Expr]:
    """The steps and kinks in the parameters alone."""
    parts = postorder([expr], opaque=is_operator)
    return [e for e in parts if e.op in (*_STEPS, *_KINKS) and e.uses == Uses.PARAMETERS]


def _whole(expr: Expr) -> Expr:
    """So that the solver finds the tangent's own loss however many terms the rest has."""
    return expr if expr is ZERO else as_one_factor(expr)


def _after(lag: Expr) -> Expr:
    return node("ge", TIME, ORIGIN + lag)


def _pulses(places: Iterable[Expr]) -> Expr:
    return sum((node("pulse", place) for place in places), ZERO)


def _own_age(expr: Expr) -> list[Expr]:
    """The parts that may jump at some age, but for those inside its integrals. Kinks do no harm."""
    parts = postorder([expr], opaque=is_scalar)
    return [
        e
        for e in parts
        if (e.op in _STEPS and depends_only_on(e, AGE))
        or (e.op in ("table", "pulse", "pulses") and not is_scalar(e))
    ]
