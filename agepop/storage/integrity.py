"""Find damage, in the numbers as in the structure, before the HDF5 library meets it.

A checksum follows the end of the HDF5 data, where other readers do not look. A program that
changes the file through the library cuts it off, and the file is then read without one.
"""

import os
import struct
import zlib
from typing import BinaryIO

_MARK = b"agepop crc32"
_SEAL = struct.Struct(f"<{len(_MARK)}sI")
_BLOCK = 2**22


def seal(file: BinaryIO) -> None:
    """Add the checksum to a finished file."""
    file.write(_SEAL.pack(_MARK, _checksum(file, file.seek(0, os.SEEK_END))))


def verify(file: BinaryIO) -> bool:
    """Raise ValueError for damage. Return whether the file has a checksum."""
    size = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL.size, 0))
    mark, stated = _SEAL.unpack(file.read().ljust(_SEAL.size))
    if mark == _MARK and stated != _checksum(file, size):
        raise ValueError("it does not match its checksum")
    return bool(mark == _MARK)


def _checksum(file: BinaryIO, size: int) -> int:
    file.seek(0)
    checksum = 0
    for first in range(0, size, _BLOCK):
        checksum = zlib.crc32(file.read(min(_BLOCK, size - first)), checksum)
    return checksum
