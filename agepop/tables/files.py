"""The one way in for users' tables and observations."""

import stat
from collections.abc import Sequence
from pathlib import Path

from agepop.tables.messages import fault
from agepop.tables.sheet import Sheet
from agepop.tables.text import read_text
from agepop.tables.workbook import read_workbook

MOST_BYTES = 200_000_000

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as plain xlsx or as CSV.",
    b"\x1f\x8b": "compressed. Unpack it first.",
    b"%PDF": "a PDF. Copy the table into a CSV file.",
    b"\x89HDF": "an HDF5 file. Export the table as CSV.",
}


def read_sheet(path: Path, *, expected: Sequence[str] = (), source: str | None = None) -> Sheet:
    """Read CSV, TSV, aligned text or xlsx, going by the content and not by the file's name.

    `expected` lists columns that will be asked for, which helps to tell the header from the
    titles above it. `source` is what errors call the file: by default, its path.
    """
    source = source or str(path)
    data = _contents(path, source)
    if not data:
        raise fault(source, "the file is empty. Save or export the table again.")
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise fault(source, f"the file is {description}")
    if data.startswith(_ZIP):
        return read_workbook(data, source, expected, MOST_BYTES)
    return read_text(data, source, expected)


def _contents(path: Path, source: str) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            problem = "this is a folder or a device. Give the path of a file."
        elif status.st_size > MOST_BYTES:
            problem = (
                f"the file is over the limit of {MOST_BYTES / 1e6:g} MB. "
                "Save the rows that you need as a file of their own."
            )
        else:
            return path.read_bytes()
    except FileNotFoundError:
        problem = f"there is no file at {path.absolute()}. Check the path."
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        problem = f"the file cannot be read ({reason}). Check its path and permissions."
    raise fault(source, problem)
