"""A model's formulas with whole individuals in place of densities.

A total or an integral becomes a sum over individuals, ∫ w n da → Σ w(a_i) / scale. Populations
share one column for each name of a trait, so those who move keep theirs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from agepop.errors import ModelError
from agepop.expression import (
    ONE,
    TOTALS,
    ZERO,
    Expr,
    Uses,
    is_scalar,
    node,
    postorder,
    rewrite,
    to_text,
)
from agepop.expression.algebra import collect, expand, product, separate_pulses
from agepop.model.equations import Equations
from agepop.system.system import limit_of, unknown
from agepop.system.thresholds import carried

_PER_HEAD = {"deaths": "mortality", "catch": "effort", "births": "fertility"}


@dataclass(frozen=True, eq=False)
class Sum:
    value: Expr
    weights: dict[str, Expr]
    """By population."""


class NoCount(ModelError):
    """A formula has no value among whole individuals."""


class Sums:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._found = equations, dict[tuple[tuple[str, Expr], ...], Sum]()

    @property
    def found(self) -> list[Sum]:
        """Each after those that it reads."""
        return list(self._found.values())

    def spelled_out(self, formula: Expr) -> Expr:
        """With an integral in place of each total."""
        return rewrite(formula, lambda e: self._total(e) if e.op in TOTALS else e)

    def __call__(self, key: str, formula: Expr) -> Expr:
        def summed(part: Expr) -> Expr:
            if part.op == "trait" and part.value[0] != "#":
                return carried(part.value[1])
            return self._integral(key, part.args[0]) if part.op == "integral" else part

        found = rewrite(self.spelled_out(formula), summed)
        for density in _densities(found):
            raise NoCount(
                f"{key} reads {to_text(density)}, but whole individuals have no density at one "
                "age. Use a total, or integral(...) over some ages."
            )
        return found

    def read_by(self, formulas: list[Expr]) -> list[bool]:
        """Which sums some formulas read, at any depth."""
        read = set(postorder(formulas))
        for weighted in reversed(self.found):
            read.update(postorder(weighted.weights.values()) if weighted.value in read else ())
        return [weighted.value in read for weighted in self.found]

    def _total(self, total: Expr) -> Expr:
        name, stated = total.value, self._equations.populations[total.value]
        if total.op == "recruits":
            return self.spelled_out(stated.recruitment)
        weight = getattr(stated, _PER_HEAD[total.op]) if total.op in _PER_HEAD else ONE
        if total.op == "deaths" and stated.max_age is not None:
            weight += node("pulse", limit_of(name))
        integrand = self.spelled_out(weight) * node("density", value=name)
        return ZERO if integrand is ZERO else node("integral", integrand)

    def _integral(self, key: str, integrand: Expr) -> Expr:
        """Scalar factors stay outside, so that most sums are counts."""
        weights, rest = per_head(key, integrand)
        if rest is not ZERO or any(w.uses & Uses.PULSE for w in weights.values()):
            what = "a flow at one age, which comes in bursts" if rest is ZERO else "no sum"
            raise NoCount(
                f"{key} reads an integral or a total that is {what} among whole individuals. "
                "Integrate a rate or a weight times a density."
            )
        total = ZERO
        for name, weight in weights.items():
            for coefficient, factors in expand(weight):
                part = ((name, product(factors)),)
                new = Sum(unknown(f"sum {len(self._found)}"), dict(part))
                total += coefficient * self._found.setdefault(part, new).value
        return total


def _densities(formula: Expr) -> list[Expr]:
    return [e for e in postorder([formula], opaque=is_scalar) if e.op == "density"]


def per_head(key: str, formula: Expr) -> tuple[dict[str, Expr], Expr]:
    """A formula by age as Σ weight × density, by population, and what is left."""
    weights = {}
    for density in _densities(formula):
        formula, weights[density.value] = collect(formula, density)
    if any(map(_densities, [formula, *weights.values()])):
        raise NoCount(
            f"{key} is not linear in the densities, which whole individuals do not have at one "
            "age. Let it read a total, or integral(...) over some ages."
        )
    return weights, formula


def by_parent(key: str, flow: Expr, factor: Expr = ONE) -> Iterator[tuple[str | None, Expr]]:
    """A recruitment as births per head of some populations, and for None as a Poisson source.

    The two are the same process, but births per head need no sum over the parents.
    """
    if flow.op == "add":
        for term in flow.args:
            yield from by_parent(key, term, factor)
    elif flow.op == "integral" and (parts := per_head(key, flow.args[0]))[1] is ZERO:
        yield from ((name, factor * weight) for name, weight in parts[0].items())
    elif flow.op == "div" and _parentage(flow.args[0]):
        yield from by_parent(key, flow.args[0], factor / flow.args[1])
    elif flow.op == "mul" and _parentage(flow):
        other, parents = sorted(flow.args, key=_parentage)
        yield from by_parent(key, parents, factor * other)
    elif flow is not ZERO:
        yield None, factor * flow


def _parentage(flow: Expr) -> int:
    """How much is gained by looking for parents in a formula: most, if they bear at one age."""
    if flow.op == "integral":
        weights = _parts_by_age(flow.args[0])
        return 3 if separate_pulses(flow.args[0])[1] is not ZERO else 1 + bool(weights)
    operands = {"add": flow.args, "mul": flow.args, "div": flow.args[:1]}.get(flow.op, ())
    return max(map(_parentage, operands), default=0)


def _parts_by_age(integrand: Expr) -> list[Expr]:
    return [e for e in postorder([integrand], opaque=is_scalar) if e.op in ("age", "trait")]
