"""The stationary equations at given parameters, as the kernels evaluate them."""

from __future__ import annotations

import numpy as np

from agepop.analysis.stationary.equations import StationaryEquations
from agepop.analysis.stationary.profile import AgeProblem, Profile
from agepop.analysis.stationary.program import scalar_program
from agepop.analysis.stationary.workspace import Ages, LifeWorkspace, for_thread, machine, supply
from agepop.expression.evaluate import Leaves
from agepop.types import Floats
from agepop_solvers.stationary.entry import Task, perform
from agepop_solvers.stationary.newton.work import Work
from agepop_solvers.stationary.work import COUNTS, Stationary


class _Workspace:
    def __init__(self, equations: StationaryEquations) -> None:
        self.assembled, count = scalar_program(equations), len(equations.unknowns)
        self.lives = [LifeWorkspace(group, True) for group in equations.groups]
        self.holder: object = None
        self.evaluated: object = None
        for workspace, group in zip(self.lives, equations.groups, strict=True):
            quotas = [c.population in equations.with_quota for c in group.components]
            workspace.life.components["has_quota"] = quotas
        s = self.work = machine(Stationary(), self.assembled)
        s.lives = np.array([workspace.life.address for workspace in self.lives], np.intp)
        sizes = len(equations.variables), len(equations.populations), 0
        s.plan, (s.z, s.typical) = np.array(sizes, COUNTS), np.zeros((2, count))
        s.local, s.moments = np.zeros(len(s.outputs)), np.zeros(len(equations.scalars))
        s.local_jacobian = np.zeros((len(s.outputs), count))
        s.moments_jacobian = np.zeros((count, count))


class Evaluator:
    """It shares its arrays with all others of the same equations in this thread.

    So what `work` holds must be read before another is used.
    """

    def __init__(
        self, equations: StationaryEquations, parameters: Leaves, typical: Floats, ages: list[Ages]
    ) -> None:
        self._equations, self._parameters, self._typical = equations, parameters, typical
        self.ages, self._token = ages, object()

    @property
    def work(self) -> Stationary:
        return self._workspace().work

    def evaluate(self, z: Floats, task: Task) -> None:
        """Perform a task at z, unless that was the last thing done."""
        workspace, key = self._workspace(), (task, z.tobytes())
        if workspace.evaluated != key:
            workspace.work.z[:] = z
            self._perform(workspace, task, workspace.work.address)
            workspace.evaluated = key

    def drive(self, newton: Work) -> None:
        """Let Newton's method go on to its end, or to a point at which a group has no life."""
        workspace = self._workspace()
        newton.state["problem"] = workspace.work.address
        self._perform(workspace, Task.NEWTON, newton.address)

    def _perform(self, workspace: _Workspace, task: Task, address: int) -> None:
        """Raises `NotConverged` or `Sliding` where a group has no stationary life."""
        workspace.evaluated = None
        while True:
            status = perform((task.value, address))
            for life, ages in zip(workspace.lives, self.ages, strict=True):
                life.remember(ages)
            if not status:
                return
            failed = workspace.work.plan["failed_life"]
            workspace.lives[failed].mend(status, self.ages[failed])

    def forget(self) -> None:
        for life, ages in zip(self._workspace().lives, self.ages, strict=True):
            life.life.plan["grid"], ages.grid = 0, ages.grid[:0]

    def profiles(self, scalars: Leaves) -> list[Profile]:
        """Those of the last evaluation, at which these were the parameters and the unknowns."""
        found = []
        for life, group, ages in zip(
            self._workspace().lives, self._equations.groups, self.ages, strict=True
        ):
            stopping = tuple(life.life.components["stops"].nonzero()[0].tolist())
            found.append(life.profile(AgeProblem(group, ages.domain, scalars, stopping)))
        return found

    def _workspace(self) -> _Workspace:
        workspace = for_thread(_Workspace, self._equations)
        if workspace.holder is not self._token:
            supply(workspace.work, workspace.assembled, self._parameters)
            workspace.work.typical[:] = self._typical
            workspace.holder, workspace.evaluated = self._token, None
            for life, group, ages in zip(
                workspace.lives, self._equations.groups, self.ages, strict=True
            ):
                life.take(AgeProblem(group, ages.domain, self._parameters))
                life.start_from(ages)
        return workspace
