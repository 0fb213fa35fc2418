"""Read a model's tables, telling the reader up to what age the model can use each."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from agepop.expression import Expr, evaluate, postorder, rewrite
from agepop.model.checks import located
from agepop.model.formula import Formula, Formulas
from agepop.model.table_nodes import TableValues
from agepop.tables import Piecewise, Table, read_table

_UNSIGNED = {"mortality": "mortality", "fertility": "fertility", "initial": "a population"}


def read_tables(
    tables: Mapping[str, Table], folder: Path, formulas: Formulas, order: Iterable[str]
) -> dict[str, TableValues]:
    """The values of every table. `order` lists the definitions, each after those it uses."""

    def read(name: str, max_age: float, used_as: str | None = None) -> TableValues:
        with located(f"tables.{name}"):
            bound = max_age if 0 < max_age < math.inf else None
            return read_table(tables[name], folder=folder, max_age=bound, used_as=used_as)

    if not tables:
        return {}
    # Survivorship comes first: it needs no greatest age, and may set one.
    survivorship = {
        name: read(name, math.inf)
        for name, table in tables.items()
        if table.to_mapping().get("as") == "survivorship"
    }
    written = _written_out(formulas, order)
    oldest, uses = _greatest_ages(written, survivorship, tables), _unsigned_uses(written)
    return {
        name: survivorship.get(name) or read(name, oldest[name], uses.get(name)) for name in tables
    }


def _written_out(formulas: Formulas, order: Iterable[str]) -> dict[str | None, dict[str, Expr]]:
    """Each population's keys, and under None all other formulas, with definitions written in."""
    definitions: dict[str, Expr] = {}

    def write_out(expr: Expr) -> Expr:
        return rewrite(expr, lambda part: definitions.get(part.value, part))

    for name in order:
        definitions[name] = write_out(formulas.definitions[name].expr)
    rates = {name: write_out(keys["rate"].expr) for name, keys in formulas.variables.items()}
    return {
        None: definitions | rates,
        **{
            population: {key: write_out(formula.expr) for key, formula in keys.items()}
            for population, keys in _with_traits(formulas).items()
        },
    }


def _with_traits(formulas: Formulas) -> dict[str, dict[str, Formula]]:
    """Each population's formulas, with those of its traits under their full keys."""
    return {
        x: {**keys, **{f.key: f for trait in formulas.traits[x].values() for f in trait.values()}}
        for x, keys in formulas.populations.items()
    }


def _unsigned_uses(written: Mapping[str | None, Mapping[str, Expr]]) -> dict[str, str]:
    """For each name that, but for its unit, is all of a key that cannot be negative: what it is."""
    return {
        name: meaning
        for population, keys in written.items()
        for key, meaning in _UNSIGNED.items()
        if population is not None and key in keys and (name := _scaled_name(keys[key]))
    }


def _scaled_name(expr: Expr) -> str | None:
    """The name in `mx`, `mx / 1000` or `0.488 * asfr`."""
    while expr.op in ("mul", "div"):
        rest = [x for x in expr.args if not (_is_arithmetic(x) and evaluate(x) > 0)]
        if len(rest) != 1:
            return None
        expr = rest[0]
    return expr.value if expr.op == "name" else None


def _greatest_ages(
    written: Mapping[str | None, Mapping[str, Expr]],
    survivorship: Mapping[str, TableValues],
    tables: Iterable[str],
) -> dict[str, float]:
    """For each table, the longest life among the populations whose ages it is read at."""
    lifespans = {x: _lifespan(keys, survivorship) for x, keys in written.items() if x is not None}
    longest = max(lifespans.values(), default=math.inf)
    readers = [(_names(written[x].values()), lifespan) for x, lifespan in lifespans.items()]
    for part in postorder(expr for keys in written.values() for expr in keys.values()):
        if part.op == "integral":
            names = _names(part.args)
            over = [age for x, age in lifespans.items() if f"{x}.density" in names]
            readers.append((names, max(over, default=longest)))
    return {
        table: max((age for names, age in readers if table in names), default=longest)
        for table in tables
    }


def _lifespan(keys: Mapping[str, Expr], survivorship: Mapping[str, TableValues]) -> float:
    """An age that no one in the population passes, whatever the parameters."""
    in_mortality = _names([keys["mortality"]] if "mortality" in keys else [])
    limits = [
        values.end_of_life
        for name, values in survivorship.items()
        if name in in_mortality and isinstance(values, Piecewise) and values.end_of_life
    ]
    if "max_age" in keys and _is_arithmetic(keys["max_age"]):
        limits.append(float(evaluate(keys["max_age"])))
    return min(limits, default=math.inf)


def _is_arithmetic(expr: Expr) -> bool:
    return not expr.uses and not _names([expr])


def _names(roots: Iterable[Expr]) -> set[str]:
    """The names in these expressions, outside integrals."""
    parts = postorder(roots, opaque=lambda part: part.op == "integral")
    return {part.value for part in parts if part.op == "name"}
