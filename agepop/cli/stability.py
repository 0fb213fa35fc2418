"""`agepop equilibria`, `bifurcations`, `boundaries` and `cycle`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.jobs import Job, on_steady_model
from agepop.cli.named import SPAN, read_span, read_spans


@on_steady_model
def equilibria(job: Job) -> None:
    """Find the steady states, and whether they are stable."""
    with terminal.progress_bar("Searching") as progress:
        found = agepop.equilibria(job.model, progress=progress)
    job.outputs.deliver(found)


@on_steady_model
def bifurcations(
    job: Job,
    vary: Annotated[list[str], typer.Option(metavar=SPAN, help="The parameter and its span.")],
    cycles: Annotated[
        bool, typer.Option("--cycles", help="Follow the cycles from each Hopf point too.")
    ] = False,
    searches: Annotated[
        int, typer.Option(metavar="N", help="Look for separate branches at this many values.")
    ] = 5,
) -> None:
    """Follow the equilibria in one parameter.

    Folds, branch points and Hopf points are located on the way.
    """
    parameter, span = read_span(vary, "For two parameters, use `agepop boundaries`.")
    with terminal.progress_bar("Following branches") as progress:
        found = agepop.bifurcations(
            job.model, parameter, span, cycles=cycles, searches=searches, progress=progress
        )
    job.outputs.deliver(found)


@on_steady_model
def boundaries(
    job: Job,
    vary: Annotated[
        list[str], typer.Option(metavar=SPAN, help="A parameter and its span. Give two.")
    ],
    cuts: Annotated[
        int, typer.Option(metavar="N", help="Look for curves on this many lines each way.")
    ] = 1,
) -> None:
    """Find the boundaries of stability in two parameters."""
    with terminal.progress_bar("Following boundaries") as progress:
        found = agepop.boundaries(job.model, read_spans(vary), cuts=cuts, progress=progress)
    job.outputs.deliver(found)


@on_steady_model
def cycle(job: Job) -> None:
    """Find the cycle that a model reaches.

    The report has its period, ranges and Floquet multipliers.
    """
    with terminal.progress_bar("Following the orbit") as progress:
        found = agepop.cycle(job.model, progress=progress)
    job.outputs.deliver(found)
