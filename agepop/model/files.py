"""Read a model from a file or from its text."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agepop.errors import ModelError
from agepop.expression import clip
from agepop.model.checks import known_keys, located
from agepop.model.model import KEYS, AnyPath, Model
from agepop.model.table_nodes import TableValues

MAX_BYTES = 1_000_000


def load_file(path: AnyPath) -> Model:
    """The model in a TOML file. Its tables are found relative to that file."""
    with located(path):
        text = _decode(_read(Path(path)))
    return from_toml(text, folder=Path(path).parent, source=path)


def from_toml(
    text: str,
    *,
    folder: AnyPath | None = None,
    table_values: Mapping[str, TableValues] | None = None,
    source: AnyPath | None = None,
) -> Model:
    """The model in the text of a model file. The other arguments are those of `Model`."""
    with located(source):
        if table_values is None:  # a result's model may hold a state and tables of any size
            _check_size(len(text))
        document = _parse(text.removeprefix("\ufeff"))
        known_keys(document, KEYS)
    return Model(**document, folder=folder, table_values=table_values, source=source)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read this model file ({reason}). Check the path.") from None
    _check_size(len(data))
    return data


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ModelError("a model file may be 1 MB at most. Keep data in files under [tables].")


def _decode(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_wide else "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not UTF-8 text. Save the model file as UTF-8.") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(_syntax_error(text, str(error))) from None
    except (RecursionError, ValueError):
        raise ModelError("a value is too deeply nested or too long to read. Simplify it.") from None


def _syntax_error(text: str, reason: str) -> str:
    place = re.search(r"\(at line (\d+), column \d+\)$", reason)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    shown = "".join(c if c.isprintable() else " " for c in clip(line, 100))
    return f"not valid TOML: {clip(reason, 200)}. {_remedy(line, reason)}\n    {shown}".rstrip()


def _remedy(line: str, reason: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("="))
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        return "Give each key and each heading once."
    if not key.isascii():
        return 'A name with letters beyond A to Z goes in quotes, as in "μ" = 0.1.'
    if "\\" in value:
        return "Write paths with /, not \\."
    if equals and not value.startswith(('"', "'", "{")):
        return 'An expression goes in straight quotes, as in "0.1 * a", and a number is like 0.5.'
    return "Each line is a [heading] or key = value."
