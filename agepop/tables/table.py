"""A table as a model states it: which file or data, which column, and what the numbers mean."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, Self

from agepop.errors import ModelError
from agepop.tables.frames import plain_columns
from agepop.tables.messages import choose_from, quoted

_MEANINGS = ("rates", "counts", "survivorship", "pulses")
_INTERPOLATIONS = ("linear", "pchip")


@dataclass(frozen=True)
class Table:
    """A column of a file or of data, to be used in a model as a function of age, time or both.

    >>> Table("life.csv", column="lx", as_="survivorship").to_mapping()
    {'file': 'life.csv', 'column': 'lx', 'as': 'survivorship'}
    >>> Table(data={"age": range(2), "mx": [0.2, 0.1]}, open=True).to_mapping()
    {'data': {'age': [0, 1], 'mx': [0.2, 0.1]}, 'open': True}
    """

    file: str | None = None
    """CSV, TSV, aligned text or xlsx, relative to the model file."""
    column: str | None = None
    """The values. Not needed when only one column could be meant, or columns are periods."""
    _: KW_ONLY
    data: Any = field(default=None, hash=False)
    """In place of a file: columns by name, or a pandas frame or series. It is copied."""
    sheet: str | None = None
    """The worksheet of an xlsx file. Not needed when only one has the columns."""
    where: Mapping[str, str | float] = field(default_factory=dict, hash=False)
    """Keeps the rows whose columns have these values."""
    age: str | None = None
    """The column of ages, where its name does not give it away."""
    time: str | None = None
    """The column of times, where its name does not give it away."""
    as_: Literal["rates", "counts", "survivorship", "pulses"] = "rates"
    """What the numbers mean; `as` in a model file."""
    open: bool | None = None
    """Whether the last row holds for all later ages. By default its label decides."""
    interpolate: Literal["linear", "pchip"] | None = None
    """A continuous curve in place of steps."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "where", _conditions(self.where))
        for key in ("column", "sheet", "age", "time"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, _name(key, getattr(self, key)))
        self._set_source()
        _check_choice("as", self.as_, _MEANINGS)
        if self.interpolate is not None:
            _check_choice("interpolate", self.interpolate, _INTERPOLATIONS)
        if not isinstance(self.open, bool | None):
            raise ModelError(
                f"open must be true or false, without quotes, not {quoted(self.open)}."
            )
        self._check_options_agree()

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> Self:
        """Build a table from the keys of a model file."""
        if not isinstance(mapping, Mapping):
            raise ModelError(
                f'a table is written {{ file = "life.csv", column = "mx" }}, not {quoted(mapping)}.'
            )
        arguments = {f.name.rstrip("_"): f.name for f in fields(cls)}
        for key in mapping:
            if key not in arguments:
                raise ModelError(f"a table has no key {quoted(key)}. {choose_from(arguments, key)}")
        return cls(**{arguments[key]: value for key, value in mapping.items()})

    def to_mapping(self) -> dict[str, Any]:
        """Return the keys of a model file, without those left at their defaults."""
        keys = {
            f.name.rstrip("_"): dict(value) if f.name == "where" else value
            for f in fields(self)
            if (value := getattr(self, f.name)) not in (f.default, {})
        }
        if self.data is not None:
            keys["data"] = {name: list(cells) for name, cells in self.data.items()}
        return keys

    @property
    def named_columns(self) -> list[str]:
        """The columns that the options ask for."""
        return [name for name in (self.column, self.age, self.time, *self.where) if name]

    def _set_source(self) -> None:
        if self.file is None and self.data is None:
            raise ModelError(
                'a table needs a file or data. Add one, as in file = "life.csv" '
                "or data = { age = [0, 1], mx = [0.2, 0.1] }."
            )
        if self.data is None:
            object.__setattr__(self, "file", _path(self.file))
        elif self.file is None:
            object.__setattr__(self, "data", plain_columns(self.data, self.named_columns))
        else:
            raise ModelError("a table has either a file or data. Remove one of them.")

    def _check_options_agree(self) -> None:
        if self.sheet and self.file is None:
            raise ModelError("only an xlsx file has worksheets, and data have none. Remove sheet.")
        if self.as_ == "counts" and self.open:
            raise ModelError("counts cannot be spread over a class that never ends. Remove open.")
        if self.as_ == "survivorship" and self.open is False:
            raise ModelError(
                "the last hazard of survivorship holds beyond the table. Remove open; "
                "to end life there, give the population a max_age."
            )
        if self.as_ == "pulses" and self.interpolate:
            raise ModelError("pulses sit at single ages. Remove interpolate, or use rates.")


def _path(file: object) -> str:
    path = os.fspath(file) if isinstance(file, os.PathLike) else file
    if hasattr(file, "items"):
        raise ModelError("file must be a path. Give columns or a data frame as data=...")
    if not isinstance(path, str) or not path.strip():
        raise ModelError(f'file must be a path, such as "life.csv", not {quoted(file)}.')
    return path


def _name(key: str, name: object) -> str:
    """Return the name of a column or a worksheet as text; a year may be given without quotes."""
    if isinstance(name, bool) or not isinstance(name, str | Integral) or not str(name).strip():
        thing = "worksheet" if key == "sheet" else "column"
        raise ModelError(f"{key} must name a {thing}, in quotes, not {quoted(name)}.")
    return str(name)


def _conditions(where: object) -> dict[str, str | float]:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise ModelError(
            f'where pairs columns with values, as in {{ sex = "f" }}, not {quoted(where)}.'
        )
    return {_name("where", name): _wanted(name, value) for name, value in where.items()}


def _wanted(name: object, value: object) -> str | float:
    if isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    raise ModelError(f"where must give {quoted(name)} one text or number, not {quoted(value)}.")


def _check_choice(key: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{key} cannot be {quoted(value)}. {choose_from(choices, value)}")
