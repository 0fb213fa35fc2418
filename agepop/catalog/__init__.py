"""The models that come with agepop, and `load`, which takes a name from here or a path."""

import os
import tomllib
from pathlib import Path
from typing import NamedTuple

from agepop.errors import ModelError
from agepop.expression import clip, nearest
from agepop.model import Model, load_file

__all__ = ["Entry", "entries", "load", "names", "text"]

_FOLDER = Path(__file__).parent


class Entry(NamedTuple):
    name: str
    """What `load` takes."""
    title: str
    description: str
    reference: str
    """Empty for a model that follows no publication."""


def load(name_or_path: str | os.PathLike[str]) -> Model:
    """The model in a file or, if there is no such file, the catalogue's model of that name.

    >>> list(load("egg-predation").variables)
    ['predator']
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise ModelError(f"expected a model's name or path, not {clip(repr(name_or_path))}.")
    name = os.fspath(name_or_path)
    if name in names() and not os.path.isfile(name):
        return load_file(_file(name))
    if os.path.exists(name):
        return load_file(name)
    raise ModelError(f"{clip(name, 300)}: no such file or catalogue model. {_remedy(name)}")


def names() -> list[str]:
    """The names of the catalogue's models, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    """The model file of a catalogue model."""
    if name not in names():
        raise ModelError(f"the catalogue has no model {clip(name)!r}. {_offer(name)}")
    return _file(name).read_text(encoding="utf-8")


def entries() -> list[Entry]:
    """What each catalogue model is about, without building any."""
    return [_entry(name) for name in names()]


def _entry(name: str) -> Entry:
    keys = tomllib.loads(_file(name).read_text(encoding="utf-8"))
    return Entry(name, keys["name"], keys["description"], keys.get("reference", ""))


def _file(name: str) -> Path:
    return _FOLDER / f"{name}.toml"


def _remedy(missing: str) -> str:
    """Offer a model file from the same folder, or else a catalogue model."""
    folder, name = os.path.split(missing)
    files = Path(folder).glob("*.toml") if os.path.isdir(folder or ".") else ()
    if match := nearest(name.removesuffix(".toml"), (path.stem for path in files)):
        return f"Did you mean '{os.path.join(folder, match)}.toml'?"
    return "Check the path." if folder else _offer(name.removesuffix(".toml"))


def _offer(name: str) -> str:
    match = nearest(name, names())
    return f"Did you mean {match!r}?" if match else "`agepop list` shows the catalogue."
