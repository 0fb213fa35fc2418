"""Columns of numbers as CSV."""

import csv
import io
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from agepop.storage.files import PathLike, replacing

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns in UTF-8, with the digits to read each number back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows(zip(*(np.asarray(c, float).tolist() for c in columns.values()), strict=True))
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _as_text(heading: str) -> str:
    """Keep a spreadsheet from taking a heading for a formula."""
    return f"'{heading}" if heading.startswith(_FORMULA_SIGNS) else heading
