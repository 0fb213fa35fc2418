"""What a sweep is asked: its grid, and at each point a run's series or a measure's numbers."""

from __future__ import annotations

import functools
import hashlib
import itertools
import math
import numbers
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agepop.batch.runs import simulate_many
from agepop.batch.workers.tasks import Answer, BadJob, BatchJob, Status, VectorJob
from agepop.errors import ModelError, SolverError
from agepop.expression import suggest
from agepop.model import Model
from agepop.results.report import values_text
from agepop.simulation.methods import simulate, solver_for_many
from agepop.simulation.request import make_request
from agepop.types import Floats

_MOST_POINTS = 10**9
Measure = Callable[[Model], Mapping[str, Any]]

_STATES = tuple(Status)
_INSTANT = 1e-6  # of the run
_DEPTH = 8  # of the references that a fingerprint follows


@dataclass(frozen=True, eq=False)
class ParameterGrid:
    """Points are numbered from 0, with the last parameter changing fastest."""

    axes: dict[str, Floats]

    @classmethod
    def checked(cls, model: Model, values: Mapping[str, ArrayLike]) -> ParameterGrid:
        if not isinstance(values, Mapping) or not values:
            raise ModelError('give parameters and their values, as in {"mu": [0.1, 0.2]}.')
        for name in values:
            if name not in model.parameters:
                advice = suggest(str(name), model.parameters)
                raise ModelError(f"unknown parameter {name!r:.40}. {advice}")
        grid = cls({name: _axis(name, axis) for name, axis in values.items()})
        if grid.size > _MOST_POINTS:
            raise ModelError(f"the grid has {grid.size:,} points. Keep to {_MOST_POINTS:,}.")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def index(self, point: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(point, self.shape)))

    def parameters(self, point: int) -> dict[str, float]:
        places = zip(self.axes.items(), self.index(point), strict=True)
        return {name: float(axis[k]) for (name, axis), k in places}

    def in_order(self, slowest: Container[str]) -> Iterator[int]:
        """Every point's number, with these parameters changing the most slowly."""
        strides = [math.prod(self.shape[k + 1 :]) for k in range(len(self.axes))]
        axes = sorted(
            zip(self.axes, self.shape, strides, strict=True), key=lambda x: x[0] not in slowest
        )
        return map(sum, itertools.product(*(range(0, n * stride, stride) for _, n, stride in axes)))

    def table(self, points: Sequence[int]) -> dict[str, Floats]:
        """Each parameter's values at these points."""
        places = zip(self.axes.items(), np.unravel_index(points, self.shape), strict=True)
        return {name: axis[k] for (name, axis), k in places}

    def label(self, point: int) -> str:
        return values_text(self.parameters(point))


