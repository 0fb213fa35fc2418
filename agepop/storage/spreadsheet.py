"""Columns of numbers or text as CSV."""

import csv
import io
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from agepop.storage.files import PathLike, replacing

# Depending on its locale, a spreadsheet also starts a new cell after a semicolon or a tab.
_FORMULA_START = re.compile(r"^(?=\s*[-=+@]|[\t\n])|(?<=[;\t])(?= *[-=+@])")


def write_csv(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns in UTF-8, with the digits to read each number back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _cells(column: ArrayLike) -> list[float] | list[str]:
    values = np.asarray(column)
    if values.dtype.kind in "OU":
        return [_as_text(str(value)) for value in values]
    return [float(value) for value in values]


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    lines = re.sub(r"\r\n?", "\n", cell)  # csv would leave a lone \r unquoted, to start a new row
    return _FORMULA_START.sub("'", lines)
