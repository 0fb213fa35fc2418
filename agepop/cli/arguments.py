"""Arguments that several commands share."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import agepop
from agepop.errors import ModelError

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a name from `agepop list`.")
]
ModelOrResult = Annotated[
    str,
    typer.Argument(
        metavar="MODEL|RESULT", help="A model file, a name from `agepop list`, or a result file."
    ),
]
Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table of times and counts.")]
Yield = Annotated[str, typer.Argument(metavar="SERIES", help="The series that is the yield.")]

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. May be repeated."),
]
Frozen = Annotated[
    float | None, typer.Option(metavar="T", help="Hold every rate at its value at this time.")
]
Population = Annotated[
    str | None, typer.Option(metavar="NAME", help="The population, if several could be meant.")
]
At = Annotated[
    int | None,
    typer.Option(metavar="N", help="The equilibrium, by its number in `agepop equilibria`."),
]
Time = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The times, if their name does not tell.")
]

Worksheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="The worksheet of an xlsx file.")
]
Until = Annotated[float | None, typer.Option(metavar="T", help="The last time.")]
Every = Annotated[float | None, typer.Option(metavar="DT", help="The time between outputs.")]
Rtol = Annotated[float | None, typer.Option(metavar="R", help="The relative tolerance.")]
Method = Annotated[
    str | None,
    typer.Option(metavar="M", help="The method: characteristics (the default), upwind or reduced."),
]
Cells = Annotated[
    int | None, typer.Option(metavar="N", help="The upwind cells for each population.")
]
Order = Annotated[int | None, typer.Option(metavar="N", help="The upwind order: 1, 2 or 5.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="The cores to use; by default all.")]
Resume = Annotated[
    bool | None,
    typer.Option(
        "--resume/--restart",
        help="Keep or discard the work in the file; by default unfinished work goes on.",
    ),
]

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="FILE.h5", help="The result; by default named after the input."
    ),
]
PlotFile = Annotated[
    Path | None, typer.Option(metavar="FILE.png", help="Draw the result; also .pdf or .svg.")
]
CsvFile = Annotated[
    Path | None, typer.Option(metavar="FILE.csv", help="Write the result as a table.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace an existing file that is no agepop result.")
]


def load(
    name: str, settings: Sequence[str] | None = None, frozen: float | None = None
) -> agepop.Model:
    """Return a model, with the parameters that `--set` changes, and held at the time `--frozen`."""
    values = dict(map(_setting, settings or ()))
    if is_result(name):
        raise ModelError(
            f"{name} is a result, not a model. `agepop show {name} --model` prints its model."
        )
    model = agepop.load(name) if frozen is None else agepop.load(name).frozen(frozen)
    return model.with_parameters(**values) if values else model


def is_result(name: str) -> bool:
    """Whether an argument is meant as a result file and not as a model."""
    from agepop.storage import is_hdf5

    return Path(name).suffix.lower() in (".h5", ".hdf5", ".nc") or is_hdf5(name)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ModelError(
            f"--set {text}: give a parameter's name and a number, as in --set mu=0.2."
        ) from None
