"""`agepop max-yield`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import (
    AsJson,
    CsvFile,
    Force,
    Frozen,
    ModelName,
    Output,
    PlotFile,
    Settings,
    load,
    read_spans,
)
from agepop.cli.outputs import Outputs, default_output


def max_yield(
    name: ModelName,
    objective: Annotated[str, typer.Argument(metavar="SERIES", help="What is to be largest.")],
    vary: Annotated[
        list[str], typer.Option(metavar="NAME=LOW:HIGH", help="A parameter to choose; up to three.")
    ],
    period: Annotated[
        float | None, typer.Option(metavar="T", help="Take the mean over seasons of this period.")
    ] = None,
    settings: Settings = None,
    frozen: Frozen = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the largest yield that can be taken for ever."""
    model, varied = load(name, settings, frozen), read_spans(vary)
    outputs = Outputs(output or default_output(name, "max-yield"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Searching") as progress:
        found = agepop.max_yield(
            model, objective, list(varied), list(varied.values()), period, progress=progress
        )
    outputs.deliver(found, as_json)
