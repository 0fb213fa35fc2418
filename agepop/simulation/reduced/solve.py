"""Solve the ODEs of a model's moments, and give the result of the model with ages."""

import numpy as np

from agepop.errors import SolverError
from agepop.expression import TIME
from agepop.model.checks import located
from agepop.reduction import reduce
from agepop.reduction.pieces import TERMS, Floats, Pieces
from agepop.reduction.quadrature import along, at_start
from agepop.simulation.profiles import Profiles
from agepop.simulation.reduced import closed
from agepop.simulation.reduced.history import History, Odes
from agepop.simulation.reduced.sourced import EmptiedError, Transport
from agepop.simulation.request import Progress, Request
from agepop.simulation.result import Result


def solve(request: Request, progress: Progress | None = None) -> Result:
    odes = Odes(reduce(request.model), request)
    try:
        run = odes.run(request.times, progress)
    except SolverError as error:
        if error.partial is None:
            raise
        run = error.partial
    densities, status = _densities(request, odes, run)
    count = min([len(run.t), *map(len, densities.values())])
    names = request.model.equations.series
    result = Result(
        model=request.model,
        t=run.t[:count],
        series={name: run[name][:count] for name in names},
        accumulated={name: run.accumulated(name)[: max(count - 1, 0)] for name in names},
        densities={name: _profiles(densities[name][:count]) for name in request.model.populations},
        method="reduced",
        rtol=request.rtol,
        status=status,
        events=tuple(e for e in run.events if count == len(run.t) or e.t <= run.t[count]),
        stats=run.stats,
    )
    if not result.complete:
        reason = request.located(status.removeprefix("failed: "))
        raise SolverError(reason, result if count else None)
    _warn_of_negative_rates(request, odes, run, result)
    return result


def _densities(request: Request, odes: Odes, run: Result) -> tuple[dict[str, list[Pieces]], str]:
    """Each population's density at as many outputs as have one, and the status of the run."""
    cohorts = odes.system.cohorts if request.model.populations else {}
    givers = {part.population for c in cohorts.values() for part in c.source}
    linked = [name for name, c in cohorts.items() if c.source or name in givers]
    groups = [[name] for name in cohorts if name not in linked] + [linked] * bool(linked)
    found: dict[str, list[Pieces]] = {name: [] for name in cohorts}
    try:
        with located(request.model.source):
            for group in groups:
                _rebuild(request, odes, run.t, {name: found[name] for name in group})
    except EmptiedError as emptied:
        return found, (
            f"failed: the quota or negative inflow of {emptied.population} has emptied the cohort "
            f"of age {emptied.age:.3g} by t = {odes.start + emptied.elapsed:.6g}, and the "
            "reduction holds only while every cohort can give what is asked. "
            "Take less, or use the default method, which takes only what is there."
        )
    request.check_size((TERMS + 2) * sum(len(p.bounds) for each in found.values() for p in each))
    return found, run.status


def _rebuild(request: Request, odes: Odes, times: Floats, found: dict[str, list[Pieces]]) -> None:
    """Add the densities of populations that must be rebuilt together."""
    cohorts = {name: odes.system.cohorts[name] for name in found}
    tolerance = max(min(request.rtol, 1e-4) / 4, 1e-13)
    values, populations = request.values, request.model.equations.populations
    initials = {name: at_start(populations[name].initial, {TIME: odes.start}) for name in found}
    first, elapsed = closed.founders(initials, values, tolerance), times - odes.start
    if elapsed[-1] == 0:
        profiles = iter([first])
    else:
        history = History(odes, list(found), times[-1], tolerance)
        if any(c.source for c in cohorts.values()):
            profiles = Transport(cohorts, history, first, values, tolerance).march(elapsed)
        else:
            profiles = iter(closed.rebuild(first, history, elapsed, tolerance))
    for profile in profiles:
        for k, own in enumerate(found.values()):
            own.append(profile._replace(series=profile.series[k : k + 1]))


def _profiles(outputs: list[Pieces]) -> Profiles:
    return Profiles(
        np.cumsum([0, *(len(p.bounds) for p in outputs)]),
        np.concatenate([np.empty((0, 2)), *(p.bounds for p in outputs)]),
        np.concatenate([np.empty((0, TERMS)), *(p.series[0] for p in outputs)]),
    )


def _warn_of_negative_rates(request: Request, odes: Odes, run: Result, result: Result) -> None:
    """Look at the output times, over the ages that anyone reaches."""
    for name, profiles in result.densities.items():
        ages = np.linspace(0, profiles.oldest, 129)
        for key in ("mortality", "fertility"):
            terms = [
                np.outer(run[odes.names[rate]], along(part.shape, ages, request.values))
                for part, rate in getattr(odes.system.cohorts[name], key).items()
            ]
            negative = np.sum(terms, axis=0) < -1e-12 * np.abs(terms).sum(axis=0)
            if negative.any():
                output, age = np.argwhere(negative)[0]
                request.warn_negative(f"populations.{name}.{key}", ages[age], run.t[output])
