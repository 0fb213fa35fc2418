"""The command `forecast`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import agepop
from agepop.cli.arguments import argument, is_result, option
from agepop.cli.jobs import on_data
from agepop.cli.outputs import Outputs
from agepop.errors import ModelError


@on_data(
    data=argument(Path, "FIT", "A result of `agepop fit`."),
    until=option(str, "T", "The last time or date; by default half the data's span further."),
    every=option(float, "DT", "The interval between the times."),
    times=option(
        list[str], "T", "A time or date, in place of those. May be repeated.", None, "--at"
    ),
    series=option(list[str], "NAME", "A further series or formula. May be repeated."),
    level=option(float, "P", "The bands' probability.", 0.95),
    runs=option(int, "N", "The draws of the parameters.", 1000),
    seed=option(int, "N", "The seed of the draws.", 0),
)
def forecast(
    outputs: Outputs, data: Path, until: str | None, times: list[str] | None, **options: Any
) -> "agepop.Forecast":
    """Forecast from a fit, with bands."""
    if not (is_result(str(data)) and isinstance(fit := agepop.read(data), agepop.Fit)):
        raise ModelError(f"{data} is not a fit. Give the file that `agepop fit` wrote.")
    outputs.check(None, data)
    return fit.forecast(
        until=None if until is None else _moment(until),
        times=list(map(_moment, times)) if times else None,
        **options,
        progress=outputs.progress("Forecasting"),
    )


def _moment(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text
