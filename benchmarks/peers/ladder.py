"""Tune a method of lines: ever finer grids, each with the integrators still in the race."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.cases import Case, Floats, Series
from benchmarks.peers.equations import Equations
from benchmarks.timing import OverCapError, Run, time_run

Prepare = Callable[[Case, int, str, float], Callable[[], Series]]
"""From a case, a grid's size, an integrator and its tolerance, to the call that is timed."""

_SHARES = (0.1, 0.003)  # the integrator's tolerance, as a share of the last grid's error
_FLOOR = 1e-9


def climb(
    case: Case, prepare: Prepare, sizes: Iterable[int], methods: Iterable[str], cap: float
) -> list[Run]:
    """Refine until the error is negligible, or every integrator is over the cap."""
    runs: list[Run] = []
    racing, error = list(itertools.product(methods, _SHARES)), 1e-2
    for size in sizes:
        rung = {}
        for method, share in racing:
            rtol = max(share * error, 1e-12)
            solve = prepare(case, size, method, rtol)
            with suppress(OverCapError), np.errstate(all="ignore"):
                rung[method, share] = time_run(case, f"{size}, {method}, {rtol:.0e}", solve, cap)
        runs += rung.values()
        if not rung or (error := min(error, *(run.error for run in rung.values()))) < _FLOOR:
            break
        racing = _contenders(rung)
    return runs


def _contenders(rung: dict[tuple[str, float], Run]) -> list[tuple[str, float]]:
    """All while runs are quick; after that, the fastest of those that are about as accurate."""
    least = min(run.error for run in rung.values())
    best = min((k for k in rung if rung[k].error <= 1.5 * least), key=lambda k: rung[k].seconds)
    return [k for k in rung if k == best or rung[k].seconds < 0.04]


def geometric(first: int, ratio: float) -> Iterable[int]:
    return (round(first * ratio**k) for k in itertools.count())


def integrate(
    case: Case, model: Equations, rate: Callable[[float, Floats], Floats], method: str, rtol: float
) -> Series:
    span = (0, case.times[-1])
    states = solve_ivp(rate, span, model.initial, method, case.times, rtol=rtol, atol=rtol / 10).y
    if np.shape(states)[-1] < len(case.times):  # a grid so coarse that it is unstable
        states = np.full((len(model.initial), len(case.times)), np.nan)
    return model.series(states)
