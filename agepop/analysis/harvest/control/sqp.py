"""A local optimum of the control problem, by sequential quadratic programming (SciPy's SLSQP)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agepop.analysis.harvest.control.problem import ControlProblem, Evaluation
from agepop.importing import IMPORT_LOCK
from agepop.numerics.differences import jacobian
from agepop.numerics.roots import NotConverged
from agepop.types import Floats

_STEP = 1e-6  # of a control's span, in a difference quotient
_TOLERANCE = 1e-10  # the relative gain at which SLSQP ends
_PENALTY = 1e6  # the loss of a failed run, from which the line search backs away
_ATTEMPTS = 3
_STALL = 5  # iterations over which progress is judged
_LINE_SEARCH = 10  # evaluations, after which SLSQP's line search takes whatever it has
_BLOCKED = "the solver fails at schedules beside this one"


@dataclass(frozen=True, eq=False)
class Decisions:
    """The numbers to choose. Each stands for `repeat` levels of the schedule in a row."""

    low: Floats
    high: Floats
    weights: Floats
    """About how much each one counts, by its discounted duration."""
    repeat: int = 1

    def schedule(self, shares: Floats) -> Floats:
        """The levels at these shares of their spans, and exactly at an end if all but there."""
        shares = np.where(shares < 1e-9, 0, np.where(shares > 1 - 1e-9, 1, shares))
        return np.repeat((1 - shares) * self.low + shares * self.high, self.repeat)

    def shares(self, schedule: Floats) -> Floats:
        return (schedule[:: self.repeat] - self.low) / (self.high - self.low)


class LocalOptimum(NamedTuple):
    best: Evaluation
    trouble: str
    """Why the optimiser did not converge; empty if it did."""


def optimise(
    problem: ControlProblem,
    decisions: Decisions,
    start: Evaluation,
    iterations: int,
    on_iteration: Callable[[], None] = lambda: None,
) -> LocalOptimum:
    """Never worse than `start`. A search that stalls begins again, with new scales."""
    for _ in range(_ATTEMPTS):
        programme = _ScaledProgramme(problem, decisions, start, on_iteration)
        trouble = programme.solve(iterations)
        iterations -= len(programme.iterates)
        misscaled = programme.best.scales[0] < 0.01 * programme.scales[0]
        if not (trouble or misscaled) or programme.best is start or iterations <= 0:
            break
        start = programme.best
    return LocalOptimum(programme.best, trouble)


class _ScaledProgramme:
    """The problem as SLSQP sees it, with values of size 1 and the unknowns x = √weight · share.

    The Hessian in x is about a multiple of the identity, with which SLSQP's estimate starts.
    """

    def __init__(
        self,
        problem: ControlProblem,
        decisions: Decisions,
        start: Evaluation,
        on_iteration: Callable[[], None],
    ) -> None:
        self._problem, self._decisions, self._on_iteration = problem, decisions, on_iteration
        self._lengths = np.sqrt(np.maximum(decisions.weights / decisions.weights.sum(), 1e-8))
        shares = decisions.shares(start.schedule)
        self._start = shares * self._lengths
        self._step = _STEP * float(np.clip(100 * shares.max() or 1, 1e-3, 1))  # for a wide span
        self._evaluated: dict[bytes, Evaluation | None] = {self._start.tobytes(): start}
        self._jacobians: dict[bytes, Floats] = {}
        self._counts: list[int] = []  # of the evaluations, up to each iteration
        self._blocked = False  # whether a run has failed since the last iteration began
        self.scales = np.where(start.scales > 0, start.scales, 1.0)
        self.best = start
        self.iterates: list[Floats] = []

    def solve(self, iterations: int) -> str:
        """Leave the result in `best`, and return what went wrong, if anything."""
        with IMPORT_LOCK:
            from scipy.optimize import Bounds, NonlinearConstraint, minimize

        constraints = [
            NonlinearConstraint(
                lambda x, k=k: self._values(x)[k],
                *np.divide(bounds, self.scales[k]),
                jac=lambda x, k=k: self._jacobian(x)[k],
            )
            for k, bounds in enumerate(self._problem.final.values(), 1)
        ]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                found = minimize(
                    lambda x: -self._values(x)[0],
                    self._start,
                    jac=lambda x: -self._jacobian(x)[0],
                    method="SLSQP",
                    bounds=Bounds(0, self._lengths),
                    constraints=constraints,
                    options={"maxiter": iterations, "ftol": _TOLERANCE},
                )
        except NotConverged as reason:
            return str(reason)
        if self._blocked:
            return _BLOCKED
        if found.status == 9:
            return "it reached its limit of iterations"
        return "" if found.success else f"SLSQP reports '{found.message}'"

    def _run(self, shares: Floats) -> Evaluation | None:
        found = self._problem.evaluate(self._decisions.schedule(shares))
        self._blocked |= found is None
        return found

    def _evaluation(self, x: Floats) -> Evaluation | None:
        if (key := x.tobytes()) not in self._evaluated:
            found = self._evaluated[key] = self._run(x / self._lengths)
            if found and found.merit > self.best.merit:
                self.best = found
        return self._evaluated[key]

    def _values(self, x: Floats) -> Floats:
        found = self._evaluation(x)
        return found.values / self.scales if found else np.full(len(self.scales), -_PENALTY)

    def _jacobian(self, x: Floats) -> Floats:
        """SLSQP asks at one x in each iteration, which counts them."""
        if (key := x.tobytes()) not in self._jacobians:
            if (here := self._evaluation(x)) is None:
                raise NotConverged(_BLOCKED)
            self._blocked, shares = False, self._decisions.shares(here.schedule)
            slopes = self._slopes(here, shares)
            if np.isnan(slopes).any():
                raise NotConverged(_BLOCKED)
            self._jacobians = {key: slopes / np.outer(self.scales, self._lengths)}
            self._record(shares)
        return self._jacobians[key]

    def _slopes(self, here: Evaluation, shares: Floats) -> Floats:
        """By the shares. A constant effort, or a level without a tangent, takes a difference."""
        decisions, slopes = self._decisions, np.full((len(here.values), len(shares)), np.nan)
        if decisions.repeat == 1 and here.is_smooth:
            slopes = self._problem.gradients(here.schedule) * (decisions.high - decisions.low)
        missing = ~np.isfinite(slopes).all(axis=0)

        def values(some: Floats) -> Floats | float:
            moved = shares.copy()
            moved[missing] = some
            return found.values if (found := self._run(moved)) else np.nan

        if missing.any():
            slopes[:, missing] = jacobian(
                values, shares[missing], self._step, order=1, value=here.values, bounds=(0, 1)
            )
        return slopes

    def _record(self, shares: Floats) -> None:
        """Give up if the schedule has lately stood still, or every line search has run out."""
        self.iterates.append(shares)
        self._counts.append(len(self._evaluated))
        self._on_iteration()
        if len(self.iterates) > _STALL and (
            np.ptp(self.iterates[-_STALL:], axis=0).max() < self._step
            or np.diff(self._counts[-_STALL:]).min() >= _LINE_SEARCH
        ):
            raise NotConverged(_BLOCKED if self._blocked else "it stopped making headway")
