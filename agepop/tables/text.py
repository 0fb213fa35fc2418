"""Text files: their encoding, their delimiter, and rows that do not fit the header."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, compress, islice
from math import inf
from operator import attrgetter
from typing import BinaryIO

from agepop.errors import ModelError
from agepop.importing import IMPORT_LOCK
from agepop.tables import layout
from agepop.tables.cells import is_numeral, matching, unpacked
from agepop.tables.lowestoft import read_lowestoft
from agepop.tables.selection import equal_to
from agepop.tables.sheet import Row, Sheet, fault
from agepop.tables.splitting import GAP, SPACE, Chunk, chunks_of, split

MOST_BYTES = 200_000_000
SMALLER = "Choose rows with where, or save those that you need as a file of their own."

_NOT_TEXT = "this is not text in UTF-8, UTF-16 or Windows-1252. Save the file as UTF-8."
_CONTROLS = bytes.maketrans(b"\x1a\x1b", b"  ")  # the end of a DOS file, and a terminal's colours
_MARKS = "\ufeff\x1a\0"  # at the ends of files, which may have been joined
_BLOCK = 1 << 20
_CHARACTERS = 1 << 16
_FIRST_LINES = 10_000
_ROWS_KEPT_WHOLE = 50_000
_MOST_EXAMPLES = 10_000
_WIDE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", *_WIDE, "cp1252")
_DELIMITERS = ("\t", ";", ",", "|", SPACE, GAP)  # in order of preference
_SAMPLE_WIDTH = 20_000
_COMMENT = re.compile(r'[ \t]*"?#(?!N/A|[A-Z/0]+[!?])')  # but not a spreadsheet's #REF!
_HARD_SPACE = re.compile(r"(?<!\d)\xa0|\xa0(?!\d{3})")  # as web pages align, but not in 1 000
_CELLS = attrgetter("cells")
_THOUSANDS = re.compile(r"\d{3}(?:[.,]\d+)?")


def decode(data: bytes) -> str:
    """The text of a table or a model file, in UTF-8, UTF-16 or UTF-32, or in Windows-1252.

    >>> [decode("é".encode(encoding)) for encoding in ("utf-8", "utf-16", "cp1252")]
    ['é', 'é', 'é']
    """
    try:
        return data.decode(_encoding(data))
    except (LookupError, UnicodeError):
        raise ModelError(_NOT_TEXT) from None


def _encoding(data: bytes) -> str:
    with IMPORT_LOCK:
        import chardet  # here, as the catalogue's models load faster without it

    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)
    return str(found["encoding"])


def read_text(
    file: BinaryIO, source: str, expected: Sequence[str], where: Mapping[str, str | float]
) -> Sheet:
    blocks, lines = _blocks(file, source), []
    for block in blocks:
        lines += block.split("\n")
        if len(lines) >= _FIRST_LINES:
            break
    if matrix := read_lowestoft(lines, source):
        return matrix
    lines = _without_comments(lines, expected)
    delimiter = max(_DELIMITERS, key=lambda delimiter: _merit(lines, delimiter, expected))
    later_lines = chain.from_iterable(map(_uncommented_lines, blocks))
    rest = chunks_of(chain(lines, later_lines), delimiter, source)
    rows = _held(map(Chunk.rows, rest), source, enough=_ROWS_KEPT_WHOLE)
    found = layout.find_header(rows, expected)
    if found is None:
        raise layout.no_table(source)
    header, body = rows[found.position].cells, layout.body(rows, found)
    above, below = layout.other_header_rows(rows, found)
    if delimiter in (SPACE, GAP):  # where a blank leaves no cell, only full rows line up
        above, below = ([row for row in part if len(row) == len(header)] for part in (above, below))
    elif below:
        header = _padded(header, max(len(header), layout.width(below[-1])))
    if _has_row_names(header, body, delimiter, "".join(lines[body[0].number - 1 :][:1])):
        header, above, below = ["", *header], [], []
    later = _held(_sifted(rest, header, where), source)
    body, ragged = _squared(header, layout.body(rows + later, found), delimiter, source)
    upper, lower = ([_padded(row, len(header)) for row in part] for part in (above, below))
    is_whole = not where or len(rows) < _ROWS_KEPT_WHOLE
    return Sheet(source, header, body, delimiter, (), upper, lower, ragged, is_whole)


def _blocks(file: BinaryIO, source: str) -> Iterator[str]:
    """Yield whole lines, many at a time. A block that is all ASCII says nothing of the encoding."""
    blocks = iter(lambda: file.read(_BLOCK) + file.readline(_BLOCK), b"")
    first = next(blocks, b"")
    sample = next((block for block in chain([first], blocks) if not block.isascii()), first)
    file.seek(0)
    try:
        text = io.TextIOWrapper(file, _encoding(sample.translate(_CONTROLS)))
    except LookupError:
        raise fault(source, _NOT_TEXT) from None
    try:
        with text:
            while block := text.read(_CHARACTERS) + text.readline(MOST_BYTES):
                block = block.removesuffix("\n")
                if any(mark in block for mark in _MARKS):
                    block = "\n".join(line.strip(_MARKS) for line in block.split("\n"))
                yield _HARD_SPACE.sub(" ", block) if "\xa0" in block else block
    except UnicodeError:
        raise fault(source, _NOT_TEXT) from None


def _uncommented_lines(block: str) -> Iterable[str]:
    return map(_unless_comment, block.split("\n")) if "#" in block else block.split("\n")


def _unless_comment(line: str) -> str:
    return "" if "#" in line and _COMMENT.match(line) else line


def _without_comments(lines: Sequence[str], expected: Sequence[str]) -> list[str]:
    """Blank the `#` lines, but for one that is the only header, as NumPy's `savetxt` writes it."""
    kept = list(map(_unless_comment, lines))
    first = next((i for i, line in enumerate(kept) if line.strip()), 0)
    if first and lines[first - 1].strip() and not _has_familiar_header(kept, expected):
        kept[first - 1] = lines[first - 1].lstrip("# \t")
    return kept


