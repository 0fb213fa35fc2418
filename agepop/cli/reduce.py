"""`agepop reduce`."""

from pathlib import Path
from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import AsJson, ModelName, Settings, load
from agepop.errors import ModelError


def reduce(
    name: ModelName,
    settings: Settings = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE.toml", help="Write the ODEs as a model file."),
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX.")] = False,
    as_json: AsJson = False,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Derive the ODEs that a model's moments obey, or say which term is in the way."""
    if latex and as_json:
        raise ModelError("--latex and --json cannot be given together. The JSON has the LaTeX.")
    odes = agepop.reduce(load(name, settings))
    if output is not None:
        _write(odes, output, force)
    if as_json:
        terminal.say_json(_as_json(odes))
    elif latex:
        terminal.say_verbatim(f"{odes.to_latex()}\n")
    else:
        terminal.say(str(odes) if output is None else f"{odes}\n\nWrote {output}.")


def _write(odes: "agepop.ReducedModel", file: Path, force: bool) -> None:
    from agepop import storage

    storage.check_writable(file)
    if storage.resolved(file).exists() and not force:
        raise ModelError(f"{file} exists. Choose another name, or replace it with --force.")
    with storage.replacing(file) as draft:
        draft.write(odes.to_toml(folder=file.parent).encode())


def _as_json(odes: "agepop.ReducedModel") -> dict[str, object]:
    return {
        "variables": {name: vars(variable) for name, variable in odes.variables.items()},
        "define": dict(odes.define),
        "moments": odes.moments,
        "parameters": dict(odes.parameters),
        "latex": odes.to_latex(),
    }
