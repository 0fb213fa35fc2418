"""Share a job's tasks among workers in batches, and survive the death of a worker."""

from __future__ import annotations

import itertools
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any, NamedTuple

from agepop.batch.workers.processes import ProcessPool, WorkerDied, can_fork, cores
from agepop.batch.workers.tasks import BATCH_SECONDS, Answer, BatchJob, Status, answer_batch, reason
from agepop.errors import ModelError, SolverError, warn
from agepop.importing import IMPORT_LOCK
from agepop.model.checks import whole
from agepop.types import Progress

_WORTH_PROCESSES = 2.0  # seconds of work; a process takes about one to start
_WARM_UP_TASKS = 8
_BATCH_NUMBERS = 250_000
_BATCH_TASKS = 2000
_CONNECTION_SECONDS = 10


class SchedulerLost(SolverError):
    """A cluster's scheduler went away in the middle of a job."""


class _Pool(NamedTuple):
    submit: Callable[..., Future[Any]]
    size: Callable[[], int]
    """The batches that it can run at once. A cluster's may change."""
    with_caller: bool = False
    """Whether this process takes batches too."""


class Scheduler:
    """Runs one job on `executor`, which stays open, or else on up to `workers` cores.

    Only a few batches exist at a time, so memory does not grow with the number of tasks. When a
    worker dies, each task of its batch is tried again alone, and fails only if it kills again.

    >>> answers = []
    >>> Scheduler(BatchJob(lambda k: 1 / k)).run(range(3), 3, answers.extend)
    >>> [answer.value for answer in answers]
    [None, 1.0, 0.5]
    """

    def __init__(self, job: BatchJob, *, executor: Any = None, workers: int | None = None) -> None:
        self._job, self._executor, self._workers = job, executor, workers
        self._largest_batch = min(_BATCH_NUMBERS // job.answer_size, _BATCH_TASKS)
        self._seconds_each = math.inf  # for a task, in the latest batch
        self._returned: deque[int] = deque()  # sent out, but not done
        self._suspects: deque[int] = deque()  # their worker died
        self._pending: dict[Future[list[Answer]], list[int]] = {}
        if workers is not None:
            whole("workers", workers)
        if executor is None or isinstance(executor, ThreadPoolExecutor):
            return
        if isinstance(executor, type) or not hasattr(executor, "submit"):
            raise ModelError(
                f"executor is {executor!r:.60}, but must be a concurrent.futures executor or a "
                "Dask Client. For a number of cores, give workers."
            )
        if problem := _pickling_problem(job):
            raise ModelError(f"{problem} Make that object inside the function.")

    def run(
        self,
        tasks: Iterable[int],
        total: int,
        record: Callable[[Sequence[Answer]], None],
        *,
        finished: int = 0,
        progress: Progress | None = None,
    ) -> None:
        """Do the tasks, which are all of `total` but the `finished`. Answers come in any order."""
        self._unsent, self._total, self._left = iter(tasks), total, total - finished
        self._record, self._progress = record, progress
        for _ in range(_WARM_UP_TASKS):  # get one answer here, so that all is compiled once
            if not self._left or self._work_here(self._take(most=1)):
                break
        if self._executor is not None:
            self._use_executor(self._executor)
            return
        if self._workers is None:
            self._work_here_while_short()
        workers = min(self._workers or cores(), max(self._left, 2))
        if self._left and workers > 1:
            if problem := _pickling_problem(self._job):
                warn(f"{problem} It runs on one core.")
            else:
                self._use_processes(workers)
        while self._left:
            self._work_here(self._take())

    def _work_here_while_short(self) -> None:
        """The first task paid for imports, and a few quick ones may mostly time their set-up."""
        if self._left and self._seconds_each < _WORTH_PROCESSES:
            self._work_here(self._take(most=3))
        if self._left and self._seconds_each < BATCH_SECONDS:
            self._work_here(self._take(most=100))
        while self._left and self._left * self._seconds_each < _WORTH_PROCESSES:
            self._work_here(self._take())

    def _use_processes(self, workers: int) -> None:
        with_caller = self._job.trusted and workers > 1
        count = workers - with_caller
        with closing(ProcessPool(count, fork=with_caller and can_fork())) as processes:
            self._share(_Pool(processes.submit, lambda: count, with_caller))

    def _use_executor(self, executor: Any) -> None:
        is_cluster = _is_dask(executor, "Client")

        def size() -> int:
            if is_cluster:
                return self._workers or max(sum(executor.nthreads().values()), 1)
            return self._workers or getattr(executor, "_max_workers", cores())

        submit = (executor.get_executor(pure=False) if is_cluster else executor).submit
        if is_cluster and not _is_connected(executor):
            raise ModelError("the Dask client is closed, or has no scheduler. Give an open one.")
        try:
            self._share(_Pool(submit, size))
        except BrokenExecutor:
            warn("A worker died and broke the executor. The work goes on in new processes.")
            self._use_processes(self._workers or cores())
        except Exception as error:  # Dask reports the loss in many ways, as it happens to meet it
            if is_cluster and not _is_connected(executor):
                raise SchedulerLost("The connection to the Dask scheduler was lost.") from error
            raise

    def _share(self, pool: _Pool) -> None:
        try:
            while self._left:
                if self._suspects and not self._pending:
                    self._try_alone(pool, self._suspects.popleft())
                    continue
                size = pool.size()
                self._hand_out(pool, size)
                if own := self._take(size + 1) if pool.with_caller else []:
                    self._work_here(own)
                for future in wait(self._pending, 0 if own else 1, FIRST_COMPLETED).done:
                    self._collect(future)
        finally:
            for future, tasks in self._pending.items():
                future.cancel()
                self._returned.extend(tasks)
            self._pending.clear()

    def _hand_out(self, pool: _Pool, size: int) -> None:
        """Keep a batch waiting behind each that runs, unless that would leave a worker idle."""
        depth = 2 + pool.with_caller if self._left > 4 * size else 1
        while not self._suspects and len(self._pending) < depth * size:
            if not (tasks := self._take(size + pool.with_caller)):
                return
            self._send(pool, tasks)

    def _send(self, pool: _Pool, tasks: list[int]) -> Future[list[Answer]]:
        try:
            future = pool.submit(answer_batch, self._job, self._job.inputs(tasks))
        except BrokenExecutor:
            self._returned.extend(tasks)
            raise
        except RuntimeError as error:
            raise ModelError(f"the executor takes no work ({error}). Give an open one.") from error
        self._pending[future] = tasks
        return future

    def _try_alone(self, pool: _Pool, task: int) -> None:
        if death := self._collect(self._send(pool, [task])):
            self._suspects.pop()
            note = f"Its worker died, and again when it ran alone ({death})."
            self._keep([task], [Answer(task, Status.FAILED, None, note, self._seconds_each)])

    def _collect(self, future: Future[list[Answer]]) -> Exception | None:
        """Record a batch, or return the death of its worker."""
        try:
            answers = future.result()
        except (BrokenExecutor, ModelError):
            raise
        except Exception as error:
            if not (isinstance(error, WorkerDied) or _is_dask(error, "KilledWorker")):
                raise SolverError(
                    f"The workers cannot do this work ({reason(error)}). Each needs agepop and "
                    "the modules that your functions use. With workers=1 none of that is needed."
                ) from error
            self._suspects.extend(self._pending.pop(future))
            return error
        self._keep(self._pending.pop(future), answers)
        return None

    def _take(self, sharers: int = 0, most: int = _BATCH_TASKS) -> list[int]:
        """The next batch. Shared ones shrink towards the end, so that all finish together."""
        in_time = int(BATCH_SECONDS / max(self._seconds_each, 1e-9))
        share = self._left // (4 * sharers) if sharers else self._left
        count = max(min(in_time, self._largest_batch, most, share), 1)
        again = [self._returned.popleft() for _ in range(min(count, len(self._returned)))]
        return again or list(itertools.islice(self._unsent, count))

    def _work_here(self, tasks: list[int]) -> bool:
        """Return whether any task succeeded. Those that finish before a Ctrl-C are kept."""
        answers: list[Answer] = []
        try:
            answers.extend(self._job.answers(self._job.inputs(tasks)))
        finally:
            self._keep(tasks, answers)
        return any(answer.status is Status.DONE for answer in answers)

    def _keep(self, tasks: list[int], answers: list[Answer]) -> None:
        if len(answers) < len(tasks):
            answered = {answer.task for answer in answers}
            self._returned.extend(task for task in tasks if task not in answered)
        if answers:
            self._left -= len(answers)
            self._seconds_each = sum(answer.seconds for answer in answers) / len(answers)
            self._record(answers)
            if self._progress:
                self._progress((self._total - self._left) / self._total)


def connect(address: str) -> Any:
    """Return a Client of the Dask scheduler at this address."""
    try:
        with IMPORT_LOCK:
            from distributed import Client
    except ImportError:
        raise ModelError("A scheduler needs Dask: pip install 'agepop[dask]'.") from None
    try:
        return Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"Cannot reach a Dask scheduler at {address}: {error}. "
            "Give the address that `dask scheduler` prints."
        ) from error


def _is_connected(client: Any) -> bool:
    """Whether its scheduler answers. A client that is reconnecting has lost its tasks."""
    try:
        client.nthreads()
    except Exception:
        return False
    return bool(client.status == "running")


def _is_dask(thing: object, kind: str) -> bool:
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(thing, getattr(dask, kind))


def _pickling_problem(job: BatchJob) -> str:
    try:
        _ = job.pickled
    except Exception as error:
        return f"The function cannot be sent to another process ({reason(error)})."
    return ""
