"""`agepop fit`."""

from pathlib import Path
from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import Data, Time, Workers, Worksheet
from agepop.cli.jobs import Job, on_model
from agepop.cli.named import SPAN, by_name, open_ends
from agepop.cli.outputs import check_model_file


@on_model
def fit(
    job: Job,
    data: Data,
    observe: Annotated[
        list[str],
        typer.Option(
            metavar="SERIES=COLUMN",
            help="What a column counts; fish[1:2] is an age class. May be repeated.",
        ),
    ],
    estimate: Annotated[
        list[str],
        typer.Option(metavar="NAME,...", help="The parameters, or X.initial, to estimate."),
    ],
    bounds: Annotated[
        list[str] | None,
        typer.Option(
            metavar=SPAN,
            help="An estimate's span, where either end may be left out. May be repeated.",
        ),
    ] = None,
    noise: Annotated[
        str, typer.Option(metavar="KIND", help="The noise: lognormal, normal or poisson.")
    ] = "lognormal",
    time: Time = None,
    sheet: Worksheet = None,
    start: Annotated[
        float | None, typer.Option(metavar="T", help="When the initial values hold.")
    ] = None,
    starts: Annotated[
        int | None,
        typer.Option(metavar="N", help="The points to search from; by default up to 30."),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", help="The seed of the starts and the bootstrap.")
    ] = 0,
    intervals: Annotated[
        str, typer.Option(metavar="KIND", help="The intervals: wald, profile or bootstrap.")
    ] = "wald",
    level: Annotated[float, typer.Option(metavar="P", help="The intervals' confidence.")] = 0.95,
    samples: Annotated[int, typer.Option(metavar="N", help="The bootstrap's refits.")] = 500,
    workers: Workers = None,
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write the fitted model.")
    ] = None,
) -> None:
    """Estimate a model's parameters from counts."""
    from agepop.inference.fitting.intervals import check_request

    check_request(intervals, level, samples, workers)
    columns = by_name("--observe", observe, str, "a series and a column, as in hare=Hare")
    limits = by_name(
        "--bounds", bounds, open_ends, "a name and its span, as in mu=0.1:2 or r=-inf:"
    )
    outputs = job.outputs.adding(model=save_model)
    outputs.check(job.model, data)
    if save_model:
        check_model_file(save_model, force=outputs.force)
    with terminal.progress_bar("Fitting") as progress:
        found = agepop.fit(
            job.model,
            data,
            {series: column or series for series, column in columns.items()},
            [part.strip() for option in estimate for part in option.split(",") if part.strip()],
            time=time,
            sheet=sheet,
            start=start,
            noise=noise,
            bounds=limits,
            starts=starts,
            seed=seed,
            progress=progress,
        )
    found.save(outputs.result, force=outputs.force)  # in case the intervals are stopped
    if save_model:
        found.save_model(save_model, force=outputs.force)
    with terminal.progress_bar("Intervals") as progress:
        found = found.with_intervals(
            intervals, level, samples=samples, seed=seed, workers=workers, progress=progress
        )
    outputs.deliver(found)
