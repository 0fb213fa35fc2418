"""Put individuals into their cells and take them out, with all that is kept count of."""

import math

from agepop_solvers.compiling import inline, kernel
from agepop_solvers.individuals.work import BORN, HIGH, LOW, NOW, Status, Work


@inline
def fail(w: Work, status: int, culprit: int) -> None:
    if not w.run.status:
        w.run.status, w.run.culprit = status, culprit


@inline
def pick(w: Work, c: int, k: int) -> None:
    for j in range(len(w.columns)):
        w.one[j] = w.state[NOW, c, j, k]


@inline
def _copy(w: Work, c: int, source: int, target: int) -> None:
    for j in range(len(w.columns)):
        w.state[NOW, c, j, target] = w.state[NOW, c, j, source]


@inline
def _risen(w: Work, c: int, hole: int, born: float) -> int:
    """Move a hole in the heap up to where this date belongs."""
    while hole and w.state[NOW, c, BORN, (hole - 1) // 2] > born:
        _copy(w, c, (hole - 1) // 2, hole)
        hole = (hole - 1) // 2
    return hole


@inline
def _sunk(w: Work, c: int, hole: int, born: float) -> int:
    dates, count = w.state[NOW, c, BORN], w.cells[c].count
    while 2 * hole + 1 < count:
        child = 2 * hole + 1
        child += child + 1 < count and dates[child + 1] < dates[child]
        if dates[child] >= born:
            break
        _copy(w, c, child, hole)
        hole = child
    return hole


@inline
def _count(w: Work, c: int, change: int) -> None:
    """The box is left once the sums may be outside it."""
    w.cells[c].count += change
    w.run.alive += change
    for s in range(len(w.sums)):
        weighted = w.sums[s]
        weighted.least += change * w.weights[c, s, LOW]
        weighted.most += change * w.weights[c, s, HIGH]
        if weighted.least < weighted.floor or weighted.most > weighted.ceiling:
            w.run.is_boxed = False


@inline
def _note_oldest(w: Work, c: int) -> None:
    cell = w.cells[c]
    cell.due = w.state[NOW, c, BORN, 0] + cell.upper if cell.count else math.inf
    w.run.due = min(w.run.due, cell.due)


@kernel
def remove(w: Work, c: int, k: int) -> None:
    _count(w, c, -1)
    last = w.cells[c].count
    if w.populations[w.cells[c].population].reads_age and k < last:
        born = w.state[NOW, c, BORN, last]
        k = _sunk(w, c, _risen(w, c, k, born), born)
    _copy(w, c, last, k)
    _note_oldest(w, c)


@kernel
def insert(w: Work, c: int) -> None:
    """The individual at hand. The box is left if it lies outside."""
    cell, run, born = w.cells[c], w.run, w.one[BORN]
    if run.alive >= w.plan.most or cell.count == w.state.shape[3]:
        fail(w, Status.OUTGROWN.value if run.alive >= w.plan.most else Status.NEEDS_ROOM.value, c)
        return
    k = cell.count
    if w.populations[cell.population].reads_age:
        k = _risen(w, c, k, born)
        run.is_boxed &= min(run.window_end - born, cell.upper) <= cell.oldest + w.plan.rounding
    w.state[NOW, c, BORN, k] = born
    for j in range(1, len(w.columns)):
        w.state[NOW, c, j, k] = value = w.one[j]
        if not w.hulls[c, j, LOW] <= value <= w.hulls[c, j, HIGH]:
            run.is_boxed = False
            w.hulls[c, j, LOW] = min(w.hulls[c, j, LOW], value)
            w.hulls[c, j, HIGH] = max(w.hulls[c, j, HIGH], value)
    run.is_boxed &= cell.is_covered
    _count(w, c, 1)
    _note_oldest(w, c)


@kernel
def cell_at(w: Work, p: int, age: float) -> int:
    """One who is on an edge, but for rounding, has passed it. Past the last, it is `last_cell`."""
    c, above = w.populations[p].first_cell, w.populations[p].last_cell
    while c < above:
        middle = (c + above) // 2
        c, above = (
            (middle + 1, above) if w.cells[middle].upper <= age + w.plan.rounding else (c, middle)
        )
    return int(c)
