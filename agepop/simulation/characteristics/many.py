"""Drive the kernel through many runs that differ only in the constants of their formulas."""

from collections.abc import Mapping, Sequence

import numpy as np

from agepop.expression import Expr
from agepop.model import Model
from agepop.simulation.characteristics import workspace
from agepop.simulation.characteristics.diagnosis import explain, warn_of_lost_digits
from agepop.simulation.characteristics.problem import compiled
from agepop.simulation.characteristics.solver import Characteristics
from agepop.simulation.methods import warn_of_gaps
from agepop.simulation.problem import above_floors
from agepop.simulation.request import checked_parameters
from agepop.types import Floats
from agepop_solvers.characteristics.work import BATCH, Status


class ManyRuns(Characteristics):
    """Once started for the first of some runs, it goes through them with that run's set-up."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.structural = compiled(model.equations).structural | checked_parameters(model)
        """The parameters in which such runs must agree."""

    def advance_through(
        self, count: int, varied: Mapping[Expr, Floats], names: Sequence[str]
    ) -> tuple[Floats, str | None]:
        """Some series of the first few runs, by run, series and time; and why the last failed.

        `varied` has those of `Request.values` that differ by run. The run in which the kernel
        first pauses, needs room or has anything to report is the last, so any warning is its own.
        """
        w, problem, request = self._work, self._problem, self.request
        self._load(count, varied, names)
        while (status := self._step()) != Status.DONE:
            if status >= Status.NOT_A_NUMBER:
                w.kept[w.batch["run"]] = np.nan
                failure = request.located(explain(status, w, problem, self.reached))
                return self._kept(varied, names), failure
            w.constants = w.constants[: w.batch["run"] + 1]
        if not w.batch["due"]:
            warn_of_lost_digits(w, problem, request.warn)
            last = {leaf: values[w.batch["run"]] for leaf, values in varied.items()}
            every = {name: w.values[row].copy() for name, row in problem.rows.items()}
            warn_of_gaps(request, self._finished(every, last))
        kept = self._kept(varied, names)
        del w.batch, w.resets, w.varied, w.constants, w.wanted, w.kept
        workspace.release(problem, w)
        return kept, None

    def _load(self, count: int, varied: Mapping[Expr, Floats], names: Sequence[str]) -> None:
        w, registers = self._work, self._problem.program.parameters
        read = {registers[leaf]: values for leaf, values in varied.items() if leaf in registers}
        w.batch = np.zeros((), BATCH)
        w.varied = np.array([*read], np.int64)
        w.constants = np.array([*read.values()]).reshape(-1, count).T.copy()
        w.wanted = np.array([self._problem.rows[name] for name in names], np.int64)
        w.kept = np.empty((count, len(names), len(w.times)))
        arrays = workspace.changing(w) if count > 1 else []
        self._originals = [array.copy() for array in arrays]  # the kernel has only their addresses
        pairs = zip(arrays, self._originals, strict=True)
        resets = [(array.ctypes.data, first.ctypes.data, array.nbytes) for array, first in pairs]
        w.resets = np.array(resets, np.int64).reshape(-1, 3)

    def _kept(self, varied: Mapping[Expr, Floats], names: Sequence[str]) -> Floats:
        w = self._work
        kept = w.kept[: w.batch["run"] + (not w.batch["due"])]
        rows = dict(zip(names, kept.swapaxes(0, 1), strict=True))
        by_run = {leaf: values[: len(kept), None] for leaf, values in varied.items()}
        return np.stack([*self._finished(rows, by_run).values()], axis=1)

    def _finished(
        self, rows: dict[str, Floats], varied: Mapping[Expr, Floats]
    ) -> dict[str, Floats]:
        values: dict[Expr, Floats | float] = {**self.request.values, **varied}
        return above_floors(self._from_states(rows, values), self._equations, values)
