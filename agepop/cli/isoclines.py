"""`agepop isoclines`."""

from typing import Annotated

import typer

import agepop
from agepop.cli.arguments import Time, Worksheet
from agepop.cli.jobs import DataJob, on_data


@on_data
def isoclines(
    job: DataJob,
    prey: Annotated[str, typer.Option(metavar="COLUMN", help="The prey's counts.")],
    predator: Annotated[str, typer.Option(metavar="COLUMN", help="The predator's counts.")],
    time: Time = None,
    sheet: Worksheet = None,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The counts on each side of a turning point; by default period / 3."
        ),
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Locate the turning points on a smoothed series.")
    ] = False,
    settled: Annotated[
        float | None,
        typer.Option(metavar="T", help="Take isoclines from before T, noise and tests from after."),
    ] = None,
    variance: Annotated[
        float | None,
        typer.Option(metavar="S", help="The variance of the noise in the logarithms, if known."),
    ] = None,
    pooled: Annotated[
        bool, typer.Option("--pooled", help="Pool the variance by degrees of freedom.")
    ] = False,
    level: Annotated[
        float, typer.Option(metavar="P", help="The p below which tests reject.")
    ] = 0.05,
) -> None:
    """Estimate and test isoclines from where counts turn."""
    found = agepop.isoclines(
        job.data,
        prey,
        predator,
        time=time,
        sheet=sheet,
        window=window,
        smooth=smooth,
        settled=settled,
        variance=variance,
        pooled=pooled,
        level=level,
    )
    job.outputs.deliver(found)
