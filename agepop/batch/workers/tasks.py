"""The work that goes to a worker, and what comes back: a value or a failure, and any warning."""

from __future__ import annotations

import enum
import functools
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle

from agepop.errors import AgepopError, AgepopWarning, ModelError
from agepop.importing import IMPORT_LOCK

BATCH_SECONDS = 0.1
"""Long enough to hide the cost of a message, and short enough to lose."""
_LONGEST_BATCH = 3 * BATCH_SECONDS

_lock = threading.Lock()
_caught: dict[int, list[list[str]]] = {}  # for each thread, a list for each open block
_diversion = ExitStack()


class BadJob(ModelError):
    """A mistake in the job itself, which stops all its tasks and not just one."""


class Status(enum.IntEnum):
    WAITING = 0
    DONE = 1
    FAILED = 2


class Answer(NamedTuple):
    """`note` is the reason for a failure, or else the task's first warning."""

    task: int
    status: Status
    value: Any = None
    note: str = ""
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class BatchJob:
    """A function of a task's number, which may be a closure.

    It is pickled once, and unpickled once in each worker, which so keeps what it has prepared.
    """

    function: Callable[[int], Any]
    trusted: bool = False
    """Whether it runs only agepop's own code, which can be forked and will not end the process."""
    answer_size: int = 1
    """How many numbers a task returns, roughly. This limits the size of a batch."""
    inputs: Callable[[Sequence[int]], Any] = list
    """Makes what `answers` takes of the tasks' numbers. It stays with the caller, with its data."""

    def answers(self, tasks: Sequence[int]) -> Iterator[Answer]:
        """Do the tasks in order. Where they prove slow, the last are left out."""
        deadline = time.perf_counter() + _LONGEST_BATCH
        with caught_warnings() as caught:
            for task in tasks:
                caught.clear()
                yield self._answer(task, caught)
                if time.perf_counter() > deadline:
                    return

    def _answer(self, task: int, caught: list[str]) -> Answer:
        began = time.perf_counter()
        try:
            value = self.function(task)
        except BadJob:
            raise
        except (Exception, SystemExit) as error:
            return Answer(task, Status.FAILED, None, reason(error), time.perf_counter() - began)
        note = caught[0] if caught else ""
        return Answer(task, Status.DONE, value, note, time.perf_counter() - began)

    @functools.cached_property
    def pickled(self) -> bytes:
        return bytes(cloudpickle.dumps(self.function))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (type(self), self.pickled)


@dataclass(frozen=True, eq=False)
class VectorJob(BatchJob):
    """A function of many tasks' `inputs` and of the seconds that it may take for them.

    It answers at least one of them, and catches their errors and warnings itself.
    """

    function: Callable[..., Iterable[Answer]]

    def answers(self, tasks: Sequence[int]) -> Iterator[Answer]:
        return iter(self.function(tasks, _LONGEST_BATCH))


def answer_batch(job: BatchJob, inputs: Any) -> list[Answer]:
    return list(job.answers(inputs))


def reason(error: BaseException) -> str:
    return str(error) if isinstance(error, AgepopError) else f"{type(error).__name__}: {error}"


@functools.lru_cache(maxsize=2)
def _unpickled(kind: type[BatchJob], pickled: bytes) -> BatchJob:
    with IMPORT_LOCK:  # a worker may have several threads
        return kind(pickle.loads(pickled))


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Yield a list that takes this thread's AgepopWarnings, in place of their being shown.

    `warnings.catch_warnings` alone would also take those of other threads.
    """
    thread, caught = threading.get_ident(), list[str]()
    with _lock:
        if not _caught:
            _divert()
        _caught.setdefault(thread, []).append(caught)
    try:
        yield caught
    finally:
        with _lock:
            _caught[thread].pop()
            if not _caught[thread]:
                del _caught[thread]
            if not _caught:
                _diversion.close()


def _divert() -> None:
    show = warnings.showwarning

    def keep(message: Warning | str, *details: Any, **more: Any) -> None:
        blocks = _caught.get(threading.get_ident())
        if blocks and isinstance(message, AgepopWarning):
            blocks[-1].append(str(message))
        else:
            show(message, *details, **more)

    _diversion.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", AgepopWarning)
    warnings.showwarning = keep
