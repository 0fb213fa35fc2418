"""The rows of a sheet that a table uses.

`where` refuses to drop a row whose label seems to be a slip for the one that is wanted.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from agepop.errors import ModelError
from agepop.tables.cells import is_missing, readings, tidy
from agepop.tables.columns import Columns
from agepop.tables.sheet import Sheet, choose_from, is_total_row, quoted
from agepop.types import Integers

Wanted = str | float
Mask = NDArray[np.bool_]

_LONGEST_CODE = 3


def select(sheet: Sheet, columns: Columns) -> Sheet:
    """Return the rows whose columns have the wanted values. It is an error if there are none."""
    wishes = list(columns.where.items())
    masks = [_matches(sheet, column, wanted) for column, wanted in wishes]
    axes = [axis for axis in columns.axes if axis not in columns.where]
    for i, (column, wanted) in enumerate(wishes):
        left, kept = _among(sheet, masks[:i], masks[i])
        if not any(kept):
            remedy = choose_from(left.cells(column), wanted)
            raise sheet.fault(f"no row has the value {quoted(wanted)}. {remedy}", column=column)
        _check_neighbours(left, column, kept, wanted, axes)
    for i, (column, wanted) in enumerate(wishes if sheet.is_whole else ()):
        rivals, kept = _among(sheet, masks[:i] + masks[i + 1 :], masks[i])
        _check_strays(rivals, column, kept, wanted, axes, by_age=columns.age in axes)
    return _passing(sheet, masks)


def check_ragged_rows(
    sheet: Sheet, columns: Columns, selected: Sheet, chosen: Sheet, used: Integers
) -> None:
    """Refuse a row with too many or too few cells that was set aside, perhaps only for that reason.

    Such a row lies among rows in use, or has the wanted values in other columns. `selected` has the
    rows that `where` keeps, and `used` indexes those of them, in `chosen`, that the table reads.
    """
    if not sheet.ragged:
        return
    in_use = {chosen.rows[i].number for i in used.ravel().tolist()}
    kept = {row.number for row in selected.rows}
    words = [re.sub(r"\W|\.0$", "", str(wanted)).casefold() for wanted in columns.where.values()]
    for i, row in enumerate(sheet.rows):
        if row.number in sheet.ragged and not any(is_total_row(row, c) for c in columns.axes):
            beside = {x.number for x in sheet.rows[max(i - 1, 0) : i + 2]} - {row.number}
            text = re.sub(r"\W", "", "".join(row.cells)).casefold()
            if beside <= in_use or (row.number not in kept and all(x in text for x in words)):
                raise sheet.fault("", row=i)


def _matches(sheet: Sheet, column: int, wanted: Wanted) -> Mask:
    cells = sheet.cells(column)
    accepted = equal_to(wanted, set(cells))
    return np.fromiter(map(accepted.__contains__, cells), bool)


def _passing(sheet: Sheet, masks: Sequence[Mask]) -> Sheet:
    return (
        sheet.keeping(list(compress(sheet.rows, np.all(masks, axis=0).tolist())))
        if masks
        else sheet
    )


def _among(sheet: Sheet, masks: Sequence[Mask], last: Mask) -> tuple[Sheet, list[bool]]:
    """Return the rows that pass the masks, and whether each passes the last one too."""
    return _passing(sheet, masks), (last[np.all(masks, axis=0)] if masks else last).tolist()


def equal_to(wanted: Wanted, cells: set[str]) -> set[str]:
    """Return the cells that say `wanted`. Case counts only in short codes: `Aa` is not `aa`."""
    if not isinstance(wanted, str | bool):
        return {cell for cell in cells if wanted in readings(cell).values()}
    text = tidy(str(wanted))
    alike = {cell for cell in cells if tidy(cell).casefold() == text.casefold()}
    exact = {cell for cell in alike if tidy(cell) == text}
    return exact if exact and len(text) <= _LONGEST_CODE else alike


def _check_neighbours(
    sheet: Sheet, column: int, kept: Sequence[bool], wanted: Wanted, axes: Sequence[int]
) -> None:
    """Refuse to drop the next row if it is under a merged cell, or is a lone `Niger*`.

    A blank row that repeats an age and time of the kept rows starts another group.
    """
    cells = sheet.cells(column)
    sizes = Counter(cells)
    filled = {tuple(row.cells[axis] for axis in axes) for row in compress(sheet.rows, kept)}
    beside = {i + step for i in compress(range(len(kept)), kept) for step in (-1, 1)}
    for i in sorted(beside - {-1, len(cells)}):
        if kept[i] or is_total_row(sheet.rows[i], column):
            continue
        is_blank = not cells[i] or (not isinstance(wanted, str) and is_missing(cells[i]))
        if is_blank and tuple(sheet.rows[i].cells[axis] for axis in axes) not in filled:
            raise _doubt(sheet, i, column, wanted, "the value is missing")
        is_lone = sheet.is_whole and len(sizes) < len(cells) and sizes[cells[i]] == 1
        if is_lone and _mentions(cells[i], wanted):
            raise _doubt(sheet, i, column, wanted, f"only this row has {quoted(cells[i])}")


def _check_strays(
    sheet: Sheet,
    column: int,
    kept: Sequence[bool],
    wanted: Wanted,
    axes: Sequence[int],
    *,
    by_age: bool,
) -> None:
    """Refuse to drop a row that has an age or time that the kept rows lack, and an odd label.

    True groups repeat each other's ages. A label is odd if it repeats none of the kept ones, and
    either looks like the wanted label or is on one row beside whole groups. A row is odd too if it
    is the only one to repeat an age within its own group.
    """
    places = list(zip(*map(sheet.cells, axes), strict=True))
    filled = set(compress(places, kept))
    if filled.issuperset(places):
        return
    groups: dict[str, list[int]] = defaultdict(list)
    for i, row in enumerate(sheet.rows):
        if not (kept[i] or any(is_total_row(row, c) for c in (column, *axes))):
            groups[row.cells[column]].append(i)
    apart = {k for k, rows in groups.items() if filled.isdisjoint(places[i] for i in rows)}
    usual = {places[i] for label, rows in groups.items() if label not in apart for i in rows}
    for label, rows in groups.items():
        if label in apart:
            lone = len(rows) == 1 and len(filled) > 1
            left_out = lone and by_age and places[rows[0]] in usual
            strays = rows if left_out or _resembles(label, wanted, lone=lone) else []
        else:
            counts = Counter(places[i] for i in rows)
            once = len(rows) == len(counts) + 1
            strays = [i for i in rows if once and counts[places[i]] > 1 and places[i] not in filled]
        if strays:
            stray = min(strays, key=lambda i: not any(kept[max(i - 1, 0) : i + 2]))
            lacked = " and ".join(map(quoted, places[stray]))
            doubt = f"{quoted(label)} seems to be a slip, and the rows kept lack {lacked}"
            raise _doubt(sheet, stray, column, wanted, doubt)


def _resembles(label: str, wanted: Wanted, *, lone: bool) -> bool:
    """Tell a misspelling, a short form or a blank from another name, such as `Site 2`."""
    text = wanted if isinstance(wanted, str) else str(wanted).removesuffix(".0")
    words, others = (re.findall(r"[^\W_]+", tidy(t).casefold()) for t in (label, text))
    if not words or "".join(words) == "".join(others):
        return not readings(label)  # -1 is no slip for 1
    return len(words) == len(others) and all(
        _is_slip(*sorted(pair, key=len), lone=lone) for pair in zip(words, others, strict=True)
    )


def _is_slip(short: str, long: str, *, lone: bool) -> bool:
    """Tell whether a word is the other, cut to a code, or with one key mistyped."""
    if short == long or (len(short) <= _LONGEST_CODE and long.isalpha() and long.startswith(short)):
        return True
    if len(long) <= _LONGEST_CODE or (short.isdigit() and not lone):
        return False
    start = next((i for i, char in enumerate(short) if char != long[i]), len(short))
    a, b = short[start:], long[start:]
    return b[1:] in (a, a[1:]) or a == b[1::-1] + b[2:]


def _mentions(cell: str, wanted: Wanted) -> bool:
    """Tell whether a cell has the wanted name as whole words, among marks or other words."""
    if not isinstance(wanted, str) or len(wanted) <= _LONGEST_CODE:
        return False
    return re.search(rf"\b{re.escape(tidy(wanted))}\b", tidy(cell), re.I) is not None


def _doubt(sheet: Sheet, row: int, column: int, wanted: Wanted, doubt: str) -> ModelError:
    return sheet.fault(
        f"{doubt}, so the row may or may not belong to {quoted(wanted)}. "
        "Give every row of a group the same value, and other groups names of their own.",
        row=row,
        column=column,
    )
