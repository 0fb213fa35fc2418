"""`agepop run` and `compare`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import Cells, Every, Method, Order, Resume, Rtol, Until
from agepop.cli.jobs import Job, on_model


@on_model
def run(
    job: Job,
    until: Until = None,
    every: Every = None,
    rtol: Rtol = None,
    method: Method = None,
    cells: Cells = None,
    order: Order = None,
    estimate: Annotated[
        bool, typer.Option(help="Estimate the error, at the cost of a second run.")
    ] = True,
    max_values: Annotated[
        float,
        typer.Option(
            metavar="N",
            help="The most numbers that the result may hold; by default 1e8.",
            show_default=False,
        ),
    ] = 1e8,
    resume: Resume = None,
) -> None:
    """Solve a model, save the result and print a summary.

    --until, --every and --rtol default to the model's [run] section. A long run is saved as it
    goes, and the same command finishes one that was stopped.
    """
    try:
        with terminal.progress_bar("Solving") as progress:
            result = agepop.simulate(
                job.model,
                until=until,
                every=every,
                rtol=rtol,
                method="characteristics" if method is None else method,
                cells=cells,
                order=order,
                estimate_error=estimate,
                max_values=max_values,
                out=job.outputs.result,
                resume=resume,
                force=job.outputs.force,
                progress=progress,
            )
    except agepop.SolverError as failure:
        if failure.partial is not None:
            job.outputs.deliver(failure.partial, saved=True)
        raise
    job.outputs.deliver(result, saved=True)


@on_model
def compare(
    job: Job, until: Until = None, every: Every = None, rtol: Rtol = None, cells: Cells = None
) -> None:
    """Solve a model by every method, and compare them."""
    with terminal.progress_bar("Comparing") as progress:
        found = agepop.compare(
            job.model, until=until, every=every, rtol=rtol, cells=cells, progress=progress
        )
    job.outputs.deliver(found)
