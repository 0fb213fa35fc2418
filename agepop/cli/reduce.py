"""`agepop reduce`."""

from pathlib import Path
from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import AsJson, Force, ModelName, Settings, load
from agepop.cli.outputs import check_model_file, write_model_file
from agepop.errors import ModelError


def reduce(
    name: ModelName,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX.")] = False,
    settings: Settings = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.toml", help="Write the ODEs as a model file."),
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Derive the ODEs that a model's moments obey.

    If there are none, the error names the term that is in the way.
    """
    if latex and as_json:
        raise ModelError("--latex and --json cannot be given together. The JSON has the LaTeX.")
    if output:
        check_model_file(output, force=force)
    odes = agepop.reduce(load(name, settings))
    if output:
        write_model_file(odes.to_toml(folder=output.parent), output)
    if as_json:
        terminal.say_json({**_as_json(odes), "files": {"model": str(output)} if output else {}})
    elif latex:
        terminal.say_verbatim(f"{odes.to_latex()}\n")
    else:
        terminal.say(f"{odes}\nWrote {output}" if output else str(odes))


def _as_json(odes: "agepop.ReducedModel") -> dict[str, object]:
    return {
        "variables": {name: vars(variable) for name, variable in odes.variables.items()},
        "define": dict(odes.define),
        "moments": odes.moments,
        "parameters": dict(odes.parameters),
        "latex": odes.to_latex(),
    }
