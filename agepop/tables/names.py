"""Names of columns and text in cells, compared as a reader would compare them."""

import re
import unicodedata
from collections.abc import Callable, Sequence

_UNITS = r"(?:years?|yrs?|y|months?|weeks?|wks?|days?|d|hours?|h)"
_AGE = re.compile(rf"ages?(?: ?(?:group|grp|class|interval|x))?(?: ?(?:in )?{_UNITS})?")
_TIME = re.compile(rf"(?:calendar )?years?|yr|period|month|week|day|t|time(?: ?(?:in )?{_UNITS})?")
_PERIOD = re.compile(r"X?([12]\d{3})(?:\.0| ?(?:[-–—._ ]|to) ?([12]\d{3}))?", re.ASCII)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_TRAILING_UNIT = re.compile(r"(?<=.)(?:\([^()]*\)|\[[^\[\]]*\]|, [^,]*)$")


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
    return [i for i, title in enumerate(header) if _TIME.fullmatch(_bare(title))]


def period_label(title: str) -> str | None:
    """Return the year or period that a column is named for, also in R's form `X2020.2025`."""
    match = _PERIOD.fullmatch(_without_unit(title))
    return "-".join(filter(None, match.groups())) if match else None


def _without_unit(title: str) -> str:
    return _TRAILING_UNIT.sub("", tidy(title)).strip()


def _folded(title: str) -> str:
    return " ".join(re.sub(r"[._]", " ", tidy(title)).casefold().split())


def _bare(title: str) -> str:
    return _folded(_without_unit(title))
