"""A model's formulas with whole individuals in place of densities.

A total or an integral becomes a sum over individuals, ∫ w n da → Σ w(a_i) / scale. Populations
share one column for each name of a trait, so those who move keep theirs.
"""

from collections.abc import Iterable, Iterator, Mapping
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
from agepop.expression.algebra import Sign, collect, expand, fold, product, separate_pulses
from agepop.model.equations import Equations
from agepop.system.system import limit_of, unknown
from agepop.system.thresholds import carried

_PER_HEAD = {"deaths": "mortality", "catch": "effort", "births": "fertility"}
_ALIKE, _BY_AGE, _AT_ONE_AGE = 1, 2, 3
"""How parents bear their young."""


@dataclass(frozen=True, eq=False)
class Sum:
    value: Expr
    population: str
    weight: Expr


class NoCount(ModelError):
    """A formula has no value among whole individuals."""


class Sums:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._found = equations, dict[tuple[str, Expr], Sum]()

    @property
    def found(self) -> list[Sum]:
        """Each after those that it reads."""
        return list(self._found.values())

    def spelled_out(self, formula: Expr) -> Expr:
        """With an integral in place of each total."""
        return rewrite(formula, lambda e: self._total(e) if e.op in TOTALS else e)

    def __call__(self, key: str, formula: Expr, population: str = "") -> Expr:
        """A formula of the system, or of an individual of a population."""

        def summed(part: Expr) -> Expr:
            return self._integral(key, part.args[0]) if part.op == "integral" else part

        found = _own_traits(key, rewrite(self.spelled_out(formula), summed), population)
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
            if weighted.value in read:
                read.update(postorder([weighted.weight]))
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
            for coefficient, factors in expand(_own_traits(key, weight, name)):
                new = Sum(unknown(f"sum {len(self._found)}"), name, product(factors))
                total += coefficient * self._found.setdefault((name, new.weight), new).value
        return total


def _own_traits(key: str, formula: Expr, population: str) -> Expr:
    def column(part: Expr) -> Expr:
        if part.op != "trait":
            return part
        if part.value[0] != population:
            raise NoCount(
                f"{key} reads {to_text(part)} for an individual of {population}, which knows only "
                f"its own traits. Give {population} such a trait, and read that."
            )
        return carried(part.value[1])

    return rewrite(formula, column, opaque=is_scalar)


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


def by_parent(
    key: str, flow: Expr, parameters: Mapping[str, float], factor: Expr = ONE
) -> Iterator[tuple[str | None, Expr]]:
    """A recruitment as births per head of some populations, and for None as a Poisson source.

    The two are the same process, but births per head need no sum over the parents. A sum stays
    whole if one of its terms may be negative, unless it has a pulse and so cannot be a source.
    """
    parentage = _parentage(flow)
    if flow.op == "add" and (parentage == _AT_ONE_AGE or _are_gains(flow.args, parameters)):
        for term in flow.args:
            yield from by_parent(key, term, parameters, factor)
    elif flow.op == "integral" and (parts := per_head(key, flow.args[0]))[1] is ZERO:
        yield from ((name, factor * weight) for name, weight in parts[0].items())
    elif flow.op == "div" and parentage:
        yield from by_parent(key, flow.args[0], parameters, factor / flow.args[1])
    elif flow.op == "mul" and parentage:
        other, parents = sorted(flow.args, key=_parentage)
        yield from by_parent(key, parents, parameters, factor * other)
    elif flow is not ZERO:
        yield None, factor * flow


def _are_gains(terms: Iterable[Expr], parameters: Mapping[str, float]) -> bool:
    """Whether none is negative, as long as no integral or table is."""

    def known(part: Expr) -> Sign | None:
        if part.op == "parameter":
            return Sign.NONNEGATIVE if parameters[part.value] >= 0 else Sign.ANY
        return Sign.NONNEGATIVE if part.op in ("integral", "table") else None

    return all(fold(term, known).sign in Sign.NONNEGATIVE for term in terms)


def _parentage(flow: Expr) -> int:
    """How much is gained by looking for parents in a formula: most, if they bear at one age."""
    if flow.op == "integral":
        if separate_pulses(flow.args[0])[1] is not ZERO:
            return _AT_ONE_AGE
        parts = postorder(flow.args, opaque=is_scalar)
        return _BY_AGE if any(e.op in ("age", "trait") for e in parts) else _ALIKE
    operands = {"add": flow.args, "mul": flow.args, "div": flow.args[:1]}.get(flow.op, ())
    return max(map(_parentage, operands), default=0)
