"""The one entry to the stationary kernels. It takes a task, and the address of its bundle."""

import enum

from agepop_solvers.compiling import Entry
from agepop_solvers.stationary.adaptivity import resolve
from agepop_solvers.stationary.equations import differentiate, evaluate
from agepop_solvers.stationary.formulas import run_scalars
from agepop_solvers.stationary.march import march
from agepop_solvers.stationary.tangents import linearise
from agepop_solvers.stationary.work import Status, life_at, stationary_at


class Task(enum.IntEnum):
    MARCH = 0
    RESOLVE = 1
    LINEARISE = 2
    """These three are for a `Life`, and the rest for a `Stationary`."""
    LOCAL = 3
    EQUATIONS = 4


@Entry
def perform(request: tuple[int, int]) -> int:
    task, address = request
    if task >= Task.LOCAL:
        status = evaluate(stationary_at(address), task == Task.EQUATIONS)
        if not status:
            differentiate(stationary_at(address), task == Task.EQUATIONS)
        return status
    w = life_at(address)
    run_scalars(w)
    if task == Task.LINEARISE:
        linearise(w)
        return Status.DONE.value
    return march(w) if task == Task.MARCH else resolve(w)
