"""Excel workbooks, read through openpyxl."""

import io
import math
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from agepop.errors import ModelError
from agepop.tables import layout
from agepop.tables.messages import fault, listed
from agepop.tables.numerals import Exact
from agepop.tables.sheet import Row, Sheet

_MOST_CELLS = 20_000_000


def read_workbook(data: bytes, source: str, expected: Sequence[str], most_bytes: int) -> Sheet:
    """Return the one worksheet whose header best fits the expected names."""
    worksheets = _worksheets(data, source, most_bytes)
    headers = {
        title: header
        for title, rows in worksheets.items()
        if (header := layout.find_header(rows, expected))
    }
    if not headers:
        raise layout.no_table(source)
    most_familiar = max(header.familiar for header in headers.values())
    best = [title for title, header in headers.items() if header.familiar == most_familiar]
    if len(best) > 1:
        raise fault(
            source,
            f"any of the worksheets {listed(best)} could be meant. "
            "Save the right one as a file of its own.",
        )
    rows, header = worksheets[best[0]], headers[best[0]]
    return Sheet(source, rows[header.position].cells, layout.body(rows, header))


def _worksheets(data: bytes, source: str, most_bytes: int) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError:
        raise fault(
            source, "reading xlsx needs openpyxl. Run `pip install openpyxl`, or save it as CSV."
        ) from None
    try:
        _check_unpacked_size(data, source, most_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and other things not read here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return {sheet.title: _rows(sheet, source) for sheet in visible}
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        problem = "this is not a sound xlsx workbook. Save it again, as xlsx or CSV."
        raise fault(source, problem) from error


def _check_unpacked_size(data: bytes, source: str, most_bytes: int) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > most_bytes:
        raise fault(
            source,
            f"the workbook unpacks to more than the limit of {most_bytes / 1e6:g} MB. "
            "Save the rows that you need as CSV.",
        )


def _rows(worksheet: Any, source: str) -> list[Row]:
    """Return the rows that are neither empty nor comments, all of one length."""
    worksheet.reset_dimensions()  # some programs state a size that leaves rows out
    rows: list[Row] = []
    longest = 1
    for number, values in enumerate(worksheet.iter_rows(values_only=True), 1):
        longest = max(longest, len(values))
        if max(number, (len(rows) + 1) * longest) > _MOST_CELLS:
            problem = "the worksheet spans too many cells. Save the rows that you need as CSV."
            raise fault(source, problem, row=number)
        cells = [_cell(value) for value in values]
        if any(cells) and not cells[0].startswith("# "):
            rows.append(Row(number, cells))
    return [Row(number, [*cells, *[""] * (longest - len(cells))]) for number, cells in rows]


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return Exact(repr(value))
    return "" if value is None else str(value).strip()
