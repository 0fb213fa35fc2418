"""Excel workbooks, read through openpyxl."""

import math
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

from agepop.errors import ModelError
from agepop.tables import layout, names
from agepop.tables.messages import choose_from, fault, listed, quoted
from agepop.tables.numerals import Exact
from agepop.tables.sheet import Row, Sheet

_MOST_CELLS = 20_000_000


def read_workbook(
    file: BinaryIO, source: str, expected: Sequence[str], worksheet: str | None, most_bytes: int
) -> Sheet:
    """Return the worksheet named, or else the one whose header best fits the expected names."""
    try:
        _check_unpacked_size(file, source, most_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and other things not read here
            sheets = _worksheets(file, source)
            chosen = _chosen(sheets, source, worksheet)
            rows = {title: _rows(sheets[title], source) for title in chosen}
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        problem = "this is not a sound xlsx workbook. Save it again, as xlsx or CSV."
        raise fault(source, problem) from error
    title, header = _best_fit(rows, source, expected)
    if len(sheets) > 1:
        source = f"{source}, worksheet {quoted(title)}"
    return Sheet(source, rows[title][header.position].cells, layout.body(rows[title], header))


def _best_fit(
    worksheets: Mapping[str, Sequence[Row]], source: str, expected: Sequence[str]
) -> tuple[str, layout.Header]:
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
            f"any of the worksheets {listed(best)} could be meant. Say which, with sheet = "
            f"{quoted(best[0])} (in a command, --sheet).",
        )
    return best[0], headers[best[0]]


def _chosen(sheets: Mapping[str, Any], source: str, wanted: str | None) -> list[str]:
    """Return the title that is wanted, whatever its case, or else all that are not hidden."""
    if wanted is None:
        return [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if wanted in sheets:
        return [wanted]
    if found := [t for t in sheets if names.tidy(t).casefold() == names.tidy(wanted).casefold()]:
        return found
    raise fault(source, f"there is no worksheet {quoted(wanted)}. {choose_from(sheets, wanted)}")


def _worksheets(file: BinaryIO, source: str) -> dict[str, Any]:
    try:
        import openpyxl
    except ImportError:
        raise fault(
            source, "reading xlsx needs openpyxl. Run `pip install openpyxl`, or save it as CSV."
        ) from None
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return {sheet.title: sheet for sheet in book.worksheets}


def _check_unpacked_size(file: BinaryIO, source: str, most_bytes: int) -> None:
    """The sizes that an archive states can be trusted, as zipfile unpacks no further."""
    with zipfile.ZipFile(file) as archive:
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
