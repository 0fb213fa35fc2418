"""The parts that error messages about tables are made of."""

from collections.abc import Iterable
from difflib import get_close_matches

from agepop.errors import ModelError

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


def fault(
    source: str, problem: str, *, row: int | None = None, column: str | None = None
) -> ModelError:
    """Return an error that starts with its place: `life.csv, row 5, column 'mx': ...`."""
    place = [source]
    if row is not None:
        place.append(f"row {row}")
    if column is not None:
        place.append(f"column {quoted(column)}")
    return ModelError(f"{', '.join(place)}: {problem}")


def quoted(value: object) -> str:
    """Return a user's value, cut short and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def listed(values: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(values))
    shown = ", ".join(map(quoted, distinct[:_LONGEST_LIST]))
    hidden = len(distinct) - _LONGEST_LIST
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def choose_from(choices: Iterable[str], given: object) -> str:
    """Return the remedy for a wrong choice: the nearest valid one, and the others."""
    valid = list(dict.fromkeys(choices))
    nearest = get_close_matches(str(given)[:_LONGEST_QUOTE], valid[:10_000], n=1)
    guess = f"Did you mean {quoted(nearest[0])}? " if nearest else ""
    return f"{guess}Choose from {listed(valid)}."
