"""`agepop sweep`."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import (
    AsJson,
    Cells,
    CsvFile,
    Every,
    Force,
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
from agepop.errors import ModelError, SolverError

_INTERRUPTED = 130


def sweep(
    name: ModelName,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="A parameter's values: 1,2,5 or FIRST:LAST:COUNT[:log]. May be repeated.",
        ),
    ],
    series: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A series to keep. May be repeated.")
    ] = None,
    measure: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:FUNCTION", help="Keep what it returns for each model."),
    ] = None,
    settings: Settings = None,
    until: Until = None,
    every: Every = None,
    rtol: Rtol = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="As for `run`.")] = None,
    cells: Cells = None,
    order: Order = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="The cores to use.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    resume: Annotated[
        bool | None,
        typer.Option("--resume/--restart", help="By default an unfinished sweep goes on."),
    ] = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Solve or measure a model over a grid of parameters, on all cores or on a cluster."""
    from agepop.simulation.sweeps.crews import connect

    model, grid = load(name, settings), _grid(vary)
    function = None if measure is None else _function(measure)
    outputs = Outputs(output or default_output(name, "sweep"), plot, csv, force)
    outputs.check(model)
    try:
        with (
            nullcontext() if scheduler is None else connect(scheduler) as client,
            terminal.progress_bar("Sweeping") as progress,
        ):
            result = agepop.sweep(
                model,
                grid,
                measure=function,
                executor=client,
                out=outputs.result,
                series=series or None,
                until=until,
                every=every,
                rtol=rtol,
                method=method,
                cells=cells,
                order=order,
                workers=workers,
                resume=resume,
                force=force,
                progress=progress,
            )
    except KeyboardInterrupt:
        terminal.complain("warning", "Interrupted. To go on, repeat the command with --resume.")
        raise typer.Exit(_INTERRUPTED) from None
    if result.failed.all():
        Outputs(outputs.result, None, None, force).deliver(result, as_json, saved=True)
        raise SolverError("Every point failed.")
    outputs.deliver(result, as_json, saved=True)


def _grid(options: Sequence[str]) -> dict[str, list[float]]:
    grid = {}
    for option in options:
        name, _, values = map(str.strip, option.partition("="))
        if name in grid:
            raise ModelError(f"--vary names {name} twice. Give all its values at once.")
        try:
            grid[name] = _values(values)
        except ValueError:
            raise ModelError(
                f"--vary {option}: give a list as in mu=0.1,0.2, or FIRST:LAST:COUNT as in "
                "mu=0:1:11. Add :log for equal ratios between positive ends."
            ) from None
    return grid


def _values(text: str) -> list[float]:
    """
    >>> _values("1,5"), _values("0:1:3"), _values("1:100:3:log")
    ([1.0, 5.0], [0.0, 0.5, 1.0], [1.0, 10.0, 100.0])
    """
    import numpy as np

    match text.split(":"):
        case [first, last, count] if int(count) > 1:
            return list(map(float, np.linspace(float(first), float(last), int(count))))
        case [first, last, count, "log"] if int(count) > 1 and min(float(first), float(last)) > 0:
            return list(map(float, np.geomspace(float(first), float(last), int(count))))
    return [float(value) for value in text.split(",")]


def _function(option: str) -> Any:
    file, _, name = option.rpartition(":")
    if not Path(file).is_file():
        raise ModelError(f"--measure {option}: give a Python file and a function, as in my.py:f.")
    sys.path.append(str(Path(file).resolve().parent))  # for the modules beside it
    try:
        function = runpy.run_path(file).get(name)
    except Exception as error:
        raise ModelError(f"{file} does not run: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise ModelError(f"{file} has no function {name!r}. Define one that takes a model.")
    return function
