"""The one entry to the stationary kernels. It takes a task, and the address of its bundle."""

import enum

from agepop_solvers.compiling import Entry
from agepop_solvers.stationary.adaptivity import resolve
from agepop_solvers.stationary.equations import differentiate, evaluate
from agepop_solvers.stationary.formulas import run_scalars
from agepop_solvers.stationary.march import march
from agepop_solvers.stationary.newton.driver import drive
from agepop_solvers.stationary.newton.steps import advance
from agepop_solvers.stationary.newton.work import Work, newton_at
from agepop_solvers.stationary.tangents import linearise
from agepop_solvers.stationary.work import Status, life_at, stationary_at


class Task(enum.IntEnum):
    MARCH = 0
    RESOLVE = 1
    LINEARISE = 2
    """These three are for a `Life`."""
    LOCAL = 3
    EQUATIONS = 4
    """These two are for a `Stationary`, and the rest for the `Work` of Newton's method."""
    NEWTON = 5
    NEWTON_ACTION = 6


_NEWTON_ACTION = Task.NEWTON_ACTION.value


@Entry
def perform(request: tuple[int, int]) -> int:
    task, address = request
    if task == Task.NEWTON:
        return drive(newton_at(address))
    if task == Task.NEWTON_ACTION:
        return advance(newton_at(address))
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


def act(w: Work) -> int:
    """Take one action of Newton's method, with the values that `w` has been given."""
    return perform((_NEWTON_ACTION, w.address))
