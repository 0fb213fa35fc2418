"""`agepop community`, `invasion` and `practical-stability`."""

from collections.abc import Sequence
from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import At
from agepop.cli.jobs import Job, on_steady_model
from agepop.cli.named import Window, read_window
from agepop.errors import ModelError


@on_steady_model
def community(job: Job, at: At = None) -> None:
    """Find the community matrix, and who eats whom."""
    job.outputs.deliver(agepop.community(job.model, at))


@on_steady_model
def invasion(
    job: Job,
    species: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A species to try. May be repeated.")
    ] = None,
) -> None:
    """Find each species' rate of growth when rare."""
    with terminal.progress_bar("Invading") as progress:
        found = agepop.invasion(job.model, species=species or None, progress=progress)
    job.outputs.deliver(found)


@on_steady_model
def practical_stability(
    job: Job,
    floor: Annotated[
        list[str],
        typer.Option(
            metavar="[NAME=]LEVEL", help="The floor for all species, or for one. May be repeated."
        ),
    ],
    until: Annotated[
        float | None,
        typer.Option(metavar="T", help="The last time; by default the attractor is reached."),
    ] = None,
    starts: Annotated[
        int, typer.Option(metavar="N", help="The starts along each side of the map; 0 for no map.")
    ] = 21,
    window: Window = None,
) -> None:
    """Test whether the species stay above a floor."""
    floors = _floors(floor)
    spans = read_window(window)
    with terminal.progress_bar("Trying starts") as progress:
        found = agepop.practical_stability(
            job.model, floors, until=until, starts=starts, window=spans, progress=progress
        )
    job.outputs.deliver(found)


def _floors(options: Sequence[str]) -> float | dict[str, float]:
    pairs = [option.rpartition("=") for option in options]
    try:
        floors = {name.strip(): float(level) for name, _, level in pairs}
    except ValueError:
        floors = {}
    if len(floors) < len(options) or ("" in floors and len(floors) > 1):
        raise ModelError(
            "--floor takes one number for all species, as in --floor 0.1, "
            "or one for each name, as in --floor prey=5 --floor predator=1."
        )
    return floors.get("", floors)
