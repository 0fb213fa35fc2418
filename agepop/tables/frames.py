"""Tables given as data: columns of arrays, or a data frame, taken without importing pandas."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from agepop.errors import ModelError
from agepop.tables import names
from agepop.tables.messages import fault, quoted
from agepop.tables.numerals import Exact
from agepop.tables.sheet import Row, Sheet

Cell = str | float
Data = dict[str, tuple[Cell, ...]]

_SOURCE = "data"
_MISSING = ""  # TOML has no None, and NaN would make a table differ from itself


def plain_columns(data: object, expected: Sequence[str]) -> Data:
    """Copy columns as tuples of texts and numbers. `expected` names some that will be asked for.

    >>> plain_columns({"age": np.arange(2), "mx": [0.5, None]}, ())
    {'age': (0, 1), 'mx': (0.5, '')}
    """
    columns: Data = {}
    for key, values in [*_index_columns(data, expected), *_own_columns(data)]:
        name = str(key).strip()
        cells = _cells(name, values)
        if columns.setdefault(name, cells) != cells:
            raise fault(_SOURCE, f"two columns are named {quoted(name)}. Rename one.")
    _check_lengths(columns)
    return columns


def sheet_of(data: Data) -> Sheet:
    """Return the columns as if read from a file. Rows are counted from 1, without the header."""
    cells = zip(*(map(_as_text, column) for column in data.values()), strict=True)
    return Sheet(_SOURCE, list(data), [Row(*row) for row in enumerate(cells, start=1)])


def _own_columns(data: Any) -> Iterable[tuple[object, object]]:
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if hasattr(data, "index") and hasattr(data, "to_frame"):  # a pandas Series
        return [("value" if data.name is None else data.name, data)]
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return list(data.items())
    raise ModelError(
        'data must be a data frame or named columns, such as {"age": [0, 1], "mx": [0.2, 0.1]}, '
        f"not {quoted(data)}."
    )


def _index_columns(data: object, expected: Sequence[str]) -> list[tuple[str, object]]:
    """Return the levels of a pandas index that are named as ages or times, or are asked for."""
    index: Any = getattr(data, "index", None)
    titles = ["" if name is None else str(name) for name in getattr(index, "names", ())]
    asked_for = [level for name in expected for level in names.matching(titles, name)]
    levels = {*names.age_columns(titles), *names.time_columns(titles), *asked_for}
    return [(titles[level], index.get_level_values(level)) for level in sorted(levels)]


def _cells(name: str, values: object) -> tuple[Cell, ...]:
    array: Any = np.ma.asarray(values, dtype=object)
    cells = array.tolist()
    if array.ndim != 1 or any(isinstance(c, list | tuple | Mapping | np.ndarray) for c in cells):
        problem = f"expected a flat list of numbers or labels, not {quoted(values)}."
        raise fault(_SOURCE, problem, column=name)
    return tuple(map(_plain, cells))


def _plain(cell: object) -> Cell:
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, Integral):
        return int(cell)
    if isinstance(cell, Real):
        return _MISSING if math.isnan(cell) else float(cell)
    return _MISSING if cell is None or str(cell) in ("<NA>", "NaT") else str(cell).strip()


def _as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else Exact(repr(cell).removesuffix(".0"))


def _check_lengths(columns: Data) -> None:
    by_length = {len(cells): name for name, cells in columns.items()}
    if len(by_length) > 1:
        sizes = " and ".join(f"{quoted(name)} has {n}" for n, name in by_length.items())
        raise fault(_SOURCE, f"the columns differ in length: {sizes}. Give each a value per row.")
    if not any(by_length):
        raise fault(_SOURCE, "there are no rows. Give at least one.")
    if len(columns) < 2:
        raise fault(
            _SOURCE,
            "a table needs ages or times beside its values. Add such a column, "
            'or name the index, as in series.rename_axis("age").',
        )
