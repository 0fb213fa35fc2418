"""Options of the form NAME=VALUE that may be repeated."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

import typer

from agepop.errors import ModelError

T = TypeVar("T")

SPAN = "NAME=LOW:HIGH"

Window = Annotated[
    list[str] | None,
    typer.Option(metavar=SPAN, help="A variable and its span. May be repeated."),
]


def by_name(
    flag: str, options: Sequence[str] | None, read: Callable[[str], T], form: str
) -> dict[str, T]:
    """What `read` makes of each value. `form` says what to give instead of one that it cannot."""
    found: dict[str, T] = {}
    for option in options or ():
        name, _, text = map(str.strip, option.partition("="))
        if name in found:
            raise ModelError(f"{flag} names {name} twice. Give each once.")
        try:
            found[name] = read(text)
        except ValueError:
            raise ModelError(f"{flag} {option}: give {form}.") from None
    return found


def read_spans(options: Sequence[str]) -> dict[str, tuple[float, float]]:
    return by_name("--vary", options, _ends, "a parameter and its span, as in mu=0.1:2")


def read_span(options: Sequence[str], remedy: str) -> tuple[str, tuple[float, float]]:
    """The one parameter to vary. `remedy` says what takes more."""
    if len(options) != 1:
        raise ModelError(f"Give --vary once. {remedy}")
    return read_spans(options).popitem()


def read_window(options: Sequence[str] | None) -> dict[str, tuple[float, float]]:
    return by_name("--window", options, _ends, "a variable and its span, as in prey=0:2")


def open_ends(text: str) -> tuple[float | None, float | None]:
    """
    >>> open_ends("1:"), open_ends(":2")
    ((1.0, None), (None, 2.0))
    """
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


def _ends(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high
