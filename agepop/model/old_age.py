"""Refuse a mortality table that ends while those who outlive it have no other cause of death."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agepop.errors import ModelError
from agepop.expression import AGE, TIME, ZERO, Expr, Uses, evaluate, postorder, rewrite
from agepop.model.equations import Equations
from agepop.model.table_nodes import TableValues, tables_by_age

_VERY_OLD = 1e9
_TRIALS = 64


class OldAge(NamedTuple):
    """A population with unbounded ages, past the end of a table in its mortality."""

    population: str
    table: str
    last_age: float
    mortality: Expr
    """What is left of it there."""

    def check_mortal(self, parameters: Mapping[str, float], start: float) -> None:
        if not np.any(evaluate(self.mortality, _trials(self.mortality, parameters, start))):
            raise ModelError(
                f"populations.{self.population}.mortality: the table {self.table!r} ends at age "
                f"{self.last_age:g}, which leaves anyone older immortal. Give the table "
                f"open = true, so that its last rate holds at all later ages, or give the "
                f"population max_age = {self.last_age:g}."
            )


def old_ages(equations: Equations, tables: Mapping[str, TableValues]) -> Iterator[OldAge]:
    names = {values: name for name, values in tables.items()}
    for name, population in equations.populations.items():
        ended = {
            table: float(table.value.age_edges[-1])
            for table in tables_by_age(population.mortality)
            if math.isfinite(table.value.age_edges[-1])
        }
        if ended and population.max_age is None:
            last = max(ended, key=ended.__getitem__)
            mortality = _without(ended, population.mortality)
            yield OldAge(name, names[last.value], ended[last], mortality)


def _without(tables: Mapping[Expr, float], rate: Expr) -> Expr:
    """The rate with these tables at 0, and their products too, which might be 0 times infinity."""

    def vanish(part: Expr) -> Expr:
        return ZERO if part in tables or (part.op == "mul" and ZERO in part.args) else part

    return rewrite(rate, vanish)


def _trials(rate: Expr, parameters: Mapping[str, float], start: float) -> dict[Expr, ArrayLike]:
    """A very great age, with a wide spread of times and states, at which to try the rate."""
    spread = np.random.default_rng(0)
    values: dict[Expr, ArrayLike] = {
        AGE: _VERY_OLD,
        TIME: start + 10 ** spread.uniform(-2, 3, _TRIALS),
    }
    for part in postorder([rate]):
        is_state = not part.args and part.uses & (Uses.SYSTEM | Uses.COHORT)
        if part.op == "parameter":
            values[part] = parameters[part.value]
        elif is_state or part.op in ("integral", "delay"):
            values[part] = 10 ** spread.uniform(-9, 12, _TRIALS)
    return values
