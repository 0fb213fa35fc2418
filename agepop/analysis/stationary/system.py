"""The equilibria of a model as the zeros of a small system of equations."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable

import numpy as np

from agepop.analysis.stationary import WITH_THRESHOLDS
from agepop.analysis.stationary.adaptivity import NOTHING, TRACE
from agepop.analysis.stationary.equations import StationaryEquations, stationary_equations
from agepop.analysis.stationary.evaluation import Evaluator
from agepop.analysis.stationary.galerkin import Array
from agepop.analysis.stationary.linearisation import Linearisation
from agepop.analysis.stationary.method_of_lines import MethodOfLines
from agepop.analysis.stationary.profile import Profile
from agepop.analysis.stationary.scaling import DominantBalance
from agepop.analysis.stationary.spectrum import CharacteristicMatrix
from agepop.analysis.stationary.workspace import Ages, Sliding
from agepop.errors import SolverError, warn
from agepop.expression import Expr, evaluate
from agepop.expression.algebra import Sign, fold
from agepop.expression.evaluate import Leaves
from agepop.model import Model
from agepop.model.equations import parameter_values
from agepop.model.model import starting_values, varied
from agepop.numerics.roots import NotConverged
from agepop.reduction import ReducedModel
from agepop.system.features import require
from agepop.types import Floats
from agepop_solvers.stationary.entry import Task, act
from agepop_solvers.stationary.newton.work import Outcome, Work
from agepop_solvers.stationary.work import Stationary

_ROUNDING = 1e-9
_SAMPLES = 60


class StationaryProblem:
    """The equilibria of a model are the zeros of `residual`, φ(z) + ∫ m(a, u, z) da.

    The unknowns z are the variables, the populations' totals, their densities at age 0, and
    the integrals and delayed values that rates read. Where the steady densities do not exist, as
    when the old never die, the residual and the Jacobian are NaN. `tolerance` bounds the last
    coefficients of the densities' polynomials; their integrals are far more exact.
    """

    def __init__(self, model: Model, tolerance: float = 1e-11) -> None:
        require(model, "an equilibrium", supports=WITH_THRESHOLDS)
        self.structure, self._tolerance = stationary_equations(model.equations), tolerance
        self._warm_starts: list[Ages] = []
        self._take(model)
        self.sliding: Sliding | None = None
        """Why some state that was tried has no densities, if its cohorts slide on a threshold."""
        self.balance = DominantBalance(self.structure, self._domains, self._parameters)
        self.typical = self.balance.sizes.copy()
        """The natural size of each unknown. It is negative for a variable that starts so."""
        start, self._counts = starting_values(model), _counts(model)
        for i, name in enumerate(self.structure.variables):
            self.typical[i] *= -1 if evaluate(start[name], self._parameters) < 0 else 1

    def __copy__(self) -> StationaryProblem:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def with_parameters(self, /, **values: float) -> StationaryProblem:
        other = copy.copy(self)
        other._take(varied(self.model, values))
        return other

    def with_tolerance(self, tolerance: float) -> StationaryProblem:
        other = copy.copy(self)
        other._tolerance, other._warm_starts = tolerance, []
        other._take(self.model)
        return other

    def residual(self, z: Floats) -> Floats:
        """The variables' rates; and for each other unknown, what it should be less what it is."""
        if (point := self._at(z)) is None:
            return np.full(len(z), np.nan)
        return _flushed(point.local[: len(z)] + point.moments[: len(z)])

    @np.errstate(all="ignore")
    def jacobian(self, z: Floats) -> Floats:
        """The exact derivative of the residual, which is -Δ(0)."""
        if (point := self._at(z)) is None:
            return np.full((len(z), len(z)), np.nan)
        return np.asarray(point.local_jacobian[: len(z)] + point.moments_jacobian)

    def terms(self, z: Floats, *, integrals: bool = True) -> Floats:
        """Those of φ(z), and then the integrals or zeros: see `StationaryEquations.term_owners`."""
        if (point := self._at(z, integrals)) is None:
            return np.full(self.structure.term_owners.shape[1], np.nan)
        return np.concatenate([point.local[len(z) :], point.moments[: len(z)]])

    def term_jacobian(self, z: Floats, *, integrals: bool = True) -> Floats:
        if (point := self._at(z, integrals)) is None:
            return np.full(self.structure.term_owners.T.shape, np.nan)
        return np.concatenate([point.local_jacobian[len(z) :], point.moments_jacobian])

    @property
    def time_units(self) -> Floats:
        """The factor that gives each equation the units of its unknown."""
        is_rate = np.arange(len(self.typical)) < len(self.structure.variables)
        return np.where(is_rate, self.balance.time, 1.0)

    def scales(self, z: Floats) -> Floats:
        """A positive size for each unknown."""
        return np.asarray(np.maximum(np.abs(z), 0.1 * np.abs(self.typical)))

    @np.errstate(all="ignore")
    def admissible(self, z: Floats) -> bool:
        """Whether nothing is negative, but for variables that a run could take below 0."""
        if min(z.tolist(), default=0) >= 0:
            return True
        count, populations = len(self.structure.variables), len(self.structure.populations)
        negative = np.flatnonzero((z < -_ROUNDING * self.scales(z))[: count + 2 * populations])
        if not all(i < count and self._may_be_negative(z, i) for i in negative.tolist()):
            return False
        first = (self._may_be_negative(np.abs(z), i) for i in negative.tolist())
        return not negative.size or any(first) or not self.stays_positive()

    @np.errstate(all="ignore")
    def stays_positive(self) -> bool:
        """Whether no variable can be the first to go below 0, judging by states of many sizes."""
        crossing = [
            i
            for i, name in enumerate(self.structure.variables)
            if not self.structure.per_head[i] and name not in self._counts
        ]
        if not crossing or not (self.typical >= 0).all():
            return bool((self.typical >= 0).all())
        decades = np.random.default_rng(0).normal(0, 2.5, (_SAMPLES, len(self.typical)))
        states = np.repeat([self.typical * 10.0**decades], len(crossing), axis=0)
        states[range(len(crossing)), :, crossing] = 0.0
        return not (self._local(states)[range(len(crossing)), :, crossing] < -NOTHING).any()

    def rate_signs(self, present: Array) -> list[Sign]:
        """Those that each variable's rate may have while the present species are positive."""
        equations, signs = self.structure, map(Sign.of, present[: len(self.structure.species)])
        known: dict[Expr, float | Sign] = {**self._parameters}
        known.update(zip(equations.unknowns, signs, strict=False))
        known.update(dict.fromkeys(itertools.compress(equations.unknowns, ~present), Sign.ZERO))
        samples = self._local(np.outer([1e-6, 1, 1e6], present * np.abs(self.typical)))
        has_both = np.logical_and((samples > 0).any(axis=0), (samples < 0).any(axis=0))

        def sign(i: int, rate: Expr) -> Sign:
            if equations.is_divided[i] and not present[i] and rate is equations.unfloored[i]:
                return Sign.ZERO
            return Sign.ANY if has_both[i] else fold(rate, known.get).sign

        return list(map(sign, range(len(equations.variables)), equations.local.exprs))

    def _local(self, states: Floats) -> Floats:
        """φ at many states, whose unknowns lie along the last axis."""
        unknowns = zip(self.structure.unknowns, np.moveaxis(states, -1, 0), strict=True)
        return self.structure.local(self._parameters | dict(unknowns), states.shape[:-1])

    @np.errstate(all="ignore")
    def series(self, z: Floats) -> dict[str, float]:
        point, structure = self._required(z), self.structure
        reported = dict(zip(structure.scalars[len(z) :], point.moments[len(z) :], strict=True))
        values = _flushed(structure.series({**point.scalars, **reported}))
        return dict(zip(structure.system.series, values.tolist(), strict=True))

    def environment(self, z: Floats) -> Leaves:
        """The parameters and the unknowns, by their leaves."""
        return self._required(z).scalars

    def profiles(self, z: Floats) -> list[Profile]:
        return self._required(z).profiles or []

    def emptied(self, z: Floats) -> set[str]:
        """The populations that a quota or an outflow empties at some age."""
        return {
            profile.equations.components[i].population
            for profile in self.profiles(z)
            for i in profile.problem.nonnegative
            if len(profile.emptyings(i))
        }

    @np.errstate(all="ignore")
    def characteristic(self, z: Floats) -> CharacteristicMatrix:
        return self._required(z).characteristic

    def eigenvalues(self, z: Floats, *, few: bool = False, near: Array | None = None) -> Array:
        """The leading ones by falling real part. There are none if only ageing removes a change.

        With `few`, some that grow may be left out. `near` are those of a state close by.
        """
        return self._required(z).eigenvalues(few, near)

    def smooth(self, z: Floats) -> bool:
        """Whether the Jacobian is the same from whichever side the absent come to 0."""
        if z.all():
            return True
        skewed = np.where(z == 0, TRACE * self.typical * (2 + np.sqrt(np.arange(len(z)))), z)
        sizes = self.scales(z)
        other = self.jacobian(z) * sizes
        one = copy.copy(self).jacobian(skewed) * sizes  # so that z stays the last state known
        return bool(
            (np.abs(one - other) <= 1e-6 * np.abs(one).max(axis=1)[:, None] + NOTHING).all()
        )

    @np.errstate(all="ignore")
    def dynamics(self, z: Floats, frequency: float) -> tuple[Floats, MethodOfLines, Floats]:
        """`mass, f, x`: the whole nonlinear model near z as `mass * x' = f(x)`, and z as its zero.

        This is the method of lines, on panels that resolve an oscillation of this angular
        frequency. Each unknown is in units of its size at z.
        """
        point, scales = self._required(z), self.scales(z)
        profiles = [g.resolving(frequency).profile for g in point.characteristic.groups]
        sizes = np.where(np.abs(z) > _ROUNDING * scales, np.abs(z), scales)
        lines = MethodOfLines(self.structure, point.scalars, z, sizes, profiles)
        return lines.mass, lines, lines.rest

    def warn_of_poles(self) -> None:
        for pole in [s for d in self._domains for s in d.singularities(self._parameters)][:1]:
            warn(pole.message)

    def warn_of_domains(self, z: Floats) -> None:
        """Warn if the coordinate of a kernel is outside the range for which it was resolved."""
        groups = self.structure.system.groups
        for group, profile in zip(groups, self.profiles(z), strict=False):  # the rest are delays
            for check in group.sign_checks:
                if check.domain and np.any(evaluate(check.rate, profile.leaves) < 0):
                    warn(check.domain.warning("at an equilibrium"))

    def forget(self) -> None:
        """Let the next profiles owe nothing to the last, as suits a z far from it."""
        self.evaluator.forget()

    def _take(self, model: Model) -> None:
        self.model = model
        values, groups = parameter_values(model.parameters), self.structure.groups
        self._domains = [group.mesher.stationary(values, self._tolerance) for group in groups]
        self._parameters = values | {k: v for d in self._domains for k, v in d.limits.items()}
        self._last: tuple[object, _Point | None] = (None, None)
        vars(self).pop("evaluator", None)

    def _scalars(self, z: Floats) -> Leaves:
        traced = np.where(np.abs(z) < TRACE * np.abs(self.typical), TRACE * self.typical, z)
        return self._parameters | dict(zip(self.structure.unknowns, traced, strict=True))

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        ages = []
        for i, (group, domain) in enumerate(zip(self.structure.groups, self._domains, strict=True)):
            earlier = self._warm_starts[i] if self._warm_starts else None
            if earlier and earlier.domain is domain:
                ages.append(Ages(**vars(earlier)))
                continue
            edges, scale = domain.first_edges(), self.balance.ages[i]
            if group.thresholds and not domain.bounded:  # no breakpoint gives a scale
                edges = domain.extended(edges, max(30 * scale, 2 * edges[-1]))
            ages.append(Ages(domain, edges, self._tolerance, scale))
            if earlier:
                ages[-1].adopt(earlier)
        self._warm_starts = ages
        return Evaluator(self.structure, self._parameters, self.typical, ages)

    def _at(self, z: Floats, integrals: bool = True) -> _Point | None:
        z = np.asarray(z, float)
        if self._last[0] != (key := (z.tobytes(), integrals)):
            self._last = (
                key,
                _Point(self.structure, self.evaluator.work) if self._solved(z, integrals) else None,
            )
        return self._last[1]

    def iterate(self, newton: Work) -> Outcome:
        """Take Newton's method to its end. Where there are no densities, it is given NaN."""
        while not self._succeeds(lambda: self.evaluator.drive(newton), newton.point):
            newton.terms[:] = newton.slopes[:] = np.nan
            if (outcome := act(newton)) >= Outcome.DONE:
                return Outcome(outcome)
        return Outcome(int(newton.state["outcome"]))

    @np.errstate(all="ignore")
    def _solved(self, z: Floats, integrals: bool = True) -> bool:
        task = Task.EQUATIONS if integrals else Task.LOCAL
        return self._succeeds(lambda: self.evaluator.evaluate(z, task), z)

    def _succeeds(self, evaluation: Callable[[], None], z: Floats) -> bool:
        try:
            evaluation()
        except NotConverged:
            return False
        except Sliding as refusal:
            self.sliding = refusal if (z >= 0).all() else self.sliding
            return False
        return True

    def _required(self, z: Floats) -> _Point:
        """With its profiles, for which the kernel may have to be asked again."""
        point = self._at(z)
        if point is not None and point.profiles is None and self._solved(np.asarray(z, float)):
            point.scalars = self._scalars(z)
            point.profiles = self.evaluator.profiles(point.scalars)
        if point is None or point.profiles is None:
            raise self.sliding or SolverError(
                "there are no steady densities here: they grow with age without end."
            )
        return point

    def _may_be_negative(self, z: Floats, i: int) -> bool:
        at_zero = {**self._scalars(z), self.structure.unknowns[i]: np.float64(0)}
        falls = self.typical[i] < 0 or self.structure.local(at_zero)[i] < -NOTHING
        return bool(falls) and self.structure.variables[i] not in self._counts


