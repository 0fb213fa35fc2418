"""A fit as a problem of least squares, in the coordinates of its unknowns."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.sensitivity.variational import solve_variational
from agepop.batch.workers.tasks import caught_warnings
from agepop.errors import AgepopError, ModelError, silenced
from agepop.expression import AGE, Expr, node, number, suggest
from agepop.inference.fitting.noise import Noise, noise_named
from agepop.inference.fitting.unknowns import Unknown
from agepop.model import Model
from agepop.numerics import differences
from agepop.results.run.result import Result
from agepop.simulation.methods import simulate
from agepop.simulation.quiet import run_quietly, work_limit
from agepop.system.features import Feature, features_of
from agepop.types import Floats, Integers, Progress

Observe = Mapping[Any, str] | Sequence[str]
Mask = NDArray[np.bool_]

_CLASS = re.compile(r"\s*(\w+)\s*\[([^:]*):([^:]*)\]\s*")
SEARCH_RTOL = 1e-6
"""The solver's tolerance while a search is still far from its end."""

_MOST_PAUSES = 2000
_SLOWER = 10  # times the work of a run that is known to be sound
_DIFFERENCE_STEP = 1e-4
_LOOSER = 1000  # a Jacobian's tolerance, against that of the values


class Target(NamedTuple):
    """The series `name`; or with `ages`, the number of the population `name` between them."""

    name: str
    ages: tuple[float, float] | None = None

    def __str__(self) -> str:
        if self.ages is None:
            return self.name
        ends = ("" if age == math.inf else repr(age).removesuffix(".0") for age in self.ages)
        return f"{self.name}[{':'.join(ends)}]"

    def formula(self, model: Model) -> Expr:
        if self.ages is None:
            return model.equations.series[self.name]
        (low, high), counted = self.ages, node("density", value=self.name)
        counted *= node("ge", AGE, number(low)) if low else 1
        return node("integral", counted * (node("lt", AGE, number(high)) if high < math.inf else 1))


def columns_by_target(model: Model, observe: Observe) -> dict[str, str]:
    """Names alone stand for columns that are named as their series."""
    if isinstance(observe, str):
        observe = [observe]
    if not (isinstance(observe, Iterable) and observe):
        raise ModelError('observe must give series and their columns, as in {"hare": "Pelts"}.')
    columns: dict[str, str] = {}
    for key in observe:
        target = str(target_of(model, key))
        if target in columns:
            raise ModelError(f"observe names {target} twice. Give replicates rows of their own.")
        columns[target] = str(observe[key] if isinstance(observe, Mapping) else key)
    return columns


def target_of(model: Model, key: object) -> Target:
    """Read a series' name, ("fish", 1, 2), "fish[1:2]" or "fish[5:]"."""
    if isinstance(key, tuple):
        return _age_class(model, key, key)
    name = str(key)
    if match := _CLASS.fullmatch(name):
        return _age_class(model, [part.strip() or None for part in match.groups()], key)
    if name in model.populations:
        raise ModelError(
            f"observe: {name!r} is a population. Observe its size, '{name}.total', "
            f"or an age class, such as '{name}[1:2]'."
        )
    if name not in (known := model.equations.series):
        raise ModelError(f"observe: unknown series {name!r:.40}. {suggest(name, known)}")
    return Target(name)


def _age_class(model: Model, parts: Sequence[Any], key: object) -> Target:
    try:
        name, low, high = parts
        ages = float(low or 0), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ages = math.nan, math.nan
    if not 0 <= ages[0] < ages[1]:
        raise ModelError(
            f"observe: {key!r:.60} is not an age class. Give a population and two rising ages, "
            "as in 'fish[1:2]', or 'fish[5:]' for all from 5 on."
        )
    if name not in model.populations:
        advice = suggest(str(name), model.populations) if model.populations else "It has no ages."
        raise ModelError(f"observe: the model has no population {name!r:.40}. {advice}")
    return Target(name, ages)


