"""The commands `fit` and `isoclines`."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import agepop
from agepop.cli.arguments import REQUIRED, SPAN, WORKERS, argument, by_name, flag, open_ends, option
from agepop.cli.jobs import Job, on_data, on_model
from agepop.cli.outputs import Outputs
from agepop.errors import ModelError

_DATA = argument(Path, "DATA", "A table of times and counts.")
_TIME = option(str, "COLUMN", "The times, if their name does not tell.")
_SHEET = option(str, "NAME", "The worksheet of an xlsx file.")


@on_model(
    data=_DATA,
    observe=option(
        list[str],
        "SERIES=COLUMN",
        "What a column counts: a series, an age class such as fish[1:2], or a formula such as "
        "'q * accumulated(fish.catch)'. May be repeated.",
        REQUIRED,
    ),
    estimate=option(list[str], "NAME,...", "The parameters, or X.initial, to estimate.", REQUIRED),
    bounds=option(
        list[str], SPAN, "An estimate's span, where either end may be left out. May be repeated."
    ),
    noise=option(
        list[str],
        "[COLUMN=]KIND",
        "The noise: lognormal (the default), normal, poisson or negative-binomial. May be given "
        "for each column.",
    ),
    time=_TIME,
    sheet=_SHEET,
    start=option(str, "T", "When the initial values hold: a time, or a date such as 2020-03-01."),
    starts=option(int, "N", "The points to search from; by default up to 30."),
    seed=option(int, "N", "The seed of the starts and the bootstrap.", 0),
    method=option(str, "KIND", "The intervals: wald, profile or bootstrap.", "wald", "--intervals"),
    level=option(float, "P", "The intervals' confidence.", 0.95),
    samples=option(int, "N", "The bootstrap's refits.", 500),
    workers=WORKERS,
    save_model=option(Path, "FILE.toml", "Write the fitted model."),
)
def fit(
    job: Job, observe: list[str], estimate: list[str], save_model: Path | None, **options: Any
) -> "agepop.Fit":
    """Estimate a model's parameters from counts."""
    from agepop import storage
    from agepop.inference.fitting.intervals import check_request

    intervals = {name: options.pop(name) for name in ("method", "level", "samples", "workers")}
    check_request(**intervals)
    columns = _by_series("--observe", observe)
    options["noise"] = _noise(options["noise"] or ["lognormal"], columns)
    with suppress(TypeError, ValueError):
        options["start"] = float(options["start"])
    options["bounds"] = by_name(
        "--bounds", options["bounds"], open_ends, "a name and its span, as in mu=0.1:2 or r=-inf:"
    )
    job.others = {"model": save_model} if save_model else {}
    job.check(job.model, options["data"])
    if save_model:
        storage.check_unused(save_model, force=job.force)
    found = agepop.fit(
        job.model,
        observe={series: column or series for series, column in columns.items()},
        estimate=[part.strip() for names in estimate for part in names.split(",") if part.strip()],
        **options,
        workers=intervals["workers"],
        progress=job.progress("Fitting"),
    )
    found.save(job.result, force=job.force)  # in case the intervals are stopped
    if save_model:
        found.save_model(save_model, force=job.force)
    progress = job.progress("Intervals")
    return found.with_intervals(**intervals, seed=options["seed"], progress=progress)


def _by_series(flag: str, options: list[str]) -> dict[str, str]:
    """Split each at its first = that is not part of a formula's comparison."""
    found: dict[str, str] = {}
    for given in options:
        series, *value = map(str.strip, re.split(r"(?<![<>=!])=(?!=)", given, maxsplit=1))
        if series in found:
            raise ModelError(f"{flag} names {series} twice. Give each once.")
        found[series] = "".join(value)
    return found


def _noise(options: list[str], columns: dict[str, str]) -> str | dict[str, str]:
    """A kind alone serves for every series that is not named."""
    given = _by_series("--noise", options)
    named = {name: kind for name, kind in given.items() if kind}
    if len(others := [*given.keys() - named.keys()]) > 1:
        raise ModelError("--noise gives several kinds. Say which is whose, as in cases=poisson.")
    if not named:
        return others[0]
    unnamed = [x for x, column in columns.items() if not {x, column} & named.keys()]
    return {series: kind for series in unnamed for kind in others} | named


@on_data(
    data=_DATA,
    prey=option(str, "COLUMN", "The prey's counts.", REQUIRED),
    predator=option(str, "COLUMN", "The predator's counts.", REQUIRED),
    time=_TIME,
    sheet=_SHEET,
    window=option(int, "N", "The counts on each side of a turning point; by default period / 3."),
    smooth=flag("--smooth", "Locate the turning points on a smoothed series."),
    settled=option(float, "T", "Take isoclines from before T, noise and tests from after."),
    variance=option(float, "S", "The variance of the noise in the logarithms, if known."),
    pooled=flag("--pooled", "Pool the variance by degrees of freedom."),
    level=option(float, "P", "The p below which tests reject.", 0.05),
)
def isoclines(outputs: Outputs, data: Path, **options: Any) -> "agepop.Isoclines":
    """Estimate and test isoclines from where counts turn."""
    outputs.check(None, data)
    return agepop.isoclines(data, **options)
