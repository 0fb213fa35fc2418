"""The model that users load, build, vary and hand to a solver."""

import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from agepop.errors import ModelError
from agepop.expression import clip, suggest
from agepop.model import checks, names
from agepop.model.circles import definition_order
from agepop.model.equations import Equations
from agepop.model.formula import parse_formulas
from agepop.model.frozen import FrozenMap
from agepop.model.old_age import OldAge, old_ages
from agepop.model.parts import Population, Run, Stated, Variable, stated_keys
from agepop.model.resolve import resolve
from agepop.model.table_files import read_tables
from agepop.model.table_nodes import TableValues, check_years, table_expression
from agepop.model.writing import write_toml
from agepop.tables import Table

AnyPath = str | os.PathLike[str]
Keys = Mapping[str, Any]

LABELS = ("name", "description", "reference", "time_unit")
SECTIONS = ("parameters", "tables", "define", "populations", "variables", "run")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """Populations with ages and variables without, checked and immutable.

    The arguments are the keys of a model file, and a part may be given as a mapping of its own
    keys. Tables are read at once, from paths relative to `folder` (by default the current one),
    unless `table_values` already has their values. `source` is the file that errors name.

    >>> model = Model(
    ...     parameters={"mu": 0.1},
    ...     populations={"deer": Population(mortality="mu", fertility=0.3, initial="a < 5")},
    ... )
    >>> model.with_parameters(mu=0.2).parameters
    {'mu': 0.2}
    """

    name: str
    description: str
    reference: str
    time_unit: str
    parameters: FrozenMap[float]
    tables: Mapping[str, Table]
    define: Mapping[str, Stated]
    populations: Mapping[str, Population]
    variables: Mapping[str, Variable]
    run: Run
    folder: Path | None
    source: Path | None
    table_values: Mapping[str, TableValues] = field(init=False)
    equations: Equations = field(init=False)
    _old_ages: tuple[OldAge, ...] = field(init=False)

    def __init__(
        self,
        *,
        name: str = "",
        description: str = "",
        reference: str = "",
        time_unit: str = "",
        parameters: Mapping[str, float] | None = None,
        tables: Mapping[str, Table | Keys] | None = None,
        define: Mapping[str, Stated] | None = None,
        populations: Mapping[str, Population | Keys] | None = None,
        variables: Mapping[str, Variable | Keys] | None = None,
        run: Run | Keys | None = None,
        folder: AnyPath | None = None,
        table_values: Mapping[str, TableValues] | None = None,
        source: AnyPath | None = None,
    ) -> None:
        if folder is None and table_values is None and tables:
            folder = Path.cwd()
        with checks.located(source):
            vars(self).update(
                name=checks.label("name", name),
                description=checks.label("description", description),
                reference=checks.label("reference", reference),
                time_unit=checks.label("time_unit", time_unit),
                parameters=checks.section("parameters", parameters, checks.parameter),
                tables=checks.section("tables", tables, checks.table),
                define=checks.section("define", define, checks.stated),
                populations=checks.section("populations", populations, checks.population),
                variables=checks.section("variables", variables, checks.variable),
                run=checks.run(run),
                folder=None if folder is None else Path(folder).resolve(),
                source=None if source is None else Path(source),
            )
            self._build(table_values)
        self._check_mortal()

    def with_parameters(self, /, **values: float) -> Self:
        """The same model, and the same `equations`, with other values for these parameters."""
        changes = {
            self._parameter_called(name): checks.finite(f"parameters.{name}", value)
            for name, value in values.items()
        }
        model = object.__new__(type(self))
        vars(model).update(vars(self), parameters=self.parameters | changes)
        model._check_mortal()
        return model

    def check_span(self, start: float, until: float) -> None:
        """Refuse a run that goes outside the years of a table in use."""
        with checks.located(self.source):
            check_years(self.equations, self.table_values, start, until)

    def to_toml(self, *, folder: AnyPath | None = None) -> str:
        """The text of a model file that loads as an equal model.

        Tables' paths are absolute, so that the text works wherever it is saved. Given the
        `folder` that it will be saved in, they are relative to that.
        """
        tables = {name: table.to_mapping() for name, table in self.tables.items()}
        if self.folder is not None:
            for name, keys in tables.items():
                tables[name] = {**keys, "file": _path_from(folder, self.folder / keys["file"])}
        return write_toml({**self._document(), "tables": tables})

    def __eq__(self, other: object) -> bool:
        """Whether two models state the same. Tables count by their values, not their files."""
        if not isinstance(other, Model):
            return NotImplemented
        return self._document() == other._document() and all(
            _same_values(values, other.table_values[name])
            for name, values in self.table_values.items()
        )

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.parameters.items()), frozenset(self.populations)))

    def __repr__(self) -> str:
        sections = ("populations", "variables", "parameters")
        contents = [f"{key} {', '.join(vars(self)[key])}" for key in sections if vars(self)[key]]
        return f"<Model{f' {self.name!r}' if self.name else ''}: {'; '.join(contents)}>"

    def _build(self, table_values: Mapping[str, TableValues] | None) -> None:
        if not (self.populations or self.variables):
            raise ModelError(
                "there is nothing to solve. Add [populations.NAME] or [variables.NAME]."
            )
        names.check_declared({key: vars(self)[key] for key in SECTIONS if key != "run"})
        formulas = parse_formulas(self.define, self.populations, self.variables)
        scope = names.leaves(self.parameters, formulas)
        names.check_known(formulas, dict.fromkeys([*scope, *self.define, *self.tables]))
        order = definition_order(formulas)
        if table_values is None:
            table_values = read_tables(self.tables, self.folder or Path(), formulas, order)
        for name in self.tables:
            if name not in table_values:
                raise ModelError(f"tables.{name}: table_values has no values for this table.")
            scope[name] = table_expression(table_values[name])
        equations = resolve(formulas, scope, order, self.parameters)
        vars(self).update(
            table_values=FrozenMap({name: table_values[name] for name in self.tables}),
            equations=equations,
            _old_ages=tuple(old_ages(equations, table_values)),
        )

    def _check_mortal(self) -> None:
        for old_age in self._old_ages:
            with checks.located(self.source):
                old_age.check_mortal(self.parameters, self.run.start)

    def _parameter_called(self, name: str) -> str:
        if name in self.parameters:
            return name
        for declared in self.parameters:  # Python normalises keywords, the micro sign to mu
            if unicodedata.normalize("NFKC", declared) == name:
                return declared
        with checks.located(self.source):
            raise ModelError(f"unknown parameter {clip(name)!r}. {suggest(name, self.parameters)}")

    def _document(self) -> dict[str, Any]:
        """The model in the shape of its file, with only the names of its tables."""
        return {
            **{key: vars(self)[key] for key in LABELS},
            "parameters": dict(self.parameters),
            "tables": set(self.tables),
            "define": dict(self.define),
            "populations": {
                name: _population_keys(part) for name, part in self.populations.items()
            },
            "variables": {name: stated_keys(part) for name, part in self.variables.items()},
            "run": stated_keys(self.run),
        }


def _population_keys(population: Population) -> dict[str, Any]:
    traits = {name: stated_keys(trait) for name, trait in population.traits.items()}
    return stated_keys(population) | ({"traits": traits} if traits else {})


def _path_from(folder: AnyPath | None, file: Path) -> str:
    file = file.resolve()
    if folder is None or Path(folder).resolve().drive != file.drive:
        return file.as_posix()
    return Path(os.path.relpath(file, Path(folder).resolve())).as_posix()


def _same_values(one: TableValues, other: TableValues) -> bool:
    return type(one) is type(other) and all(
        np.array_equal(getattr(one, key), getattr(other, key)) for key in one.__dataclass_fields__
    )
