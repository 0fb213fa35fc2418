"""A model's equations in the one form that is differentiated, with its totals written out."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from agepop.expression import AGE, TOTALS, ZERO, Expr, is_scalar, node, postorder, rewrite
from agepop.expression.algebra import collect, factor_out, fold, separate_pulses
from agepop.expression.derivative import derivative
from agepop.expression.tree import simplified
from agepop.model.equations import Equations, once_for_each
from agepop.model.parts import Event
from agepop.system.channels import balances
from agepop.system.lower import lower
from agepop.system.moments import populations_in
from agepop.system.system import limit_of

_OPERATORS = ("integral", "older", "delay", "pulse", "pulses", "onset")


class NotVariational(Exception):
    """The variational equations cannot give a derivative. The message says why, as a clause."""


class Stock(NamedTuple):
    """A variable, a density or a trait u, with u' = source - loss u. Pulses are its jumps."""

    name: str
    population: str | None
    source: Expr
    loss: Expr
    at_birth: Expr
    initial: Expr


class Dynamics:
    """All formulas here read stocks, integrals and delays, and no total but those of `loops`."""

    def __init__(self, equations: Equations) -> None:
        self.equations = replace(equations)  # a copy, as this lives for as long as the original
        self._balances = balances(equations)
        self.max_ages = {name: p.max_age for name, p in equations.populations.items()}
        labels = (z.label.rpartition(".") for z in lower(equations).algebraic)
        self.loops = {node(kind, value=name): ZERO for name, _, kind in labels}
        """The totals that depend on themselves, with their formulas."""
        self.stated: dict[Expr, Expr] = {}
        """Each delay as the model states it, by which a state knows its past."""
        self.written_out = functools.cache(self._written_out)
        self.partials = functools.cache(_partials)
        self.loops = {total: self.written_out(self._total(total)) for total in self.loops}
        self.stocks = dict(self._stocks())
        rates = {x: self.stocks[x].source for x in self.stocks if is_scalar(x)}
        per_head = {y: factor_out(rate, y) for y, rate in rates.items() if not equations.events}
        self.per_head = {y: rate for y, rate in per_head.items() if rate is not None}
        """For the variables in Kolmogorov form, y' = y F, that no event can move: F."""
        self.resets = {name: self._reset(event) for name, event in equations.events.items()}
        """By event: the value just after it of each stock that it changes."""
        formulas = [f for s in self.stocks.values() for f in (s.source, s.loss, s.at_birth)]
        self.parts = postorder([*formulas, *self.loops.values()])
        """Every part of the formulas that drive the model."""

    def rate(self, leaf: Expr) -> Expr:
        return self.stocks[leaf].source - self.stocks[leaf].loss * leaf

    def chain(self, expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
        """Σ ∂expr/∂x change(x), over the leaves, integrals, delays and pulses x that it reads."""
        changes = ((slope, change(x)) for x, slope in self.partials(expr).items())
        return sum((slope() * dx for slope, dx in changes if dx is not ZERO), ZERO)

    def downstream(self, sources: set[Expr]) -> set[Expr]:
        """The stocks and the loops on which these parts of formulas have any effect."""
        found: set[Expr] = set()
        while new := {x for x, read in self._reads.items() if x not in found and read & sources}:
            found, sources = found | new, new
        return found

    def last_age(self, integrand: Expr) -> tuple[str, Expr | None]:
        """A population at whose greatest age an integrand ends, and that age."""
        names = sorted(populations_in([integrand]) or self.max_ages)
        if len({self.max_ages[name] for name in names}) > 1 or not (
            len(set(self.max_ages.values())) == 1 or _counts_heads(integrand)
        ):
            raise NotVariational("an integral spans populations with different greatest ages")
        return names[0], self.max_ages[names[0]]

    @functools.cached_property
    def _reads(self) -> dict[Expr, set[Expr]]:
        formulas = {x: [s.source, s.loss, s.at_birth, s.initial] for x, s in self.stocks.items()}
        formulas |= {total: [formula] for total, formula in self.loops.items()}
        for name, event in self.equations.events.items():
            timing = [self.written_out(x) for x in (*event.at, event.every, event.when) if x]
            for x, after in self.resets[name].items():
                formulas[x] += [after, *timing]
        return {x: set(postorder(own)) for x, own in formulas.items()}

    def _written_out(self, expr: Expr) -> Expr:
        def rule(part: Expr) -> Expr:
            if part.op in TOTALS and part not in self.loops:
                return self.written_out(self._total(part))
            return part

        delays = {e: self._delay(e) for e in postorder([expr], opaque=_is_delay) if _is_delay(e)}
        return rewrite(expr, lambda part: delays.get(part) or rule(part), opaque=_is_delay)

    def _delay(self, stated: Expr) -> Expr:
        written = node("delay", *map(self.written_out, stated.args), value=stated.value)
        self.stated[written] = stated
        return written

    def _total(self, total: Expr) -> Expr:
        """As `agepop.system.channels` defines it, for as long as every quota is met."""
        p = self._balances[total.value]
        if total.op == "recruits":
            return p.recruitment
        counted = p.density if total.op == "total" else ZERO
        for channel in p.of_kind(total.op).values():
            counted += channel.per_head * p.density + channel.flow * self._within_life(p.name)
        parts = [counted, *self._aged_out(p.name)] if total.op == "deaths" else [counted]
        return sum(map(integral, parts), ZERO)

    def _within_life(self, name: str) -> Expr | float:
        age = self.max_ages[name]
        return 1 if age is None or len(set(self.max_ages.values())) == 1 else node("lt", AGE, age)

    def _aged_out(self, name: str) -> Iterator[Expr]:
        p, limit = self._balances[name], limit_of(name)
        if p.max_age is None:
            return
        jumps = (separate_pulses(c.per_head)[1] for c in p.of_kind("transfers").values())
        yield (reaching := p.density * node("pulse", limit))
        yield reaching * sum(jumps, ZERO)
        for move in self.equations.transitions.values():
            if move.to == name and move.keeps_age:
                rate = move.rate
                rate = separate_pulses(rate)[1] if self.max_ages[move.from_] is p.max_age else rate
                yield rate * node("density", value=move.from_) * node("ge", AGE, p.max_age)

    def _stocks(self) -> Iterator[tuple[Expr, Stock]]:
        out = self.written_out
        for name, y in self.equations.variables.items():
            stock = Stock(name, None, out(y.rate), ZERO, ZERO, y.initial)
            yield node("variable", value=name), stock
        for name, stated in self.equations.populations.items():
            p, moves = self._balances[name], self.equations.transitions.values()
            boundary = node("recruits", value=name) + p.arrivals
            parts = {p.density: ("density", p.source, p.loss, boundary, stated.initial)}
            for key, trait in stated.traits.items():
                leaf = node("trait", value=(name, key))
                sets = (t for t in moves if t.from_ == name and key in t.set)
                rate = sum((t.rate * (t.set[key] - leaf) for t in sets), trait.rate)
                parts[leaf] = key, rate, ZERO, trait.at_birth, trait.initial
            for leaf, (key, source, loss, at_birth, initial) in parts.items():
                source, gain = collect(source, leaf)
                formulas = out(source), out(loss - gain), out(at_birth), initial
                yield leaf, Stock(f"{name}.{key}", name, *formulas)

    def _reset(self, event: Event[Expr]) -> dict[Expr, Expr]:
        named = {s.name.removesuffix(".density"): x for x, s in self.stocks.items()}
        changes: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for name, share in (*event.catch.items(), *event.kill.items()):
            changes[named[name]] -= share * named[name]
        for move in event.move:
            moved, to = move.share * named[move.from_], named[move.to]
            changes[named[move.from_]] -= moved
            changes[to] += integral(moved) if is_scalar(to) and not is_scalar(moved) else moved
        for name, added in event.add.items():
            changes[named[name]] += added
        after = {x: x + change for x, change in changes.items()}
        after |= {named[name]: value for name, value in event.set.items()}
        return {x: self.written_out(value) for x, value in after.items()}


dynamics_of = once_for_each(Dynamics)


def integral(integrand: Expr) -> Expr:
    return ZERO if integrand is ZERO else node("integral", integrand)


def is_operator(expr: Expr) -> bool:
    """Whether it is no function of its arguments' present values, so the chain rule stops at it."""
    return expr.op in _OPERATORS


def _is_delay(expr: Expr) -> bool:
    return expr.op == "delay"


def _partials(expr: Expr) -> dict[Expr, Callable[[], Expr]]:
    """Each is worked out when it is first needed."""
    parts = postorder([expr], opaque=is_operator)

    def slope(x: Expr) -> Expr:
        found = derivative(expr, x, constant=is_operator, saturating=False)
        return rewrite(found, _tidied, opaque=is_operator)

    read = (x for x in parts if is_operator(x) or not (x.args or x.op == "number"))
    return {x: functools.cache(functools.partial(slope, x)) for x in read}


def _tidied(expr: Expr) -> Expr:
    """So that x^(2 - 1) is x, which needs no search for a pole."""
    if not expr.args or is_operator(expr) or expr.value is not None:
        return expr
    if all(x.op == "number" for x in expr.args):
        return fold(expr, lambda _: None).expr
    return simplified(expr.op, *expr.args)


def _counts_heads(integrand: Expr) -> bool:
    return fold(integrand, lambda e: 0.0 if e.op == "density" else None).expr is ZERO
