"""The formulas of a population of couples: their names, their checks and their breakpoints."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from agepop.errors import ModelError
from agepop.expression import (
    COMPARISONS,
    OPERATIONS,
    Expr,
    evaluate,
    is_name,
    node,
    number,
    parse,
    postorder,
    rewrite,
    suggest,
    to_text,
)
from agepop.types import Floats

NAMES = {name: node("name", value=name) for name in ("a", "s", "single_men", "single_women")}
HIS_AGE, HER_AGE, SINGLE_MEN, SINGLE_WOMEN = NAMES.values()
AGES, SINGLES = (HIS_AGE, HER_AGE), (SINGLE_MEN, SINGLE_WOMEN)

_MAY_READ = {"men": ("a",), "women": ("s",), "marriage": tuple(NAMES), "max_age": (), "sons": ()}
_STEPS, _KINKS = (*COMPARISONS, "floor", "mod"), ("abs", "min", "max")
_SAMPLES = 4096


@dataclass(frozen=True)
class Rates:
    """The formulas by key, with the parameters and definitions written in."""

    formulas: Mapping[str, Expr]
    max_age: float
    sons: float

    def breakpoints(self) -> tuple[list[float], list[float]]:
        """The ages of the steps, and those of the kinks. NaN is a kink at no fixed age."""
        steps: list[float] = []
        kinks: list[float] = []
        for key, part in self._switches():
            if (read := leaves(part)) in ({HIS_AGE}, {HER_AGE}):
                (steps if part.op in _STEPS else kinks).extend(self._ages_of(part))
            elif read and part.op in _KINKS:
                kinks.append(np.nan)
            elif read:
                raise ModelError(
                    f"{key}: the step {to_text(part, limit=60)} lies at no fixed age of one "
                    "partner, so no grid can follow it. Smooth it, as with tanh."
                )
        return steps, kinks

    def continuous_terms(self) -> list[Expr]:
        """The largest parts of the formulas that have no step and read no singles."""

        def continuous(term: Expr) -> bool:
            return not any(x.op in _STEPS or x in SINGLES for x in postorder([term]))

        return list(filter(continuous, postorder(self.formulas.values(), opaque=continuous)))

    def _switches(self) -> Iterator[tuple[str, Expr]]:
        for key, formula in self.formulas.items():
            yield from ((key, x) for x in postorder([formula]) if x.op in _STEPS + _KINKS)

    def _ages_of(self, switch: Expr) -> list[float]:
        """Where a step or kink in one age changes its branch, by bisection."""

        def branch(ages: Floats) -> Floats:
            x, y = (*(evaluate(arg, dict.fromkeys(AGES, ages)) for arg in switch.args), 0)[:2]
            if switch.op in ("floor", "mod"):
                return np.asarray(np.floor(x / y if switch.op == "mod" else x))
            return np.asarray(x > y if switch.op in ("gt", "le") else x >= y, float)

        ages = self.max_age * np.linspace(1e-12, 1 - 1e-12, _SAMPLES)
        changes = np.flatnonzero(np.diff(branch(ages)))
        low, high = ages[changes], ages[changes + 1]
        for _ in range(45):
            same = branch(middle := (low + high) / 2) == branch(low)
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return list(map(float, high))


def read_rates(
    stated: Mapping[str, str | float],
    parameters: Mapping[str, float],
    define: Mapping[str, str | float],
) -> Rates:
    known = {**NAMES, "pi": number(np.pi)}
    for name, value in [*parameters.items(), *define.items()]:
        if not (isinstance(name, str) and is_name(name)) or name in known:
            raise ModelError(f"the name {name!r} is taken, or is no name. Choose another.")
        known[name] = _resolved(name, value, known)
    formulas = {key: _resolved(key, value, known) for key, value in stated.items()}
    for key, formula in formulas.items():
        allowed = _MAY_READ.get(key.partition(".")[0], ("a", "s"))
        if extra := sorted({leaf.value for leaf in leaves(formula)} - set(allowed)):
            raise ModelError(
                f"{key} reads {extra[0]}, but may read only {', '.join(('parameters', *allowed))}. "
                "A man's age is a, and a woman's is s."
            )
    max_age, sons = (float(evaluate(formulas.pop(key))) for key in ("max_age", "sons"))
    if not 0 < max_age < np.inf:
        raise ModelError(f"max_age is {max_age:g}, but must be positive and finite.")
    if not 0 < sons < 1:
        raise ModelError(f"sons is {sons:g}, but must be a share between 0 and 1.")
    return Rates(formulas, max_age, sons)


def leaves(expr: Expr) -> set[Expr]:
    return {part for part in postorder([expr]) if part.op == "name"}


def summed_axis(integral: Expr) -> int:
    """0 for an integral over the single men, and 1 for one over the single women."""
    inside = postorder(integral.args, opaque=lambda part: part.op == "integral")
    axes = [axis for axis, singles in enumerate(SINGLES) if singles in inside]
    if len(axes) != 1:
        raise ModelError(
            "an integral must read either single_men or single_women, over whose age it sums. "
            "For a sum over both, put one integral inside another."
        )
    return axes[0]


def _resolved(key: str, stated: object, known: Mapping[str, Expr]) -> Expr:
    def resolve(part: Expr) -> Expr:
        if part.op == "name" and part.value not in known:
            hint = "Rates cannot vary in time." if part.value == "t" else suggest(part.value, known)
            raise ModelError(f"unknown name {part.value!r}. {hint}")
        if part.op == "integral":
            summed_axis(part)
        elif part.args and OPERATIONS[part.op].value is None:
            raise ModelError(f"{part.op}(...) cannot be used for couples. Leave it out.")
        return known[part.value] if part.op == "name" else part

    if isinstance(stated, bool) or not isinstance(stated, str | int | float | np.number):
        raise ModelError(f"{key} must be a number or a formula as text, not {stated!r:.40}.")
    try:
        return rewrite(parse(stated), resolve) if isinstance(stated, str) else number(float(stated))
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
