"""Cells under a header: what every source of tables comes to, and where numbers are read."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import NamedTuple, Self

import numpy as np

from agepop.errors import ModelError
from agepop.expression import clip
from agepop.tables.cells import (
    is_date,
    is_missing,
    is_total,
    looks_grouped,
    matching,
    plain_numbers,
    proven_marks,
    readings,
    unflagged,
)
from agepop.types import Floats

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12

_ROWS_OF_EVIDENCE = 1000

ROUNDING = 0.005
"""How far a total may be from the sum of rounded parts, as a share of it."""


def fault(
    source: str, problem: str, *, row: int | None = None, column: str | None = None
) -> ModelError:
    """Return an error that starts with its place: `life.csv, row 5, column 'mx': ...`."""
    place = [source]
    if row is not None:
        place.append(f"row {row}")
    if column is not None:
        place.append(f"column {quoted(column)}")
    return ModelError(f"{', '.join(place)}: {problem}")


def quoted(value: object) -> str:
    """Return a user's value, cut short and with control characters escaped."""
    return clip(repr(value), _LONGEST_QUOTE)


def listed(values: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(values))
    shown = ", ".join(map(quoted, distinct[:_LONGEST_LIST]))
    hidden = len(distinct) - _LONGEST_LIST
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def choose_from(choices: Iterable[str], given: object) -> str:
    """Return the remedy for a wrong choice: the nearest valid one, and the others."""
    valid = list(dict.fromkeys(choices))
    nearest = get_close_matches(str(given)[:_LONGEST_QUOTE], valid[:10_000], n=1)
    guess = f"Did you mean {quoted(nearest[0])}? " if nearest else ""
    return f"{guess}Choose from {listed(valid)}."


class Row(NamedTuple):
    number: int
    """As an editor or a spreadsheet shows it."""
    cells: Sequence[str]


