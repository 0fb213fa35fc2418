"""Solve a model together with its variational equations."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agepop.analysis.sensitivity.dynamics import Dynamics, NotVariational, dynamics_of
from agepop.analysis.sensitivity.edges import END, ORIGIN, Coincidence
from agepop.analysis.sensitivity.tangent import PAST, Tangent
from agepop.expression import TIME, Expr, Uses, node, postorder, substitute
from agepop.expression.evaluate import Values
from agepop.model import Model
from agepop.model.equations import Equations, map_expressions, once_for_each
from agepop.model.model import with_attributes
from agepop.results.run.result import Result
from agepop.simulation.methods import solver_for
from agepop.simulation.request import make_request
from agepop.system.features import Feature, features_of
from agepop.system.mesh.breakpoints import Breakpoints
from agepop.types import Floats, Integers, Progress

_MOST_VARIABLES = 32
"""Of tangents in one run. Newton's method takes all the variables at once, at a cubic cost."""
_MOST_KEPT = 64
_POINTS = "#points"
_SAME_INSTANT = 1e-9  # of the run's length


class Jacobian(NamedTuple):
    values: Floats | None
    """Over the times and the outputs. None if no run was needed."""
    slopes: Floats
    """Over the times, the outputs and the parameters. NaN where there is a reason."""
    reasons: dict[tuple[int, int], str]
    """By output and parameter: why the variational equations do not give that derivative."""
    fronts: list[int]
    """The parameters that move an age, a lag or an instant."""
    accumulated: Floats | None = None
    """Over the outputs and the parameters: the integrals of `slopes` from the first time to the
    last. Those of `fronts` lack what a moving jump adds."""
    gains: tuple[Floats, Floats] | None = None
    """The integrals of `values` and of `slopes` over each interval between the times."""


@dataclass(eq=False)
class _Kept:
    """What is derived from one model's equations, for one list of outputs and kind of start."""

    dynamics: Dynamics
    outputs: tuple[Expr, ...]
    given: frozenset[str]
    accumulate: bool
    tangents: dict[str, list[Tangent] | str] = field(default_factory=dict)
    joined: dict[tuple[Tangent, ...], tuple[Equations, dict[Expr, str]]] = field(
        default_factory=dict
    )

    def tangent(self, parameter: str, values: Values) -> tuple[Tangent, dict[str, float]]:
        """With its further parameters."""
        if _POINTS in self.given:
            raise NotVariational("the model has point cohorts")
        if isinstance(known := self.tangents.setdefault(parameter, []), str):
            raise NotVariational(known)
        if (leaf := self._supplies.get(parameter)) and values[leaf] == 0:
            raise Coincidence("at 0 it decides whether some ages are empty")
        for tangent in known:
            if (places := tangent.placed(values)) is not None:
                return tangent, places
        try:
            tangent = Tangent(self.dynamics, parameter, self.outputs, self.given, values)
        except NotVariational as reason:
            self.tangents[parameter] = known if isinstance(reason, Coincidence) else str(reason)
            raise
        known[:] = tangent, *known[:_MOST_KEPT]
        return tangent, tangent.placed(values) or {}

    def equations(self, tangents: tuple[Tangent, ...]) -> tuple[Equations, dict[Expr, str]]:
        """With the name of the series that holds each output and each tangent of one."""
        if (found := self.joined.get(tangents)) is None:
            if len(self.joined) > _MOST_KEPT:
                self.joined.clear()
            found = self.joined[tangents] = _joined(
                self.dynamics, self.outputs, tangents, self.accumulate
            )
        return found

    @functools.cached_property
    def _supplies(self) -> dict[str, Expr]:
        """A run sees neither ages that nobody has reached, nor a quota that asks nothing there."""
        stated = self.dynamics.equations.populations.values()
        unbounded = [p.initial for p in stated if p.max_age is None]
        parts = postorder([*unbounded, *(x for p in stated for x in (p.inflow, p.quota))])
        return {e.value: e for e in parts if e.op == "parameter"}


@once_for_each
def _kept_for(equations: Equations) -> dict[object, _Kept]:
    return {}


def _joined(
    dynamics: Dynamics, outputs: Sequence[Expr], tangents: Sequence[Tangent], accumulate: bool
) -> tuple[Equations, dict[Expr, str]]:
    equations = dynamics.equations
    variables, populations = dict(equations.variables), dict(equations.populations)
    events = dict(equations.events)
    for tangent in tangents:
        variables |= tangent.variables
        populations |= tangent.populations
        for (name, key), trait in tangent.traits.items():
            traits = {**populations[name].traits, key: trait}
            populations[name] = replace(populations[name], traits=traits)
        for name, event in tangent.events.items():
            earlier = events[name].set if name in events else {}
            events[name] = replace(event, set={**earlier, **event.set})
    series = {name: node("variable", value=name) for name in variables if events}  # for restarts
    series |= {f"{name}.total": node("total", value=name) for name in equations.populations}
    names = {expr: name for name, expr in series.items()}
    for expr in (*outputs, *(x for tangent in tangents for x in tangent.outputs)):
        if isinstance(expr, Expr) and (accumulate or not _variables_in(expr)):
            series[names.setdefault(expr, f"#output {len(names)}")] = expr
    changed = replace(equations, variables=variables, populations=populations, events=events)
    changed = replace(changed, definitions={}, series=series)
    return map_expressions(changed, lambda e: substitute(e, dynamics.stated)), names


@functools.lru_cache(maxsize=1024)
def _variables_in(expr: Expr) -> Sequence[Expr]:
    """Its factors, if it is a variable or a product of two. It then needs no series of its own."""
    factors = expr.args if expr.op == "mul" else [expr]
    return factors if all(x.op == "variable" for x in factors) else ()