class _Point:
    """What is known at one z."""

    def __init__(self, equations: StationaryEquations, work: Stationary) -> None:
        self._equations, self._roots = equations, dict[object, Array]()
        self.local, self.local_jacobian = work.local.copy(), work.local_jacobian.copy()
        """φ, and then its terms."""
        self.moments, self.moments_jacobian = work.moments.copy(), work.moments_jacobian.copy()
        self.profiles: list[Profile] | None = None
        self.scalars: Leaves = {}
        """These two are filled in when they are first asked for."""

    @functools.cached_property
    @np.errstate(all="ignore")
    def characteristic(self) -> CharacteristicMatrix:
        groups = [Linearisation(profile) for profile in self.profiles or ()]
        local = self.local_jacobian[: len(self.moments_jacobian)]
        return CharacteristicMatrix(groups, local, self._equations.mass_matrix(self.scalars))

    def eigenvalues(self, few: bool, near: Array | None) -> Array:
        if (key := (few, near is None)) not in self._roots:
            roots = self.characteristic.roots(few=few, near=near)
            self._roots[key] = np.where(np.abs(roots) < NOTHING, 0, roots)
        return self._roots[key]


def _counts(model: Model) -> set[str]:
    """The variables of a reduced model that integrate a density with a weight of one sign."""
    meanings = model.system.meanings if isinstance(model, ReducedModel) else {}
    known = parameter_values(model.parameters).get
    signs = {name: fold(m, known, otherwise=Sign.NONNEGATIVE).sign for name, m in meanings.items()}
    return {name for name, sign in signs.items() if sign in Sign.NONNEGATIVE}


def _flushed(values: Floats) -> Floats:
    return np.array([0.0 if abs(x) < NOTHING else x for x in values.tolist()])
