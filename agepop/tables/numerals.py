"""Numbers as they are written, with either decimal mark and any thousands separator."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_MISSING = {"", ".", "..", "...", "-", "–", "—", ":", "?", "na", "n/a", "#n/a", "nan", "null"}
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"-?\d{1,99}(?:\.\d+)?(?:[eE][-+]?\d\d?)?", re.ASCII)  # and so finite
_TYPOGRAPHY = str.maketrans("−–’", "--'")


def _grammar(mark: str, separator: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{separator} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    exponent = r"(?:[eE][-+]?\d+)?"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){exponent}"
    return re.compile(rf"[-+]?(?:{plain}|(?:{thousands}|{lakhs})(?:[{mark}]\d+)?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Exact(str):
    """A cell that was stored as a number, so that no locale has a say in its value."""


def readings(cell: str) -> dict[str, float]:
    """Return what a cell is worth under each decimal mark that makes sense of it.

    >>> readings("1,234"), readings("1 234,5"), readings("NA")
    ({'.': 1234.0, ',': 1.234}, {',': 1234.5}, {})
    """
    if isinstance(cell, Exact):
        return dict.fromkeys(_GRAMMARS, float(cell))
    text = _in_ascii(cell)
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def are_plain(cells: Sequence[str]) -> bool:
    """Tell whether all cells are beyond doubt what `float` makes of them, which is much faster."""
    if not all(map(_PLAIN.fullmatch, cells)):
        return False
    return not any("." in cell for cell in cells) or any(len(readings(c)) == 1 for c in cells)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks without which some cell would not be a number."""
    return {mark for options in map(readings, set(cells)) if len(options) == 1 for mark in options}


def looks_grouped(cells: Iterable[str]) -> bool:
    """Tell whether points seem to part thousands, as in a column with both 91.400 and 950.

    No format for decimals keeps the zeros of the first and gives none to the second. Nor is a whole
    950 likely among numbers with three decimals, unless it is a radix such as 100.
    """
    distinct = set(cells)
    pads = any("." in cell and cell.endswith("0") for cell in distinct)
    whole = {cell for cell in distinct if cell.isdigit()} - {"0"}
    return bool(whole) if pads else max(map(len, whole - {"100"}), default=0) == len("950")


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(_in_ascii(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def _in_ascii(cell: str) -> str:
    """Replace wide digits and typographic signs, but not superscripts: 10³ is not 103."""
    if cell.isascii():
        return cell
    return "".join(
        char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char)
        for char in cell
    ).translate(_TYPOGRAPHY)