def _has_familiar_header(lines: Sequence[str], expected: Sequence[str]) -> bool:
    return any(_merit(lines, delimiter, expected)[0] for delimiter in _DELIMITERS)


def _merit(lines: Sequence[str], delimiter: str, expected: Sequence[str]) -> tuple[bool, float]:
    """Return whether a delimiter reveals familiar names, and how many first rows it fits."""
    sample = (line[:_SAMPLE_WIDTH] for line in lines if line.strip())
    try:
        rows = list(split(list(islice(sample, layout.HEADER_SEARCH + 20)), delimiter))
    except csv.Error:
        return False, -1
    found = layout.find_header(rows, expected)
    if found is None:
        return False, -1
    header, body = rows[found.position].cells, layout.body(rows, found)
    fitting = sum(layout.fits(row.cells, header) for row in body)
    with_row_names = sum(len(row.cells) == len(header) + 1 for row in body)
    score = max(fitting, with_row_names - 0.5)
    return found.familiar > 0, score


def _held(parts: Iterable[list[Row]], source: str, *, enough: float = inf) -> list[Row]:
    held, size = [], 0
    for rows in parts:
        held += rows
        if (size := size + len(" ".join(map(" ".join, map(_CELLS, rows))))) > MOST_BYTES:
            raise fault(
                source, f"the rows are over the limit of {MOST_BYTES / 1e6:g} MB. {SMALLER}"
            )
        if len(held) >= enough:
            break
    return held


