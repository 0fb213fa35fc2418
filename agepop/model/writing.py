"""Write a model's keys as TOML, laid out as one would by hand."""

from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w


def write_toml(document: Mapping[str, Any]) -> str:
    """Labels, then a block for each section, population and variable. What is empty is left out."""
    stated = {key: value for key, value in document.items() if value not in (None, "", {})}
    return "\n".join(_blocks(stated))


def _blocks(document: Mapping[str, Any]) -> Iterator[str]:
    if labels := {key: value for key, value in document.items() if not isinstance(value, Mapping)}:
        yield _lines(labels)
    for key, section in document.items():
        if key in ("populations", "variables"):
            yield from _parts(key, section)
        elif key == "state":
            yield from _nested(key, section)
        elif key not in labels:
            yield f"[{key}]\n{_lines(section)}"


def _parts(heading: str, parts: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    for name, part in parts.items():
        own = {key: value for key, value in part.items() if key != "traits"}
        yield f"[{heading}.{_key(name)}]\n{_lines(own)}"
        yield from _parts(f"{heading}.{_key(name)}.traits", part.get("traits", {}))


def _nested(heading: str, section: Mapping[str, Any]) -> Iterator[str]:
    inner = {key: value for key, value in section.items() if isinstance(value, Mapping)}
    if own := {key: value for key, value in section.items() if key not in inner}:
        yield f"[{heading}]\n{_lines(own)}"
    for key, value in inner.items():
        yield from _nested(f"{heading}.{_key(key)}", value)


def _lines(entries: Mapping[str, Any]) -> str:
    return "".join(f"{_entry(key, value)}\n" for key, value in entries.items())


def _entry(key: str, value: object) -> str:
    return f"{_key(key)} = {_value(value)}"


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(*item) for item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
