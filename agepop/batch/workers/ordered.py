"""Tasks whose answers are wanted in order, by a caller that may stop at any of them."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeVar

from agepop.batch.workers.processes import ProcessPool, WorkerDied, can_fork, cores
from agepop.batch.workers.tasks import BatchJob, Status, answer_batch

T = TypeVar("T")

_WORTH_FORKS, _WORTH_PROCESSES = 0.5, 3.0  # seconds of work done, which promise as many more


def in_order(
    work: Callable[[int], T], tasks: range, workers: int | None
) -> Generator[T, None, None]:
    """Yield the answers of agepop's own `work`. Closing the generator ends the processes.

    The first task is done here, so that all is compiled once. Without a number of `workers`, so
    are the next, until they have taken long enough to be worth all cores.

    >>> list(in_order(abs, range(-2, 1), None))
    [2, 1, 0]
    """
    patience = 0 if workers else _WORTH_FORKS if can_fork() else _WORTH_PROCESSES
    spent, count = 0.0, workers or cores()
    while tasks and (spent <= patience or min(count, len(tasks)) == 1):
        began = time.perf_counter()
        answer = work(tasks[0])
        spent, tasks = spent + time.perf_counter() - began, tasks[1:]
        yield answer
    if not tasks:
        return
    job = BatchJob(work, trusted=True)
    with closing(ProcessPool(min(count, len(tasks)), fork=can_fork())) as pool:
        for task, future in [(k, pool.submit(answer_batch, job, [k])) for k in tasks]:
            try:
                [reply] = future.result()
            except WorkerDied:
                reply = None
            # A task that failed is done again here, where its error can be raised as it is.
            yield reply.value if reply and reply.status is Status.DONE else work(task)