def _read(run: Result, expr: Expr, names: dict[Expr, str]) -> Floats:
    if expr in names:
        return run[names[expr]]
    first, *others = (run[x.value] for x in _variables_in(expr))
    return first * others[0] if others else first


def solve_variational(
    model: Model,
    parameters: Sequence[str],
    outputs: Sequence[Expr],
    times: ArrayLike,
    rtol: float,
    progress: Progress | None = None,
    *,
    overrun: float = 0.0,
    may_add_events: bool = True,
    accumulate: bool = False,
) -> Jacobian:
    """The values of some formulas at these times, and their derivatives by some parameters.

    The equations are derived and assembled once for a model's equations, so a call with other
    values costs one run. `overrun` moves the last time on, past the checks of a table's years.
    A parameter that moves a step in time needs an event at each, which costs more than a run.

    >>> model = Model(parameters={"k": 2}, variables={"y": {"rate": "-k * y", "initial": 1}})
    >>> found = solve_variational(model, ["k"], [model.equations.series["y"]], [1], 1e-9)
    >>> found.values.round(6).item(), found.slopes.round(6).item()
    (0.135335, -0.135335)
    """
    request = make_request(model, times=times, rtol=rtol)
    if overrun:
        request = replace(request, times=np.append(request.times, request.times[-1] + overrun))
    model, outputs = request.model, tuple(outputs)
    span = {ORIGIN: float(model.run.start), END: float(request.times[-1])}
    values, tangents = {**request.values, **span}, dict[int, Tangent]()
    reasons: dict[tuple[int, int], str] = {}
    places = {leaf.value: x for leaf, x in span.items()}
    slopes = np.full((len(request.times), len(outputs), len(parameters)), np.nan)
    kept = _kept(model, outputs, accumulate)
    for j, parameter in enumerate(parameters):
        try:
            tangent, own = kept.tangent(parameter, values)
            if not may_add_events and tangent.events.keys() - model.equations.events.keys():
                raise NotVariational("it moves a step in time")
            tangents[j] = tangent
            places |= own
        except NotVariational as reason:
            reasons |= {(k, j): str(reason) for k in range(len(outputs))}
    found, gains, gained = None, None, slopes[1:].copy()
    for batch in _batches(tangents):
        equations, names = kept.equations(tuple(batch.values()))
        changes = {"parameters": model.parameters | places, "variables": equations.variables}
        joined = with_attributes(model, equations=equations, _interactions=None, **changes)
        asked = replace(request, model=joined, warns="never", densities=bool(equations.events))
        run = solver_for(joined, "characteristics").solve(asked, progress)
        found = np.column_stack([_read(run, output, names) for output in outputs])
        if accumulate:
            gains = np.column_stack([run.accumulated(names[x]) for x in outputs]), gained
        for j, tangent in batch.items():
            obstacle = _obstacle(run, tangent, model.equations, values) if run.events else None
            for k, output in enumerate(tangent.outputs):
                if obstacle or isinstance(output, str):
                    reasons[k, j] = obstacle or str(output)
                else:
                    slopes[:, k, j] = _read(run, output, names)
                    if accumulate:
                        gained[:, k, j] = run.accumulated(names[output])
    fronts = [j for j, tangent in tangents.items() if tangent.has_fronts]
    totals = gained.sum(axis=0) if accumulate else None
    return Jacobian(found, slopes, reasons, fronts, totals, gains)


def _kept(model: Model, outputs: tuple[Expr, ...], accumulate: bool) -> _Kept:
    state, given = model.state, frozenset[str]()
    if state is not None:
        given = frozenset([*state.variables, *state.curves(model.equations)])
        given |= {name for name, has in ((PAST, state.pasts), (_POINTS, state.points)) if has}
    if (key := (outputs, given, accumulate)) not in (kept := _kept_for(model.equations)):
        given |= {_POINTS} if Feature.POINT_COHORTS in features_of(model.equations) else set()
        kept[key] = _Kept(dynamics_of(model.equations), outputs, given, accumulate)
    return kept[key]


def _batches(tangents: dict[int, Tangent]) -> Iterator[dict[int, Tangent]]:
    batch: dict[int, Tangent] = {}
    count = 0
    for j, tangent in tangents.items():
        if batch and count + len(tangent.variables) > _MOST_VARIABLES:
            yield batch
            batch, count = {}, 0
        batch[j], count = tangent, count + len(tangent.variables)
    if batch:
        yield batch


def _obstacle(run: Result, tangent: Tangent, equations: Equations, values: Values) -> str | None:
    """What happened in a run that its variational equations do not follow."""
    for event in run.events:
        if event.kind != "event":
            return str(event)
    own = [e for e in run.events if e.name in tangent.events]
    moving = np.array([e.t for e in own if e.name in tangent.moving or e.name[0] == "#"])
    if not len(moving):
        return None
    first, last = values[ORIGIN], values[END]
    fixed = [first]
    if tangent.moving:
        dated = [e for e in dynamics_of(equations).parts if not e.uses & Uses.PULSE]
        dated = [e for e in dated if e.op != "table" or e.uses & Uses.TIME]
        fixed += Breakpoints(dated, TIME, values, first, last).places.tolist()
    margin = _SAME_INSTANT * (last - first)
    states = np.array([e.t for e in own if e.name in tangent.moving])
    if (_near(moving, [e.t for e in own], margin) > 1).any() or _near(states, fixed, margin).any():
        return "an instant that it moves falls on another, or on the start"
    return None


def _near(times: Floats, others: Sequence[float], margin: float) -> Integers:
    """How many of the others lie at each time."""
    rising = np.sort(others)
    return rising.searchsorted(times + margin) - rising.searchsorted(times - margin)
