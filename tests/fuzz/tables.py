"""Fuzz the table reader, which may raise nothing but `ModelError`. Needs `pip install atheris`.

python tests/fuzz/tables.py -max_total_time=600 [FOLDER_OF_SAMPLES]
"""

import contextlib
import io
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import atheris
import openpyxl

with atheris.instrument_imports(include=["agepop.tables", "agepop.inference.observations"]):
    from agepop.errors import ModelError
    from agepop.inference.observations import read_observations
    from agepop.tables import Table, from_arrays, read_table, to_arrays

WORKSHEET = "xl/worksheets/sheet1.xml"
KEYS = [
    {"column": column, "where": where, **meaning}
    for column in (None, "mx")
    for where in ({}, {"sex": "female"}, {"year": 2000})
    for meaning in (
        {},
        {"open": True, "interpolate": "pchip"},
        {"as_": "counts", "interpolate": "linear"},
        {"as_": "survivorship", "interpolate": "pchip"},
        {"as_": "pulses", "open": True},
    )
]


def workbook_around(worksheet):
    """A sound archive, as the fuzzer cannot get changes past a checksum."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in blank.namelist():
            archive.writestr(name, worksheet if name == WORKSHEET else blank.read(name))
    return packed.getvalue()


def read(data):
    """The last byte chooses the keys, and the others are the file."""
    content, keys = data[:-1], KEYS[sum(data[-1:]) % len(KEYS)]
    path.write_bytes(workbook_around(content) if content.startswith(b"<worksheet") else content)
    with contextlib.suppress(ModelError):
        read_observations(path, ["mx"])
    try:
        values = read_table(Table(path.name, **keys), folder=path.parent, max_age=None)
    except ModelError:
        return
    try:
        from_arrays(to_arrays(values))
    except ModelError as error:
        raise AssertionError("the table that was read is not sound") from error


if __name__ == "__main__":
    warnings.simplefilter("error")
    path = Path(tempfile.mkdtemp(), "table")
    openpyxl.Workbook().save(saved := io.BytesIO())
    blank = zipfile.ZipFile(saved)
    atheris.Setup(sys.argv, read)
    atheris.Fuzz()
