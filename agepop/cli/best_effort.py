"""`agepop best-effort`."""

from typing import Annotated

import typer

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import Until
from agepop.cli.jobs import Job, on_model
from agepop.cli.named import SPAN, by_name, open_ends, read_spans
from agepop.errors import ModelError


@on_model
def best_effort(
    job: Job,
    objective: Annotated[str, typer.Argument(metavar="SERIES", help="The series to accumulate.")],
    vary: Annotated[
        list[str], typer.Option(metavar=SPAN, help="A control and its span. May be repeated.")
    ],
    until: Until = None,
    intervals: Annotated[
        str, typer.Option(metavar="N|T0,T1,...", help="The number of intervals, or their edges.")
    ] = "20",
    discount: Annotated[
        float, typer.Option(metavar="RATE", help="The discount per unit of time.")
    ] = 0,
    minimise: Annotated[bool, typer.Option("--minimise", help="The series is a cost.")] = False,
    final: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SERIES=LOW:HIGH",
            help="Where it must end: a span, LOW:, :HIGH or one value. May be repeated.",
        ),
    ] = None,
    worth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SERIES=PRICE",
            help="What a unit that is left at the end adds. May be repeated.",
        ),
    ] = None,
    starts: Annotated[int, typer.Option(metavar="N", help="The points to search from.")] = 1,
    max_iterations: Annotated[
        int, typer.Option(metavar="N", help="The most steps in each search.")
    ] = 300,
) -> None:
    """Find the best course of an effort over time."""
    varied = read_spans(vary)
    with terminal.progress_bar("Searching") as progress:
        found = agepop.best_effort(
            job.model,
            objective,
            list(varied),
            list(varied.values()),
            until=until,
            intervals=_intervals(intervals),
            discount=discount,
            minimise=minimise,
            final=by_name(
                "--final", final, _target, "a series and a number, as in x=5, x=5: or x=5:8"
            ),
            worth=by_name("--worth", worth, float, "a series and a number, as in x=0.5"),
            starts=starts,
            max_iterations=max_iterations,
            progress=progress,
        )
    job.outputs.deliver(found)


def _intervals(text: str) -> int | list[float]:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise ModelError(
            f"--intervals {text}: give a whole number, or edges as in 0,1,5,10."
        ) from None


def _target(text: str) -> float | tuple[float | None, float | None]:
    return open_ends(text) if ":" in text else float(text)
