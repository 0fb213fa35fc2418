"""`agepop phase-plane` and `kolmogorov`."""

from typing import Annotated

import typer

import agepop
from agepop.cli.jobs import Job, on_steady_model
from agepop.cli.named import Window, read_window


@on_steady_model
def phase_plane(job: Job, window: Window = None) -> None:
    """Find all that a model of two variables can do.

    That is its isoclines, equilibria, separatrices and cycles.
    """
    job.outputs.deliver(agepop.phase_plane(job.model, window=read_window(window)))


@on_steady_model
def kolmogorov(
    job: Job,
    prey: Annotated[
        str | None, typer.Option(metavar="NAME", help="The prey, if the rates do not tell.")
    ] = None,
    window: Window = None,
) -> None:
    """Test whether predator and prey must settle or cycle."""
    job.outputs.deliver(agepop.kolmogorov(job.model, prey=prey, window=read_window(window)))
