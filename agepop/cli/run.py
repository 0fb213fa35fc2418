"""`agepop run`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import agepop
from agepop.cli import summary, terminal
from agepop.cli.arguments import AsJson, ModelName, Settings, load
from agepop.cli.outputs import Outputs


def run(
    name: ModelName,
    settings: Settings = None,
    until: Annotated[float | None, typer.Option(metavar="T", help="The last time.")] = None,
    every: Annotated[
        float | None, typer.Option(metavar="DT", help="The time between outputs.")
    ] = None,
    rtol: Annotated[float | None, typer.Option(metavar="R", help="The relative tolerance.")] = None,
    method: Annotated[str, typer.Option(metavar="M", help="The solver.")] = "characteristics",
    estimate: Annotated[
        bool, typer.Option(help="Estimate the error, at the cost of a second run.")
    ] = True,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.h5", help="By default MODEL.h5, here."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw an overview; also .pdf or .svg.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the series.")] = None,
    as_json: AsJson = False,
    force: Annotated[
        bool, typer.Option("--force", help="Replace a file that is not an agepop result.")
    ] = False,
) -> None:
    """Solve a model, save the result and print a summary.

    --until, --every and --rtol default to the model's [run] section.
    """
    model = load(name, settings)
    outputs = Outputs(output or _default_output(name), plot, csv, force)
    outputs.check(model)
    try:
        with terminal.progress_bar("Solving") as progress:
            result = agepop.simulate(
                model,
                until=until,
                every=every,
                rtol=rtol,
                method=method,
                estimate_error=estimate,
                progress=progress,
            )
    except agepop.SolverError as failure:
        if failure.partial is not None:
            _deliver(failure.partial, outputs, as_json)
        raise
    _deliver(result, outputs, as_json)


def _default_output(name: str) -> Path:
    return Path(Path(name).name.removesuffix(".toml") + ".h5")


def _deliver(result: agepop.Result, outputs: Outputs, as_json: bool) -> None:
    written = outputs.write(result)
    if as_json:
        terminal.say_json({**summary.as_json(result), "files": written})
        return
    summary.say_summary(result)
    what = "Wrote" if result.complete else "Saved the partial result in"
    terminal.say(f"{what} {', '.join(written.values())}")