def measure(run: Result, targets: Sequence[Target]) -> Floats:
    """Return the targets' values, over the run's times and the targets."""
    values = {target: run[target.name] for target in targets if target.ages is None}
    for population, density in run.densities.items():
        classes = {t: t.ages for t in targets if t.ages and t.name == population}
        if edges := sorted({age for ages in classes.values() for age in ages}):
            counts = density.counts(edges)
            for target, (low, high) in classes.items():
                values[target] = counts[:, edges.index(low) : edges.index(high)].sum(axis=1)
    return np.column_stack([values[target] for target in targets])


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Minimise cost(z) = Σ rᵢ(z)², where r are the noise's residuals over `unit`.

    z has a coordinate for each unknown. Under every noise this maximises the likelihood.
    """

    model: Model
    unknowns: tuple[Unknown, ...]
    series: tuple[str, ...]
    """What is observed, as `target_of` reads it."""
    t: Floats
    table: Floats
    """The observations, over `t` and the targets. NaN where one is missing."""
    noise_name: str
    rtol: float = SEARCH_RTOL
    pauses: int = _MOST_PAUSES
    """A run that pauses more often is given up. Pauses count work, so no clock has a say."""

    @functools.cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.table)

    @functools.cached_property
    def observed(self) -> Floats:
        return self.table[self.seen]

    @functools.cached_property
    def unit(self) -> float:
        return self.noise.unit(self.observed)

    @functools.cached_property
    def limits(self) -> Floats:
        """The lowest coordinates, and the highest."""
        return np.array([[u.coordinate(u.low), u.coordinate(u.high)] for u in self.unknowns]).T

    @functools.cached_property
    def _outputs(self) -> tuple[Floats, NDArray[np.intp]]:
        return np.unique(self.t, return_inverse=True)

    @property
    def degrees_of_freedom(self) -> int:
        return self.observed.size - len(self.unknowns)

    @functools.cached_property
    def targets(self) -> list[Target]:
        return [target_of(self.model, name) for name in self.series]

    @functools.cached_property
    def _formulas(self) -> list[Expr]:
        return [target.formula(self.model) for target in self.targets]

    @functools.cached_property
    def noise(self) -> Noise:
        return noise_named(self.noise_name)

    def until(self, t: float) -> Self:
        return replace(self, t=self.t[self.t <= t], table=self.table[self.t <= t])

    def spread(self, values: Floats) -> Floats:
        """Return a value for each observation in the shape of `table`."""
        table = np.full(self.table.shape, np.nan)
        table[self.seen] = values
        return table

    def model_at(self, z: Floats) -> Model:
        values = {u.parameter: u.value(x) for u, x in zip(self.unknowns, z.tolist(), strict=True)}
        return self.model.with_parameters(**values)

    def solve(self, z: Floats) -> Floats:
        """Return the model's values in the shape of `table`, with its warnings or its error."""
        times, rows = self._outputs
        limit = work_limit(self.pauses)
        run = simulate(self.model_at(z), times=times, rtol=self.rtol, progress=limit)
        return measure(run, self.targets)[rows]

    def _solve_quietly(self, z: Floats, progress: Progress) -> Floats:
        times, rows = self._outputs
        with caught_warnings(), np.errstate(all="ignore"):
            run = run_quietly(self.model_at(z), times, self.rtol, progress)
            return measure(run, self.targets)[rows]

    def with_work_limit_at(self, z: Floats) -> Self:
        """Return the problem that gives up on runs much slower than the one at this point."""
        pauses, give_up = list[None](), work_limit(_MOST_PAUSES)
        self._solve_quietly(z, lambda share: pauses.append(give_up(share)))
        return replace(self, pauses=_SLOWER * len(pauses) + _SLOWER // 2)

    def fitted(self, z: Floats) -> Floats:
        """Return the model's value for each observation: NaN if the solver fails or gives up."""
        try:
            return self._solve_quietly(z, work_limit(self.pauses))[self.seen]
        except AgepopError:
            return np.full(self.observed.shape, np.nan)

    def residuals(self, z: Floats) -> Floats:
        """They are in units of `unit`, so that tolerances do not depend on those of the data."""
        return self._residuals_of(self.fitted(z))

    def _residuals_of(self, fitted: Floats) -> Floats:
        with np.errstate(all="ignore"):
            scaled = self.noise.residuals(self.observed, fitted) / self.unit
        return np.where(np.abs(scaled) < 1e50, scaled, np.nan)

    def cost(self, z: Floats) -> float:
        total = float(np.square(self.residuals(z)).sum())
        return math.inf if math.isnan(total) else total

    @np.errstate(all="ignore")
    def sensitivities(self, z: Floats) -> Floats:
        """Return S = ∂g(fitted)/∂z over `unit`, where g is the noise's `stabilised`."""
        fitted, jacobian = self.linearised(z, np.ones(z.size, bool), order=2)
        return np.nan_to_num(self.noise.slopes(fitted)[:, None] * jacobian() / self.unit)

    def with_jacobian(self, z: Floats, free: Mask) -> tuple[Floats, Callable[[], Floats]]:
        """Return the residuals, and what gives their derivatives by the free coordinates."""
        fitted, jacobian = self.linearised(z, free, order=2 if self.rtol < SEARCH_RTOL else 1)

        def slopes() -> Floats:
            scales = self.noise.residual_slopes(self.observed, fitted) / self.unit
            matrix = scales[:, None] * jacobian()
            return np.where(np.isfinite(matrix), matrix, 0.0)

        return self._residuals_of(fitted), slopes

    def linearised(
        self, z: Floats, free: Mask, *, order: Literal[1, 2]
    ) -> tuple[Floats, Callable[[], Floats]]:
        """Return `fitted`, and what gives ∂fitted/∂z for the free coordinates.

        Plain variables are solved once, together with their variational equations. With ages or
        delays those cost more than differences of order 1, and so serve only for order 2, at a
        looser tolerance. Any other column is a difference, or NaN if the model fails on both sides.
        """
        at_once = not features_of(self.model.equations).keys() & {Feature.AGES, Feature.DELAYS}
        both, exact = self._variational(z, free, self.rtol) if at_once else (None, None)
        fitted = self.fitted(z) if both is None else both

        def jacobian() -> Floats:
            matrix = np.full((fitted.size, free.sum()), np.nan) if exact is None else exact
            if order == 2 and not at_once:
                matrix = self._variational(z, free, min(_LOOSER * self.rtol, SEARCH_RTOL))[1]
            if (missing := ~np.isfinite(matrix).all(axis=0)).any():
                here = fitted if both is None else self.fitted(z)
                matrix[:, missing] = self._differences(
                    z, np.flatnonzero(free)[missing], here, order
                )
            return matrix

        return fitted, jacobian

    def _variational(self, z: Floats, free: Mask, rtol: float) -> tuple[Floats | None, Floats]:
        (times, rows), unknowns = self._outputs, list(itertools.compress(self.unknowns, free))
        names, limit = (
            [u.parameter for u in unknowns],
            work_limit(self.pauses * (1 + len(unknowns))),
        )
        try:
            with silenced(), np.errstate(all="ignore"):
                found = solve_variational(
                    self.model_at(z),
                    names,
                    self._formulas,
                    times,
                    rtol,
                    limit,
                    may_add_events=False,
                )
        except AgepopError:
            return None, np.full((self.observed.size, len(names)), np.nan)
        scales = [u.slope(x) for u, x in zip(unknowns, z[free].tolist(), strict=True)]
        values = None if found.values is None else found.values[rows][self.seen]
        return values, found.slopes[rows][self.seen] * scales

    def _differences(
        self, z: Floats, columns: Integers, here: Floats, order: Literal[1, 2]
    ) -> Floats:
        def fitted(x: Floats) -> Floats:
            point = z.copy()
            point[columns] = x
            return self.fitted(point)

        low, high = self.limits[:, columns]
        steps = np.minimum(_DIFFERENCE_STEP, (high - low) / 4)
        return differences.jacobian(
            fitted, z[columns], steps, order=order, value=here, bounds=(low, high)
        )
