"""`agepop bifurcations` and `agepop boundaries`."""

from typing import Annotated

import typer

from agepop.analysis import continuation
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
from agepop.errors import ModelError

Vary = Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH", help="A parameter and its span.")]


def bifurcations(
    name: ModelName,
    vary: Vary,
    cycles: Annotated[
        bool, typer.Option("--cycles", help="Follow the cycles from each Hopf point too.")
    ] = False,
    searches: Annotated[
        int, typer.Option(metavar="N", help="Look for separate branches at this many values.")
    ] = 5,
    settings: Settings = None,
    frozen: Frozen = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Follow the equilibria in one parameter, and find folds, branch points and Hopf points."""
    model = load(name, settings, frozen)
    if len(vary) != 1:
        raise ModelError("Give --vary once. For two parameters, use `agepop boundaries`.")
    [(parameter, span)] = read_spans(vary).items()
    outputs = Outputs(output or default_output(name, "bifurcations"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Following branches") as progress:
        diagram = continuation.bifurcations(
            model, parameter, span, cycles=cycles, searches=searches, progress=progress
        )
    outputs.deliver(diagram, as_json)


def boundaries(
    name: ModelName,
    vary: Vary,
    cuts: Annotated[
        int, typer.Option(metavar="N", help="Look for curves on this many lines each way.")
    ] = 1,
    settings: Settings = None,
    frozen: Frozen = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Draw the boundaries of stability in two parameters, each given by --vary."""
    model, spans = load(name, settings, frozen), read_spans(vary)
    outputs = Outputs(output or default_output(name, "boundaries"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Following boundaries") as progress:
        found = continuation.boundaries(model, spans, cuts=cuts, progress=progress)
    outputs.deliver(found, as_json)
