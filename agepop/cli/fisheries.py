"""`agepop reference-points` and `largest-quota`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import Population, Yield
from agepop.cli.jobs import Job, on_steady_model
from agepop.cli.named import SPAN, read_span

_SEVERAL = "For several parameters, use `agepop max-yield`."


@on_steady_model
def reference_points(
    job: Job,
    objective: Yield,
    vary: Annotated[list[str], typer.Option(metavar=SPAN, help="The effort and its span.")],
    spawners: Annotated[
        str | None,
        typer.Option(
            metavar="SERIES", help="The spawning stock; by default what recruitment reads."
        ),
    ] = None,
    population: Population = None,
    share: Annotated[
        list[float],
        typer.Option(
            metavar="SHARE", help="A share of the unfished spawners per recruit. May be repeated."
        ),
    ] = [0.3, 0.4],  # noqa: B006
) -> None:
    """Find Fmsy, Fmax, F0.1, Fcrash and yield per recruit."""
    parameter, span = read_span(vary, _SEVERAL)
    with terminal.progress_bar("Searching") as progress:
        found = agepop.reference_points(
            job.model,
            objective,
            parameter,
            span,
            spawners=spawners,
            population=population,
            shares=share,
            progress=progress,
        )
    job.outputs.deliver(found)


@on_steady_model
def largest_quota(
    job: Job,
    vary: Annotated[list[str], typer.Option(metavar=SPAN, help="The quota and its span.")],
    start: Annotated[
        str,
        typer.Option(
            metavar="STATE", help="Where runs begin: initial, unharvested or equilibrium."
        ),
    ] = "initial",
    horizon: Annotated[
        float | None, typer.Option(metavar="T", help="How long to wait for a collapse.")
    ] = None,
    level: Annotated[
        float, typer.Option(metavar="SHARE", help="The share at which a population has collapsed.")
    ] = 0.01,
) -> None:
    """Find the largest quota, and the time to collapse."""
    parameter, span = read_span(vary, _SEVERAL)
    with terminal.progress_bar("Searching") as progress:
        found = agepop.largest_quota(
            job.model, parameter, span, start=start, horizon=horizon, level=level, progress=progress
        )
    job.outputs.deliver(found)
