"""The one way in for users' tables and observations."""

import stat
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from agepop.tables.messages import fault
from agepop.tables.sheet import Sheet
from agepop.tables.text import read_text
from agepop.tables.workbook import read_workbook

MOST_BYTES = 200_000_000

_SMALLER = "Save the rows that you need as a file of their own."
_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as plain xlsx or as CSV.",
    b"\x1f\x8b": "compressed. Unpack it first.",
    b"%PDF": "a PDF. Copy the table into a CSV file.",
    b"\x89HDF": "an HDF5 file. Export the table as CSV.",
}


def read_sheet(
    path: Path,
    *,
    expected: Sequence[str] = (),
    source: str | None = None,
    worksheet: str | None = None,
) -> Sheet:
    """Read CSV, TSV, aligned text or xlsx, going by the content and not by the file's name.

    `expected` lists columns that will be asked for, which helps to tell the header from the
    titles above it. `source` is what errors call the file: by default, its path.
    """
    source = source or str(path)
    try:
        with _opened(path, source) as file:
            return _read(file, source, expected, worksheet)
    except FileNotFoundError:
        problem = f"there is no file at {path.absolute()}. Check the path."
    except OSError as error:
        problem = f"the file cannot be read ({error.strerror}). Check its path and permissions."
    except MemoryError:
        problem = f"the table does not fit in memory. {_SMALLER}"
    raise fault(source, problem)


def _opened(path: Path, source: str) -> BinaryIO:
    try:
        status = path.stat()
    except ValueError as error:
        raise fault(source, f"the file cannot be read ({error}). Check its path.") from None
    if not stat.S_ISREG(status.st_mode):
        raise fault(source, "this is a folder or a device. Give the path of a file.")
    if status.st_size > MOST_BYTES:
        raise fault(source, f"the file is over the limit of {MOST_BYTES / 1e6:g} MB. {_SMALLER}")
    return path.open("rb")


def _read(file: BinaryIO, source: str, expected: Sequence[str], worksheet: str | None) -> Sheet:
    start = file.read(len(_ZIP))
    file.seek(0)
    if not start:
        raise fault(source, "the file is empty. Save or export the table again.")
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise fault(source, f"the file is {description}")
    if start == _ZIP:
        return read_workbook(file, source, expected, worksheet, MOST_BYTES)
    if worksheet is not None:
        raise fault(source, "this is text, and only xlsx has worksheets. Leave out the sheet.")
    return read_text(file.read(), source, expected)