@dataclass(frozen=True)
class Sheet:
    """Rows of text, each as long as the header. Errors name the source, the row and the column.

    >>> sheet = Sheet("hares", ["Year", "Pelts"], [Row(2, ["1900", "30,5"])])
    >>> sheet.numbers(sheet.find("pelts")).tolist()
    [30.5]
    """

    source: str
    header: Sequence[str]
    rows: Sequence[Row] = field(repr=False)
    delimiter: str | None = None
    """What parted the cells in a text file, which says something of its decimal mark."""
    unfiltered: Sequence[Row] = field(default=(), repr=False)
    """All the rows, once some are set aside: they still show how the file writes numbers."""
    above: Sequence[Sequence[str]] = ()
    below: Sequence[Sequence[str]] = ()
    """Further rows of the header, such as headings over groups of columns, or units."""
    ragged: Mapping[int, str] = field(default_factory=dict, repr=False)
    """What is wrong with each row, by its number, that had too many cells or too few."""
    is_whole: bool = True
    """False if rows that were not wanted have been dropped while reading."""

    @property
    def titles(self) -> list[str]:
        """The header, with its blanks filled from the rows above it."""
        rows = (self.header, *reversed(self.above))
        return [next(filter(None, titles), "") for titles in zip(*rows, strict=True)]

    def find(self, name: str | Sequence[str]) -> int:
        """Return the index of a column, whatever its case, stray spaces or unit.

        A column under headings is named by all of them, from the top: `["Females", "mx"]`.
        """
        *headings, title = [name] if isinstance(name, str) else name
        rows = [*self.above, self.header, *self.below]
        own = len(self.above)
        found: list[int] = []
        for level in sorted(range(len(rows)), key=lambda level: abs(level - own - 0.1)):
            found = matching(rows[level], title)
            for heading in headings:
                found = self._under(heading, rows[:level], found)
            if found:
                self._check_is_no_heading(rows[level:], found[0])
                break
        if not found:
            remedy = choose_from((x for row in (self.header, *rows) for x in row if x), title)
            raise self.fault(f"there is no column {quoted(name)}. {remedy}")
        if len(found) > 1:
            fitting = " and ".join(f"{i + 1} ({quoted(rows[level][i])})" for i in found[:2])
            remedy = "Give the exact name, or rename one."
            if level and (heading := rows[level - 1][_span_start(rows[level - 1], found[0])]):
                remedy = f"Give its heading too, as in {[heading, title]}."
            raise self.fault(f"{quoted(name)} could be columns {fitting}. {remedy}")
        return found[0]

    def share_a_heading(self, one: int, other: int) -> bool:
        rows = [*self.above, self.header, *self.below][:-1]
        return any(_span_start(row, one) == _span_start(row, other) for row in rows)

    def _under(self, heading: str, rows: Sequence[Sequence[str]], columns: list[int]) -> list[int]:
        """Return those of the columns that a heading spans: from its own to the next heading's."""
        for row in rows:
            starts = {i: _span_start(row, i) for i in columns}
            if found := [i for i in columns if starts[i] in matching(row, heading)]:
                if starts[columns[0]] == 0 and len({i - starts[i] for i in columns}) > 1:
                    raise self.fault(
                        f"it is not clear which columns are under {quoted(heading)}. "
                        "Put each heading over the first of its columns."
                    )
                return found
        return []

    def _check_is_no_heading(self, rows: Sequence[Sequence[str]], column: int) -> None:
        if len(rows) > 1 and column + 1 < len(self.header):
            upper, lower = (row[column : column + 2] for row in rows[:2])
            if column and all(lower) and not upper[1]:
                raise self.fault(
                    f"{quoted(upper[0])} is a heading over {listed(lower)}. "
                    f"Give both names, as in {[upper[0], lower[0]]}."
                )

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def numbers(self, column: int, *, allow_missing: bool = False) -> Floats:
        """Return a column as finite numbers; with `allow_missing`, NaN stands for `NA` and such."""
        cells = self.cells(column)
        numbers = self._parsed(column, cells, flags=allow_missing)
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            if not (allow_missing and is_missing(unflagged(cells[row]))):
                raise self.fault(self.problem_with(row, column), row=row, column=column)
        return numbers

    def measurements(self, column: int) -> Floats:
        """Return a column of values, with NaN for any that `problem_with` can explain."""
        numbers = self._parsed(column, self.cells(column), flags=True)
        if self.ragged:
            numbers[[row.number in self.ragged for row in self.rows]] = np.nan
        return numbers

    def problem_with(self, row: int, column: int) -> str:
        """Say why a cell does not serve as a number."""
        cell = self.rows[row].cells[column]
        if is_missing(unflagged(cell)):
            return f"the value is missing ({quoted(cell) if cell else 'empty'}). Fill it in."
        if cell.startswith("="):
            return (
                f"the formula {quoted(cell)} has no stored value. "
                "Open the file in a spreadsheet program and save it again."
            )
        if found := readings(cell):
            remedy = (
                "Correct it."
                if math.isfinite(max(found.values(), key=abs))
                else "Give a number below 1e308."
            )
            return f"{quoted(cell)} is out of range. {remedy}"
        if is_date(cell):
            return f"{quoted(cell)} is a date. Write a number, in the model's unit if a time."
        return f"{quoted(cell)} is not a number. Correct it, leaving only the number."

    def without_totals(self, column: int, values: Sequence[int] = ()) -> Self:
        """Return the rows but for totals, which have no number for a label in this column.

        A total is called so, or else repeats the sums of the other rows in the columns of `values`.
        """
        labels = {cell for cell in set(self.cells(column)) if not any(map(str.isdigit, cell))}
        if not labels:
            return self
        sheet = self.keeping(
            [r for r in self.rows if not (r.cells[column] in labels and is_total_row(r, column))]
        )
        cells = sheet.cells(column) if values else []
        words = list(labels.intersection(cells))
        if len(words) != 1 or len(cells) < 3:
            return sheet
        row = cells.index(words[0])
        numbers = np.column_stack([sheet.measurements(i) for i in values])
        with np.errstate(all="ignore"):
            sums = np.nansum(np.delete(numbers, row, axis=0), axis=0)
            is_sum = np.allclose(sums, numbers[row], rtol=ROUNDING, atol=0)
        return sheet.keeping([*sheet.rows[:row], *sheet.rows[row + 1 :]]) if is_sum else sheet

    def keeping(self, rows: Sequence[Row]) -> Self:
        return replace(self, rows=rows, unfiltered=self.unfiltered or self.rows)

    def fault(
        self, problem: str, *, row: int | None = None, column: int | None = None
    ) -> ModelError:
        """Return an error about a row and a column, both given by index."""
        if row is not None and self.rows[row].number in self.ragged:
            problem, column = self.ragged[self.rows[row].number], None
        return fault(
            self.source,
            problem,
            row=None if row is None else self.rows[row].number,
            column=None if column is None else self.titles[column] or None,
        )

    def fault_in(self, column: int, cell: str, problem: str) -> ModelError:
        """Return an error about the first row that holds this cell."""
        return self.fault(problem, row=self.cells(column).index(cell), column=column)

    def _parsed(self, column: int, stated: Sequence[str], *, flags: bool) -> Floats:
        if (plain := plain_numbers(stated)) is not None:
            return np.array(plain)
        cells = list(map(unflagged, stated)) if flags else stated
        written = dict(zip(cells, stated, strict=True))
        options = {written[cell]: readings(cell) for cell in written}
        mark = self._decimal_mark(column, options)
        numbers = np.array([options[written[cell]].get(mark, np.nan) for cell in cells])
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def _decimal_mark(self, column: int, options: Mapping[str, Mapping[str, float]]) -> str:
        proofs = {
            mark: cell for cell, found in options.items() if len(found) == 1 for mark in found
        }
        if len(proofs) > 1:
            raise self.fault_in(
                column,
                proofs[","],
                f"{quoted(proofs[','])} has a decimal comma, but {quoted(proofs['.'])} in the "
                "same column has a decimal point. Use one or the other.",
            )
        doubtful = [cell for cell, found in options.items() if len(set(found.values())) > 1]
        if proofs or not doubtful:
            return next(iter(proofs), ".")
        if mark := self._mark_from_context(column, doubtful):
            return mark
        small, large = sorted(options[doubtful[0]].values(), key=abs)
        raise self.fault_in(
            column,
            doubtful[0],
            f"{quoted(doubtful[0])} is ambiguous: it may be a fraction or {large:.0f}. "
            f"Write {small:.4f} or {large:.0f}, and the rest of the column likewise.",
        )

    def _mark_from_context(self, column: int, doubtful: Sequence[str]) -> str | None:
        """Return the decimal mark that the rest of the file shows, for cells such as `1,234`."""
        rows = self.unfiltered or self.rows
        if marks := proven_marks(row.cells[column] for row in rows):
            return marks.pop() if len(marks) == 1 else None
        marks = proven_marks(c for row in rows[:_ROWS_OF_EVIDENCE] for c in row.cells)
        only_points = not any("," in cell for cell in doubtful)
        if only_points and self.delimiter == ",":
            return None if marks == {","} else "."
        if marks:
            return marks.pop() if len(marks) == 1 else None
        suspect = self.delimiter == ";" or looks_grouped(self.cells(column))
        return "." if only_points and not suspect else None


def _span_start(headings: Sequence[str], column: int) -> int:
    return next((i for i in range(column, 0, -1) if headings[i]), 0)


def is_total_row(row: Row, column: int) -> bool:
    label = row.cells[column]
    return is_total(label) if label else any(map(is_total, row.cells))