def _sifted(
    chunks: Iterable[Chunk], header: Sequence[str], where: Mapping[str, str | float]
) -> Iterator[list[Row]]:
    """Yield the rows that may have the wanted values, and those that selecting them must see.

    These are the next row, any ragged one, and an example of each other value for a message.
    """

    def test_for(wanted: str | float) -> Callable[[str], bool]:
        return lru_cache(_MOST_EXAMPLES)(
            lambda x: bool(equal_to(wanted, {x.strip(), *unpacked(x.strip())}))
        )

    tests = []
    for name, wanted in where.items():
        packed = [i for i, title in enumerate(header) if matching(unpacked(title), name)]
        tests += [(i, test_for(wanted)) for i in (matching(header, name) or packed)[:1]]
    if not tests:
        yield from map(Chunk.rows, chunks)
        return
    least = max(i + 1 for i, _ in tests)
    seen: set[tuple[int, str]] = set()
    follows_kept = True
    for chunk in chunks:
        ragged, examples = chunk.ragged(least, len(header)), []
        kept: Sequence[int] = range(len(chunk))
        if ragged:
            kept = sorted(set(kept) - set(ragged))
        for i, test in tests:
            cells = chunk.column(i, kept)
            distinct = set(cells)
            accepted = set(filter(test, distinct))
            for cell in sorted(distinct - accepted):
                if len(seen) < _MOST_EXAMPLES and (i, cell) not in seen:
                    seen.add((i, cell))
                    examples.append(kept[cells.index(cell)])
            kept = list(compress(kept, map(accepted.__contains__, cells))) if accepted else []
        kept = [*kept, *ragged]
        shown = {*kept, *(k + 1 for k in kept), *examples, *([0] if follows_kept else [])}
        follows_kept = len(chunk) in shown
        yield chunk.rows(sorted(shown - {len(chunk)}))


def _has_row_names(
    header: Sequence[str], body: Sequence[Row], delimiter: str, first_line: str
) -> bool:
    """Tell whether rows start with a name that the header has no cell for, as R writes them.

    A number split at its decimal comma or between its thousands also makes a cell too many, so
    names without quotes must be the row numbers, and the extra cell must have no other cause.
    """
    if any(len(row.cells) != len(header) + 1 for row in body):
        return False
    if not any(row.cells[-1] for row in body):
        return False
    if first_line.lstrip().startswith('"'):
        return len({row.cells[0] for row in body}) == len(body)
    if delimiter == "," or any(row.cells[0] != str(i) for i, row in enumerate(body, 1)):
        return False
    return delimiter != SPACE or not all(
        any(map(_THOUSANDS.fullmatch, row.cells[2:])) for row in body
    )


def _squared(
    header: Sequence[str], body: Sequence[Row], delimiter: str, source: str
) -> tuple[list[Row], dict[int, str]]:
    """Return rows as long as the header, and the fault of each that differs by more than blanks."""
    size = len(header)
    if set(map(len, map(_CELLS, body))) <= {size}:
        return list(body), {}
    ragged = {}
    aligned = delimiter in (SPACE, GAP)
    least = size if aligned else max(map(_numeric_width, body))
    ends = [row.cells[-1] for row in body if len(row.cells) == size]
    room = size - (delimiter == "," and bool(ends) and not any(map(is_numeral, ends)))
    for row in body:
        # A number cut at its comma may spill into a last column that otherwise has no numbers.
        spills = len(row.cells) > size and _numeric_width(row) > room
        if spills or layout.width(row.cells) > size:
            remedy = "Put quotes around any cell that holds the delimiter, and name every column."
        elif len(row.cells) < min(least, size):
            remedy = "Fill in what is missing, or start the row with # if it is a remark."
        else:
            continue
        ragged[row.number] = (
            f"there are {len(row.cells)} cells, but the header has {size}. {remedy}"
        )
    if len(ragged) == len(body):
        raise fault(source, ragged[body[0].number], row=body[0].number)
    return [Row(row.number, _padded(row.cells, size)) for row in body], ragged


def _padded(cells: Sequence[str], size: int) -> list[str]:
    return [*cells, *[""] * size][:size]


def _numeric_width(row: Row) -> int:
    """Return the number of cells up to the last that holds a number."""
    return next((i for i in range(len(row.cells), 0, -1) if is_numeral(row.cells[i - 1])), 0)
