"""Lines of text cut into cells, a thousand lines at a time.

Lines that all have the same number of cells are cut into columns by a few calls, and a row is made
only of those that are kept.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice, repeat

from agepop.tables.cells import is_numeral
from agepop.tables.sheet import Row, fault

SPACE, GAP = " ", "  "
"""The delimiters of aligned text: any space, or two and more."""

_CHUNK = 1024
_IN_PHRASES = ('"', " (", " [", " to ", "nder ", " than ", "< ", " and ", " or ")
_GAPS = re.compile(r"[ \t]{2,}|\t")
_WORD = re.compile(
    r"""  "([^"]*)"
        | ( (?:\d+\ to|[Uu]nder|[Ll]ess\ than|<)\ \d+ (?:\ years?)?
          | \d+ (?:\ years)? \ (?:and|or)\ [a-z]+
          | [^ \t]+ (?:\ \([^()]*\) | \ \[[^\[\]]*\])? )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Chunk:
    """Successive rows that are not empty: as columns if they are equally long, or else as rows."""

    first_number: int = 0
    columns: Sequence[Sequence[str]] = ()
    """Their cells may still have spaces around them."""
    uneven: Sequence[Row] = ()

    def __len__(self) -> int:
        return len(self.columns[0] if self.columns else self.uneven)

    def column(self, column: int, rows: Sequence[int]) -> Sequence[str]:
        """Return the cells of a column in some rows, whose indices rise."""
        if not (self.columns and rows):
            return [self.uneven[k].cells[column] for k in rows]
        cells = self.columns[column]
        return cells if len(rows) == len(cells) else [cells[k] for k in rows]

    def ragged(self, least: int, most: int) -> list[int]:
        """Return the rows with fewer cells than `least`, or with more filled ones than `most`."""
        if not self.columns:
            rows = enumerate(self.uneven)
            return [k for k, (_, cells) in rows if len(cells) < least or any(cells[most:])]
        if len(self.columns) < least:
            return list(range(len(self)))
        beyond = map("".join, zip(*self.columns[most:], strict=True))
        return [k for k, text in enumerate(beyond) if text.strip()]

    def rows(self, rows: Sequence[int] | None = None) -> list[Row]:
        rows = range(len(self)) if rows is None else rows
        if not self.columns:
            return [self.uneven[k] for k in rows]
        columns = (_stripped(self.column(i, rows)) for i in range(len(self.columns)))
        numbered = zip(
            map(self.first_number.__add__, rows), zip(*columns, strict=True), strict=True
        )
        return list(map(tuple.__new__, repeat(Row), numbered))  # as Row._make does, but faster


def _stripped(cells: Sequence[str]) -> Iterator[str]:
    stripped = list(map(str.strip, cells))
    shared: dict[str, str] = {}  # one copy of each label saves much memory
    return map(shared.setdefault, stripped, stripped)


def chunks_of(lines: Iterator[str], delimiter: str, source: str) -> Iterator[Chunk]:
    number = 1
    while some := list(islice(lines, _CHUNK)):
        columns = _even_columns(some, delimiter)
        if columns and (
            all(map(str.strip, columns[0]))
            or all(map(str.strip, map("".join, zip(*columns, strict=True))))
        ):
            yield Chunk(number, columns)
            number += len(some)
            continue
        rows, taken = [], count(number)  # a quoted cell may run on into later lines
        counted = (line for line, _ in zip(chain(some, lines), taken, strict=False))
        for row in _checked_rows(counted, delimiter, source, number):
            rows.append(row)
            if row.number >= number + len(some) - 1:
                break
        number = next(taken)
        yield Chunk(uneven=rows)


def _even_columns(lines: list[str], delimiter: str) -> Sequence[Sequence[str]]:
    """Return the columns, if each line is a row and all have as many cells."""
    rows: list[list[str]]
    if delimiter == GAP:
        rows = list(map(_split_at_gaps, lines))
    elif delimiter == SPACE:
        rows = list(map(str.split if _has_only_words(" ".join(lines)) else _split_at_spaces, lines))
    elif '"' in (text := f"{delimiter}\n{delimiter}".join(lines)):
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return ()
    else:
        cells, step = text.split(delimiter), lines[0].count(delimiter) + 2
        is_even = len(cells) + 1 == step * len(lines) and set(cells[step - 1 :: step]) <= {"\n"}
        most = csv.field_size_limit()
        if not is_even or (len(text) > most and max(map(len, cells)) > most):
            return ()
        return [cells[i::step] for i in range(step - 1)]
    is_even = len(rows) == len(lines) and len(set(map(len, rows))) == 1
    return list(zip(*rows, strict=True)) if is_even else ()


def split(lines: Iterable[str], delimiter: str, first_number: int = 1) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    if delimiter in (SPACE, GAP):
        cut = _split_at_spaces if delimiter == SPACE else _split_at_gaps
        rows: Iterator[Row] = map(Row, count(first_number), map(cut, lines))
    else:
        rows = _split_delimited(lines, delimiter, first_number)
    return (row for row in rows if any(row.cells))


def _has_only_words(text: str) -> bool:
    """Tell whether every space parts two cells, as it does not in `85 and over`."""
    return text.replace("\t", " ").isprintable() and not any(map(text.__contains__, _IN_PHRASES))


def _split_at_spaces(line: str) -> list[str]:
    if _has_only_words(line):
        return line.split()
    return [(in_quotes or word).strip() for in_quotes, word in _WORD.findall(line)]


def _split_at_gaps(line: str) -> list[str]:
    return [cell.strip('"').strip() for cell in _GAPS.split(line.strip())]


def _split_delimited(lines: Iterable[str], delimiter: str, first_number: int) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first_number
    for cells in reader:
        yield Row(number, tuple(map(str.strip, cells)))
        number = first_number + reader.line_num


def _checked_rows(
    lines: Iterable[str], delimiter: str, source: str, first_number: int
) -> Iterator[Row]:
    number = first_number - 1
    try:
        for row in split(lines, delimiter, first_number):
            number = row.number
            if "\n" in "".join(row.cells) and _swallows_rows(row, delimiter):
                problem = "a quotation mark takes in the rows below. Close it or remove it."
                raise fault(source, problem, row=number)
            yield row
    except csv.Error:
        problem = "a cell runs on for too long. Look for a quotation mark that is not closed."
        raise fault(source, problem, row=number + 1) from None


def _swallows_rows(row: Row, delimiter: str) -> bool:
    inner = (line.split(delimiter) for cell in row.cells for line in cell.split("\n")[1:])
    return any(
        len(cells) >= max(len(row.cells) - 1, 2) and any(is_numeral(c.strip()) for c in cells)
        for cells in inner
    )
