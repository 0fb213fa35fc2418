"""Carry out a sweep or an ensemble: resume what was begun, and have the workers do the rest."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any, TypeVar, cast

import numpy as np

from agepop import storage
from agepop.batch.outcomes import Outcomes
from agepop.batch.records import InFile, InMemory
from agepop.batch.workers.scheduler import Scheduler, SchedulerLost
from agepop.batch.workers.tasks import Status
from agepop.errors import SolverError, warn
from agepop.simulation.checkpoints import cannot_resume, document_to_resume, same_model
from agepop.simulation.solver import INCOMPLETE
from agepop.storage import PathLike
from agepop.types import Progress

R = TypeVar("R", bound=Outcomes)


def carry_out(
    blank: R,
    names: tuple[str, ...],
    scheduler: Scheduler,
    tasks: Iterable[int],
    out: PathLike | None,
    resume: bool | None,
    progress: Progress | None,
) -> R:
    """Fill in the arrays `names` of a result that has none yet. `tasks` are all, in their order."""
    blank.status = INCOMPLETE
    earlier = None if out is None else _earlier_part(out, blank, names, resume)
    if earlier is not None and earlier.complete:
        return earlier
    begun = earlier or blank
    if out is None:
        records = InMemory(begun, names)
    else:
        records = InFile(begun, names, out, resumed=earlier is not None)
    with closing(records):
        done, state_of = int(np.count_nonzero(begun.states)), begun.states.item
        waiting = (task for task in tasks if not state_of(task))
        try:
            total = begun.states.size
            scheduler.run(waiting, total, records.record, finished=done, progress=progress)
        except SchedulerLost as lost:
            advice = _advice_to_go_on(begun, out)
            raise SolverError(f"{lost} {advice}", None if out else begun) from lost
        result = records.finish()
    if noted := result.noted(Status.DONE):
        task, note = noted[0]
        count = f"{len(noted):,} of {total:,} {result.TASK}s gave a warning"
        warn(f"{count}. At {result.label(task)}: {note}")
    return cast(R, result)


def _advice_to_go_on(begun: Outcomes, out: PathLike | None) -> str:
    finished = f"The finished {begun.TASK}s are"
    if out is None:
        return f"{finished} this error's `partial`. With out, the {begun.KIND} can be resumed."
    return (
        f"{finished} in {out}. To go on, start the scheduler again and repeat the "
        f"{begun.KIND} with --resume (in Python, resume=True)."
    )


def _earlier_part(
    path: PathLike, wanted: R, names: tuple[str, ...], resume: bool | None
) -> R | None:
    """Return the result to go on with, or None to start afresh."""
    if not (document := document_to_resume(path, wanted.KIND, resume, mapped=True)):
        return None
    with storage.interpreting(path):
        found = wanted.from_document(document)
    if found.complete:
        document.warn_if_changed(path)
    difference = _difference(found, wanted, names)
    if difference == "measure" and resume:
        warn(f"The measure has changed since {path} was begun. Its finished points are kept.")
    elif difference:
        insist = " If its numbers mean the same, give resume=True." * (difference == "measure")
        raise cannot_resume(path, wanted.KIND, difference, insist)
    return found


def _difference(found: Outcomes, wanted: Outcomes, names: tuple[str, ...]) -> str:
    if not same_model(found.model, wanted.model):
        return "model"
    places = [{name: x for name, x in one.axes.items() if name != "t"} for one in (found, wanted)]
    if list(places[0]) != list(places[1]) or not _same(*places):
        return wanted.EXTENT
    if (found.t is None) != (wanted.t is None):
        return "kind of answer"
    if found.t is not None and wanted.t is not None:
        if not np.array_equal(found.t, wanted.t):
            return "set of times"
        if set(found) != set(names):
            return "choice of series"
    for key in {**found.settings, **wanted.settings}:
        if found.settings.get(key) != wanted.settings.get(key):
            return key
    return "" if _same(found.inputs, wanted.inputs) else "sample of parameters"


def _same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[x], other[x]) for x in one)
