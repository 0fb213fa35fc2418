"""`sweep`: check what is asked, resume what was begun, and have the workers do the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agepop import storage
from agepop.batch.sweeps.records import InFile, InMemory
from agepop.batch.sweeps.request import Measure, MeasureOutput, Output, ParameterGrid, SeriesOutput
from agepop.batch.sweeps.result import Sweep
from agepop.batch.workers.scheduler import Scheduler, SchedulerLost
from agepop.batch.workers.tasks import Status, caught_warnings
from agepop.errors import ModelError, SolverError, warn
from agepop.model import Model
from agepop.model.model import require_model
from agepop.simulation.checkpoints import cannot_resume, check_out, document_to_resume, same_model
from agepop.simulation.solver import INCOMPLETE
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
    output: Output
    if measure is None:
        output = _series(model, points, series, span, {"method": "characteristics", **solver})
    else:
        output = MeasureOutput.checked(measure, {"series": series, **span, **solver})
    scheduler = Scheduler(output.job(model, points), executor=executor, workers=workers)

    states = np.full(points.shape, Status.WAITING, np.int8)
    blank = Sweep(model, points, output.times, output.settings, {}, states, {})
    blank.status = INCOMPLETE
    earlier = None if out is None else _earlier_part(out, blank, output.names, resume)
    if earlier is not None and earlier.complete:
        return earlier
    begun = earlier or blank
    if out is None:
        records = InMemory(begun, output.names)
    else:
        records = InFile(begun, output.names, out, resumed=earlier is not None)
    with closing(records):
        done = int(np.count_nonzero(begun.states))
        state_of = begun.states.item
        waiting = (point for point in output.order(model, points) if not state_of(point))
        try:
            scheduler.run(waiting, points.size, records.record, finished=done, progress=progress)
        except SchedulerLost as lost:
            raise SolverError(f"{lost} {_advice_to_go_on(out)}", None if out else begun) from lost
        result = records.finish()
    _pass_on_warnings(result)
    return result


def _series(model: Model, grid: ParameterGrid, *options: Any) -> SeriesOutput:
    """Options are at fault only if they suit neither the grid's ends nor the model as it is."""
    with caught_warnings():
        for point in (0, grid.size - 1):
            with suppress(ModelError):
                return SeriesOutput.checked(
                    model.with_parameters(**grid.parameters(point)), *options
                )
        return SeriesOutput.checked(model, *options)


def _advice_to_go_on(out: PathLike | None) -> str:
    if out is None:
        return "The finished points are this error's `partial`. With out, a sweep can be resumed."
    return (
        f"The finished points are in {out}. To go on, start the scheduler again and repeat the "
        "sweep with --resume (in Python, resume=True)."
    )


def _pass_on_warnings(result: Sweep) -> None:
    if noted := result.noted(Status.DONE):
        point, note = noted[0]
        count = f"{len(noted):,} of {result.points.size:,} points gave a warning"
        warn(f"{count}. At {result.points.label(point)}: {note}")


def _earlier_part(
    path: PathLike, wanted: Sweep, names: tuple[str, ...], resume: bool | None
) -> Sweep | None:
    """Return the sweep to go on with, or None to start afresh."""
    if not (document := document_to_resume(path, Sweep.KIND, resume, mapped=True)):
        return None
    with storage.interpreting(path):
        found = Sweep.from_document(document)
    if found.complete:
        document.warn_if_changed(path)
    difference = _difference(found, wanted, names)
    if difference == "measure" and resume:
        warn(f"The measure has changed since {path} was begun. Its finished points are kept.")
    elif difference:
        insist = " If its numbers mean the same, give resume=True." * (difference == "measure")
        raise cannot_resume(path, Sweep.KIND, difference, insist)
    return found


def _difference(found: Sweep, wanted: Sweep, names: tuple[str, ...]) -> str:
    if not same_model(found.model, wanted.model):
        return "model"
    if list(found.grid) != list(wanted.grid) or not all(
        np.array_equal(found.grid[name], axis) for name, axis in wanted.grid.items()
    ):
        return "grid"
    if (found.t is None) != (wanted.t is None):
        return "kind of answer"
    if found.t is not None and wanted.t is not None:
        if not np.array_equal(found.t, wanted.t):
            return "set of times"
        if set(found) != set(names):
            return "choice of series"
    keys = {**found.settings, **wanted.settings}
    return next((key for key in keys if found.settings.get(key) != wanted.settings.get(key)), "")
