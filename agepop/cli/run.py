"""`agepop run`."""

from __future__ import annotations

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import (
    AsJson,
    Cells,
    CsvFile,
    Every,
    Force,
    Method,
    ModelName,
    Order,
    Output,
    PlotFile,
    Rtol,
    Settings,
    Until,
    load,
)
from agepop.cli.outputs import Outputs, default_output


def run(
    name: ModelName,
    settings: Settings = None,
    until: Until = None,
    every: Every = None,
    rtol: Rtol = None,
    method: Method = "characteristics",
    cells: Cells = None,
    order: Order = None,
    estimate: Annotated[
        bool, typer.Option(help="Estimate the error, at the cost of a second run.")
    ] = True,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Solve a model, save the result and print a summary.

    --until, --every and --rtol default to the model's [run] section.
    """
    model = load(name, settings)
    outputs = Outputs(output or default_output(name), plot, csv, force)
    outputs.check(model)
    try:
        with terminal.progress_bar("Solving") as progress:
            result = agepop.simulate(
                model,
                until=until,
                every=every,
                rtol=rtol,
                method=method,
                cells=cells,
                order=order,
                estimate_error=estimate,
                progress=progress,
            )
    except agepop.SolverError as failure:
        if failure.partial is not None:
            outputs.deliver(failure.partial, as_json)
        raise
    outputs.deliver(result, as_json)
