"""The commands about harvest: the largest yield, reference points, quotas and the best effort."""

from typing import Any

import agepop
from agepop.cli import arguments
from agepop.cli.arguments import POPULATION, REQUIRED, SPAN, argument, by_name, flag, option
from agepop.cli.jobs import Job, on_model, on_steady_model
from agepop.errors import ModelError

_YIELD = argument(str, "SERIES", "The series that is the yield.")
_SEVERAL = "For several parameters, use `agepop max-yield`."


@on_steady_model(
    objective=_YIELD,
    vary=option(list[str], SPAN, "A parameter and its span. Give up to three.", REQUIRED),
    period=arguments.PERIOD,
    floors=option(
        list[str],
        "SERIES=LEVEL",
        "The least that a series may be. May be repeated.",
        None,
        "--floor",
    ),
)
def max_yield(job: Job, objective: str, vary: list[str], **options: Any) -> "agepop.MaxYield":
    """Find the largest yield that can be taken for ever."""
    form = "a series and a number, as in x=0.25"
    options["floors"] = by_name("--floor", options["floors"], float, form)
    progress = job.progress("Searching")
    return agepop.max_yield(job.model, objective, *_controls(vary), **options, progress=progress)


@on_steady_model(
    value=argument(str, "VALUE", "What one individual fetches: a formula in age."),
    cost=option(str, "FORMULA", "What it takes to keep one for a unit of time.", "1"),
    population=POPULATION,
    linearise=flag("--linearise", "Take a nonlinear population's rates at zero density."),
)
def harvest_by_age(job: Job, **options: Any) -> "agepop.HarvestByAge":
    """Find the best ages to take from a linear population."""
    return agepop.harvest_by_age(job.model, **options)


@on_steady_model(
    objective=_YIELD,
    vary=option(list[str], SPAN, "The effort and its span.", REQUIRED),
    spawners=option(str, "SERIES", "The spawning stock; by default what recruitment reads."),
    population=POPULATION,
    shares=option(
        list[float],
        "SHARE",
        "A share of the unfished spawners per recruit. May be repeated.",
        [0.3, 0.4],
        "--share",
    ),
    period=arguments.PERIOD,
)
def reference_points(
    job: Job, objective: str, vary: list[str], **options: Any
) -> "agepop.ReferencePoints":
    """Find Fmsy, Fmax, F0.1, Fcrash and yield per recruit."""
    effort, progress = arguments.read_span(vary, _SEVERAL), job.progress("Searching")
    return agepop.reference_points(job.model, objective, *effort, **options, progress=progress)


@on_steady_model(
    vary=option(list[str], SPAN, "The quota and its span.", REQUIRED),
    start=option(str, "STATE", "Where runs begin: initial, unharvested or equilibrium.", "initial"),
    horizon=option(float, "T", "How long to wait for a collapse."),
    level=option(float, "SHARE", "The share at which a population has collapsed.", 0.01),
)
def largest_quota(job: Job, vary: list[str], **options: Any) -> "agepop.LargestQuota":
    """Find the largest quota, and the time to collapse."""
    quota = arguments.read_span(vary, _SEVERAL)
    return agepop.largest_quota(job.model, *quota, **options, progress=job.progress("Searching"))


@on_model(
    objective=argument(str, "SERIES", "The series to accumulate."),
    vary=option(list[str], SPAN, "A control and its span. May be repeated.", REQUIRED),
    until=arguments.UNTIL,
    intervals=option(str, "N|T0,T1,...", "The number of intervals, or their edges.", "20"),
    discount=option(float, "RATE", "The discount per unit of time.", 0),
    minimise=flag("--minimise", "The series is a cost."),
    final=option(
        list[str],
        "SERIES=LOW:HIGH",
        "Where it must end: a span, LOW:, :HIGH or one value. May be repeated.",
    ),
    worth=option(
        list[str], "SERIES=PRICE", "What a unit that is left at the end adds. May be repeated."
    ),
    starts=option(int, "N", "The points to search from.", 1),
    max_iterations=option(int, "N", "The most steps in each search.", 300),
)
def best_effort(job: Job, objective: str, vary: list[str], **options: Any) -> "agepop.BestEffort":
    """Find the best course of an effort over time."""
    controls, form = _controls(vary), "a series and a number, as in"
    options.update(
        intervals=_intervals(options["intervals"]),
        final=by_name("--final", options["final"], _target, f"{form} x=5, x=5: or x=5:8"),
        worth=by_name("--worth", options["worth"], float, f"{form} x=0.5"),
        progress=job.progress("Searching"),
    )
    return agepop.best_effort(job.model, objective, *controls, **options)


def _controls(vary: list[str]) -> tuple[list[str], list[tuple[float, float]]]:
    spans = arguments.read_spans(vary)
    return list(spans), list(spans.values())


def _intervals(text: str) -> int | list[float]:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise ModelError(
            f"--intervals {text}: give a whole number, or edges as in 0,1,5,10."
        ) from None


def _target(text: str) -> float | tuple[float | None, float | None]:
    return arguments.open_ends(text) if ":" in text else float(text)
