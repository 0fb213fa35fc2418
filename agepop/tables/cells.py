"""What the text of one cell says: the name of a column, a number, a date, or a mark for a gap.

Names are compared as a reader would compare them. Numbers may have either decimal mark and any
thousands separator.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

_UNITS = r"(?:years?|yrs?|y|months?|weeks?|wks?|days?|d|hours?|h)"
_AGE = re.compile(rf"ages?(?: ?(?:group|grp|class|interval|x))?(?: ?(?:in )?{_UNITS})?")
_TIME = re.compile(
    rf"(?:calendar )?years?|yr|(?:time )?period|month|week|day|t|time(?: ?(?:in )?{_UNITS})?"
)
_OF_AGE = re.compile(r"\( ?x ?\)$")
_PERIOD = re.compile(r"X?([12]\d{3})(?:\.0| ?(?:[-–—._ ]|to) ?([12]\d{3}))?", re.ASCII)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_TRAILING_UNIT = re.compile(r"(?<=.)(?:\([^()]*\)|\[[^\[\]]*\]|, [^,]*)$")

_MISSING = {"", ".", "..", "...", "-", "–", "—", ":", "?", "na", "n/a", "#n/a", "nan", "null"}
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"(?:-?\d{1,99}(?:\.\d+)?(?:[eE][-+]?\d\d?)?;)*+", re.ASCII)  # and so finite
_TYPOGRAPHY = str.maketrans("−–’", "--'")

_FLAG = re.compile(r"(?<=[\d:])(?: [bcdefprsuz]{1,3}| ?\([a-z]\)| ?[*†‡]+)$")
"""A footnote after a value, such as p for provisional. None is a multiplier, as k or m may be."""

_MONTH = (  # in English and the larger languages of western Europe
    r"(?:jan|ene|gen|f[eé][bv]|m[aä]r|mrz|a[bpv]r|ma[giy]|mei|ju[iln]|giu|lug|aug|ago|aoû"
    r"|se[pt]|o[cktu]t|nov|d[eéi][cz])[a-z]*"
)
_DATE = re.compile(
    rf"\d+[-./ ]+{_MONTH}.*|{_MONTH}[-./ ]+\d.*|\d+/\d+|\d+([-./])\d+\1\d+(?:[ t].*)?", re.I
)
_TOTAL = re.compile(r"(?:grand )?total[ets]?:?|sum|all(?: ages| years)?|(?:ins)?gesamt", re.I)
_UNKNOWN = re.compile(r".*(?:(?<![a-z])(?:unk|ns|not)(?![a-z])|unknown|unspec|unstated).*", re.I)


def tidy(text: str) -> str:
    """Remove differences that cannot be seen: in spaces, accents' encoding and control codes."""
    spaced = " ".join(unicodedata.normalize("NFKC", _COLOUR.sub("", text)).split())
    return spaced if spaced.isprintable() else "".join(filter(str.isprintable, spaced)).strip()


def matching(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that fit a name best. Case counts only where it tells columns apart.

    >>> matching(["Age", "lx (alive)", "Lx"], "lx"), matching(["Age", "lx", "Lx"], "age")
    ([1], [0])
    """
    spellings: list[Callable[[str], str]] = [tidy, _without_unit, _folded, _bare]
    for spelling in spellings:
        wanted = tidy(name) if spelling in (tidy, _without_unit) else _folded(name)
        if found := [i for i, title in enumerate(header) if title and spelling(title) == wanted]:
            return found
    period = period_label(name)
    return [i for i, title in enumerate(header) if period and period_label(title) == period]


def age_columns(header: Sequence[str]) -> list[int]:
    """Return the columns named as ages; `x` counts only where there is no better name."""
    bare = [_bare(title) for title in header]
    named = [i for i, title in enumerate(bare) if _AGE.fullmatch(title)]
    return named or [i for i, title in enumerate(bare) if title == "x"]


def time_columns(header: Sequence[str]) -> list[int]:
    """Return the columns named as times. A life table's `T(x)` is not one."""
    return [i for i, x in enumerate(header) if _TIME.fullmatch(_bare(x)) and not _OF_AGE.search(x)]


def unit_columns(header: Sequence[str]) -> list[int]:
    """Return the columns named for a unit of time, such as `hours`: a time, or else a duration."""
    units = rf"{_UNITS}|hrs?|min(?:utes?)?|sec(?:onds?)?"
    return [i for i, x in enumerate(header) if _bare(x) != "y" and re.fullmatch(units, _bare(x))]


def unpacked(cell: str) -> list[str]:
    """Return the keys that are packed in one cell, as in `sex,age,geo\\time`."""
    return [key.partition("\\")[0] for key in re.split(r"[,;|](?! )", cell)]


def period_label(title: str) -> str | None:
    """Return the year or period that a column is named for, also in R's form `X2020.2025`."""
    match = _PERIOD.fullmatch(unflagged(_without_unit(title)))
    return "-".join(filter(None, match.groups())) if match else None


def _without_unit(title: str) -> str:
    return _TRAILING_UNIT.sub("", tidy(title)).strip()


def _folded(title: str) -> str:
    return " ".join(re.sub(r"[._]", " ", tidy(title)).casefold().split())


def _bare(title: str) -> str:
    return _folded(_without_unit(title))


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


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """Return the cells as numbers, if all are simple and their decimal mark is beyond doubt.

    This is much faster than `readings`.

    >>> plain_numbers(["1,234", "0,5"]), plain_numbers(["1,234", "5"])
    ([1.234, 0.5], None)
    """
    text = ";".join(cells) + ";"
    in_points = text.replace(",", ".")
    if text.count(";") != len(cells) or not _PLAIN.fullmatch(in_points):
        return None
    marks = sum(mark in text for mark in _GRAMMARS)
    if marks > 1 or (marks and not any(len(readings(cell)) == 1 for cell in cells)):
        return None
    return list(map(float, in_points.split(";")[:-1] if "," in text else cells))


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
    return _NUMERAL.fullmatch(_in_ascii(unflagged(cell))) is not None


def unflagged(cell: str) -> str:
    return cell if isinstance(cell, Exact) else _FLAG.sub("", cell)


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


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def is_unknown(cell: str) -> bool:
    """Tell whether a label says that the age was not recorded."""
    return _UNKNOWN.fullmatch(cell) is not None
