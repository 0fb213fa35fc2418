"""`sweep`: check what is asked, resume what was begun, and have the workers do the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agepop.batch.resuming import carry_out
from agepop.batch.series import SeriesOutput
from agepop.batch.sweeps.request import Measure, MeasureOutput, Output, ParameterGrid
from agepop.batch.sweeps.result import Sweep
from agepop.batch.workers.scheduler import Scheduler
from agepop.batch.workers.tasks import Status
from agepop.model import Model
from agepop.model.model import require_model
from agepop.simulation.checkpoints import check_out
from agepop.storage import PathLike
from agepop.types import Progress


def sweep(
    model: Model,
    grid: Mapping[str, ArrayLike],
    measure: Measure | None = None,
    executor: Any = None,
    out: PathLike | None = None,
    *,
    series: str | Sequence[str] | None = None,
    until: float | None = None,
    every: float | None = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    method: str | None = None,
    cells: int | None = None,
    order: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    resume: bool | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Solve or measure a model for every combination of some parameters' values.

    A point that fails is NaN, with its reason in `.failures`, and the rest go on.
    `until`, `every`, `times`, `rtol`, `method`, `cells` and `order` are those of `simulate`.

    Args:
        grid: The values of each parameter to vary.
        measure: Takes the model at a point and returns numbers by name, in place of a run.
        executor: A `concurrent.futures` executor or a Dask `Client`. It is left open.
        out: An HDF5 file that takes the answers as they come, so that memory need not.
        series: Those to keep; by default all.
        seed: It decides the path of any noise, from draws that are the same at every point.
        workers: The cores to use; by default all, or one for a sweep of a moment.
            With an executor, the number of its workers to keep busy.
        resume: By default an unfinished sweep in `out` goes on and any other result is replaced.
            True also keeps a finished sweep, and False always starts again.
        force: Let `out` replace a file that is not an agepop result.
        progress: Called now and then with the share that is done.

    >>> import agepop
    >>> s = sweep(agepop.load("logistic-renewal"), {"beta0": [9, 16]}, until=30)
    >>> s["pop.total"][:, -1].round(3).tolist()
    [1.0, 2.0]
    """
    require_model(model, "sweep")
    points = ParameterGrid.checked(model, grid)
    check_out(out, resume=resume, force=force)
    span = {"until": until, "every": every, "times": times, "rtol": rtol}
    options = {"method": method, "cells": cells, "order": order}
    solver = {key: value for key, value in options.items() if value is not None}
    solver |= {"seed": seed} if seed or (model.noise and measure is None) else {}
    output: Output
    if measure is None:
        output = SeriesOutput.suiting(model, points, series, span, solver)
    else:
        output = MeasureOutput.checked(measure, {"series": series, **span, **solver})
    scheduler = Scheduler(output.job(model, points), executor=executor, workers=workers)

    states = np.full(points.shape, Status.WAITING, np.int8)
    blank = Sweep(model, points, output.times, output.settings, {}, states, {})
    tasks = points.in_order(output.structural(model))
    return carry_out(blank, output.names, scheduler, tasks, out, resume, progress)
