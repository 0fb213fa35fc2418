"""Labels of age classes and periods, as demographers write them."""

import re
from dataclasses import dataclass

from agepop.tables.names import tidy

_N = r"(\d{1,9}(?:[.,]\d{1,2}|\.\d{4,17})?)"  # three decimals could be thousands
_DASHES = str.maketrans("‐‑‒–—−", "------")
_YEARS = re.compile(r"^aged? | ?(?<![a-z])(?:years?|yrs?|y)\b(?: old)?")
_RANGE = re.compile(rf"{_N} ?(?:--?|to) ?(<|under |less than )? ?{_N}")
_UNDER = re.compile(rf"(?:<|under|less than|below) ?{_N}")
_UP_TO = re.compile(rf"(?:<=|≤) ?{_N}|{_N} (?:and|or) (?:under|less|younger)")
_ONWARDS = r"(?:and|or|&) (?:over|older|above|more|up(?:wards?)?)"
_OPEN = re.compile(rf"(?:>=|≥) ?{_N}|{_N} ?(?:\+|plus|{_ONWARDS})")
_START = re.compile(rf"{_N}(?: ?-)?")
_MONTH = (  # in English and the larger languages of western Europe
    r"(?:jan|ene|gen|f[eé][bv]|m[aä]r|mrz|a[bpv]r|ma[giy]|mei|ju[iln]|giu|lug|aug|ago|aoû"
    r"|se[pt]|o[cktu]t|nov|d[eéi][cz])[a-z]*"
)
_DATE = re.compile(
    rf"\d+[-./ ]+{_MONTH}.*|{_MONTH}[-./ ]+\d.*|\d+/\d+|\d+([-./])\d+\1\d+(?:[ t].*)?", re.I
)
_GARBLED = re.compile(
    rf"(?:over|above|(?:more|older) than|>) ?{_N}\D{{0,8}}|\d[\d+-]*[*†‡]+"
    rf"|\d\d?[-. ]+{_MONTH}|{_MONTH}[-. ]+\d\d?",
    re.I,
)
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|all(?: ages| years)?", re.I)


@dataclass(frozen=True)
class Label:
    start: float
    end: float | None = None
    """As written: 4 in `1-4`. None where the label gives no end."""
    includes_end: bool | None = None
    """Whether the class runs on to `end + 1`. None where only its neighbours can tell."""
    open: bool = False


def parse_label(cell: str) -> Label | None:
    """Return the class that a label stands for, or None if it is not a label.

    >>> parse_label("15 to 19").end, parse_label("85 and over").open
    (19.0, True)
    """
    text = _YEARS.sub("", tidy(cell).casefold().translate(_DASHES)).strip()
    if match := _START.fullmatch(text):
        return Label(_number(match[1]))
    if match := _RANGE.fullmatch(text):
        start, end = _number(match[1]), _number(match[3])
        in_whole_units = start.is_integer() and end.is_integer() and not match[2]
        return Label(start, end, None if in_whole_units else False) if start <= end else None
    if match := _OPEN.fullmatch(text):
        return Label(_number(match[1] or match[2]), open=True)
    if match := _UNDER.fullmatch(text):
        return Label(0.0, _number(match[1]), includes_end=False)
    if match := _UP_TO.fullmatch(text):
        return Label(0.0, _number(match[1] or match[2]), includes_end=True)
    return None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_garbled(cell: str) -> bool:
    """Tell whether a cell is meant as a label and cannot be read: `over 85`, `5*`, `04-Jan`."""
    return _GARBLED.fullmatch(cell) is not None


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def _number(text: str) -> float:
    return float(text.replace(",", "."))
