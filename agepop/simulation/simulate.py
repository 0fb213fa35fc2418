"""Run a model forward in time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from agepop.errors import ModelError, SolverError
from agepop.expression import suggest
from agepop.model import Model
from agepop.simulation.request import MAX_VALUES, TIGHTEST, Request, make_request
from agepop.simulation.result import Result

Progress = Callable[[float], None]
Solver = Callable[[Request, Progress | None], Result]

METHODS = ("characteristics",)


def simulate(
    model: Model,
    *,
    until: float | None = None,
    every: float | None = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    method: str = "characteristics",
    estimate_error: bool = False,
    max_values: float = MAX_VALUES,
    progress: Progress | None = None,
) -> Result:
    """Solve a model from its start. What is not given comes from the model's `[run]`.

    Args:
        until: The last output time.
        every: The interval between outputs; by default a round one that gives about 200.
        times: Rising output times, in place of `until` and `every`. Outputs do not affect steps.
        rtol: Each series is to be within ten times this of the truth, relative to its largest
            value.
        estimate_error: Solve again, a hundred times more tightly, and report the difference as
            `.error`. If the run has missed its tolerance, as a long or sensitive one may, it is
            replaced by a tighter one. This costs about three times as much.
        max_values: The most numbers that the result may hold.
        progress: Called now and then, in a long run, with the share that is done.

    Raises:
        ModelError: For bad input.
        SolverError: If the run cannot go on; its `partial` is the result so far.

    >>> import agepop
    >>> run = agepop.simulate(agepop.load("logistic-renewal"), until=2, every=1)
    >>> run["pop.total"].round(6).tolist()
    [0.5, 0.731059, 0.880797]
    """
    request = make_request(
        model, until=until, every=every, times=times, rtol=rtol, max_values=max_values
    )
    solver = _solver(method)
    run = _checked(solver, request, progress) if estimate_error else solver(request, progress)
    _warn_of_gaps(request, run)
    return run


def _solver(method: str) -> Solver:
    if method not in METHODS:
        raise ModelError(f"unknown method {method!r:.40}. {suggest(str(method), METHODS)}")
    from agepop.simulation.characteristics.solve import solve  # this loads Numba

    return solve


def _checked(solver: Solver, request: Request, progress: Progress | None) -> Result:
    """A run whose error is measured against a tighter one, and kept within the tolerance."""
    rtol = request.rtol
    run = solver(request, _part(progress, 0.0, 0.35))
    while True:
        other = max(min(rtol, 1e-3) / 100, TIGHTEST / 4)
        try:
            tighter = solver(replace(request, rtol=other, quiet=True), _part(progress, 0.35, 0.65))
        except SolverError as error:
            raise SolverError(
                f"{error} (Found in checking the run at rtol = {other:g}.)", error.partial
            ) from None
        run.error, run.rtol = worst_difference(run, tighter), request.rtol
        if run.error <= 3 * request.rtol or other <= TIGHTEST:
            break
        run, rtol = tighter, other
    if run.error > 10 * request.rtol:
        request.warn(
            f"the error is about {run.error:.1e}, which misses rtol = {request.rtol:g}: the model "
            "magnifies small errors, as a chaotic one does. End the run sooner, or loosen rtol."
        )
    return run


def _part(progress: Progress | None, done: float, share: float) -> Progress | None:
    return None if progress is None else lambda fraction: progress(done + share * fraction)


def worst_difference(run: Result, reference: Result) -> float:
    """The largest difference in any series, relative to that series' largest value."""
    worst = 0.0
    for name in run:
        known = np.isfinite(run[name]) & np.isfinite(reference[name])
        values, truth = run[name][known], reference[name][known]
        size = max(np.abs(values).max(initial=0), np.abs(truth).max(initial=0))
        if size > 0:
            worst = max(worst, float(np.abs(values - truth).max() / size))
    return worst


def _warn_of_gaps(request: Request, run: Result) -> None:
    """A series that no rate uses may be undefined without stopping the run."""
    for name in run:
        if not np.isfinite(run[name]).all():
            first = run.t[~np.isfinite(run[name])][0]
            request.warn(
                f"{name} is not a finite number at t = {first:.6g}. No rate depends on it."
            )