def _axis(name: str, values: ArrayLike) -> Floats:
    try:
        axis = np.empty(0) if np.iscomplexobj(values) else np.array(values, dtype=float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise ModelError(
            f"the values of {name} must be a list of finite numbers, not {values!r:.60}."
        )
    return axis


@dataclass(frozen=True, eq=False)
class SeriesOutput:
    """Some series of a run."""

    names: tuple[str, ...]
    times: Floats
    settings: Mapping[str, Any]

    @classmethod
    def checked(
        cls,
        model: Model,
        names: str | Sequence[str] | None,
        span: Mapping[str, Any],
        solver: Mapping[str, Any],
    ) -> SeriesOutput:
        """Solve an instant, which finds bad options and compiles the kernels for every worker."""
        request = make_request(model, **span)
        settings = {**solver, "rtol": request.rtol}
        series = cls(_series_named(model, names), request.times, settings)
        start = model.run.start
        instant = max(_INSTANT * (request.times[-1] - start), 1e-9 * abs(start))
        with suppress(SolverError):
            simulate(model, times=[min(start + instant, request.times[-1])], **settings)
        return series

    def order(self, model: Model, grid: ParameterGrid) -> Iterator[int]:
        """Points that can share a set-up come together, and so mostly in one batch."""
        solver = solver_for_many(model, **self.settings)
        return grid.in_order(solver.structural if solver else ())

    def job(self, model: Model, grid: ParameterGrid) -> BatchJob:
        answers = functools.partial(self._answers, model, grid)
        return VectorJob(answers, trusted=True, answer_size=len(self.times) * len(self.names))

    def _answers(
        self, model: Model, grid: ParameterGrid, points: Sequence[int], seconds: float
    ) -> Iterator[Answer]:
        began, asked = time.perf_counter(), {"series": self.names, **self.settings}
        runs = simulate_many(model, grid.table(points), times=self.times, seconds=seconds, **asked)
        each = (time.perf_counter() - began) / np.count_nonzero(runs.states)
        for k, state in enumerate(runs.states.tolist()):
            if state:
                note = runs.notes[k][0] if k in runs.notes else ""
                yield Answer(points[k], _STATES[state], runs.values[k], note, each)


@dataclass(frozen=True, eq=False)
class MeasureOutput:
    """The numbers that a user's function returns."""

    measure: Measure
    names: tuple[str, ...] = ()
    """None are known beforehand."""
    times: None = None

    @classmethod
    def checked(cls, measure: Measure, options: Mapping[str, object]) -> MeasureOutput:
        if not callable(measure):
            raise ModelError(
                f"measure is {measure!r:.40}, but must be a function of a model. "
                "To keep some series of a run, give series."
            )
        if given := [name for name, value in options.items() if value is not None]:
            raise ModelError(f"{given[0]} has no effect with a measure. Use it inside the measure.")
        return cls(measure)

    @property
    def settings(self) -> Mapping[str, Any]:
        return {"measure": fingerprint(self.measure)}

    def order(self, model: Model, grid: ParameterGrid) -> Iterator[int]:
        return iter(range(grid.size))

    def job(self, model: Model, grid: ParameterGrid) -> BatchJob:
        return BatchJob(lambda point: self._values(model.with_parameters(**grid.parameters(point))))

    def _values(self, model: Model) -> dict[str, float]:
        answer = self.measure(model)
        if not isinstance(answer, Mapping):
            raise BadJob(
                f"measure returned {answer!r:.60}, but must return numbers by name, "
                'as in {"peak": 3.2}.'
            )
        values = {}
        for name, value in answer.items():
            is_single = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
            number = value.item() if is_single else value
            if isinstance(number, numbers.Real):
                values[name] = float(number)
            elif isinstance(number, complex):
                values |= {f"{name}.real": number.real, f"{name}.imag": number.imag}
        if not values and any(value is not None for value in answer.values()):
            raise BadJob(f"measure returned no single number in {answer!r:.60}. Return some.")
        return values


Output = SeriesOutput | MeasureOutput


def _series_named(model: Model, names: str | Sequence[str] | None) -> tuple[str, ...]:
    known = model.equations.series
    chosen = tuple(known if names is None else [names] if isinstance(names, str) else names)
    if not chosen:
        raise ModelError("series is empty. Name some, or leave it out to keep all.")
    for name in chosen:
        if name not in known:
            raise ModelError(f"unknown series {name!r:.40}. {suggest(str(name), known)}")
    return tuple(dict.fromkeys(chosen))


def fingerprint(function: object) -> str:
    """A digest of its code, and of the constants and the neighbouring functions that it uses.

    It tells a later process whether a measure has changed. A pickle would not: it has only the name
    of an importable function, and differs with line numbers and with lists that the function fills.
    Here lists and other objects that may change count only by their type.

    >>> fingerprint(lambda x: x + 1) == fingerprint(lambda x: x + 1) != fingerprint(lambda x: x + 2)
    True
    """
    return hashlib.sha256(repr([*_features(function, _DEPTH)]).encode()).hexdigest()[:16]


def _features(thing: object, depth: int) -> Iterator[object]:
    if isinstance(thing, numbers.Number | str | bytes):
        yield thing
    elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield hashlib.sha256(thing.tobytes()).digest()
    else:
        yield type(thing).__name__
        for part in _parts(thing) if depth else ():
            yield from _features(part, depth - 1)


def _parts(thing: object) -> tuple[object, ...]:
    match thing:
        case tuple():
            return thing
        case CodeType():
            return thing.co_code, thing.co_names, *thing.co_consts
        case functools.partial():
            return thing.func, *thing.args, *thing.keywords.items()
        case MethodType():
            return (thing.__func__,)
        case FunctionType():
            defaults = *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).items()
            return thing.__code__, *defaults, *_free_values(thing)
    return ()


def _free_values(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if getattr(value, "__module__", function.__module__) == function.__module__:
            yield value
