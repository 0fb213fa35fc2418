"""`agepop max-yield` and `harvest-by-age`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import Population, Yield
from agepop.cli.jobs import Job, on_steady_model
from agepop.cli.named import SPAN, read_spans


@on_steady_model
def max_yield(
    job: Job,
    objective: Yield,
    vary: Annotated[
        list[str], typer.Option(metavar=SPAN, help="A parameter and its span. Give up to three.")
    ],
    period: Annotated[
        float | None, typer.Option(metavar="T", help="Take the mean over seasons of this period.")
    ] = None,
) -> None:
    """Find the largest yield that can be taken for ever."""
    varied = read_spans(vary)
    with terminal.progress_bar("Searching") as progress:
        found = agepop.max_yield(
            job.model, objective, list(varied), list(varied.values()), period, progress=progress
        )
    job.outputs.deliver(found)


@on_steady_model
def harvest_by_age(
    job: Job,
    value: Annotated[
        str, typer.Argument(metavar="VALUE", help="What one individual fetches: a formula in age.")
    ],
    cost: Annotated[
        str, typer.Option(metavar="FORMULA", help="What it takes to keep one for a unit of time.")
    ] = "1",
    population: Population = None,
    linearise: Annotated[
        bool,
        typer.Option("--linearise", help="Take a nonlinear population's rates at zero density."),
    ] = False,
) -> None:
    """Find the best ages to take from a linear population."""
    found = agepop.harvest_by_age(
        job.model, value, cost=cost, population=population, linearise=linearise
    )
    job.outputs.deliver(found)
