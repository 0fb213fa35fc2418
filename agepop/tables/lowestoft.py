"""Matrices without a header, whose years and ages are given as ranges above them.

This is the Lowestoft format of fish stock assessments: a title, two codes, the first and last year,
the first and last age, and a code for the shape of the numbers that follow.
"""

import re
from collections.abc import Sequence
from itertools import islice

from agepop.tables.cells import is_numeral
from agepop.tables.sheet import Row, Sheet, fault

_PREAMBLE = re.compile(r"\d+ \d+\n([12]\d{3}) ([12]\d{3})\n(\d\d?) (\d\d?)\n(\d)")
_SHAPES = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}
"""For each code, whether the numbers vary by year and by age."""


def read_lowestoft(lines: Sequence[str], source: str) -> Sheet | None:
    """Return the numbers under a header of ages, or None if the file is not of this kind."""
    split = (Row(number, line.replace(",", " ").split()) for number, line in enumerate(lines, 1))
    rows = (row for row in split if row.cells and row.number > 1)
    preamble = list(islice(rows, 4))
    match = _PREAMBLE.fullmatch("\n".join(" ".join(row.cells) for row in preamble))
    if match is None:
        return None
    first, last, youngest, oldest, code = map(int, match.groups())
    if code not in _SHAPES:
        problem = f"the format code {code} is not one of 1, 2, 3 and 5. Save the table as CSV."
        raise fault(source, problem, row=preamble[3].number)
    by_year, by_age = _SHAPES[code]
    years, ages = range(first, last + 1 if by_year else first + 1), range(youngest, oldest + 1)
    body, width = [row for row in rows if is_numeral(row.cells[0])], len(ages) if by_age else 1
    if len(body) != len(years) or not (years and ages):
        problem = f"the years and the format code call for {len(years)} rows, not {len(body)}."
        raise fault(source, f"{problem} Correct either.", row=preamble[1].number)
    for row in body:
        if len(row.cells) != width:
            problem = (
                f"the ages and the format code call for {width} numbers, not {len(row.cells)}."
            )
            raise fault(source, f"{problem} Correct either.", row=row.number)
    labelled = [
        Row(row.number, [str(year), *list(row.cells) * (len(ages) // width)])
        for year, row in zip(years, body, strict=True)
    ]
    return Sheet(source, ["year", *map(str, ages)], labelled, ",")
