"""The curve F(u) = 0 of a small system with a dense Jacobian: its corrector, folds and crossings.

Lengths are measured in the norm |du / scales(u)|, which is relative in the state and absolute in
the parameters. The step is controlled by the angle through which the tangent turns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from agepop.errors import AgepopError
from agepop.numerics import differences
from agepop.numerics.continuation import Termination, follow
from agepop.numerics.roots import NotConverged, bisect
from agepop.types import Floats

_SPAN_LENGTH = 4.0  # of a parameter's interval; a change of the state by a factor e has length 1
_FIRST_STEP, _MIN_STEP, _MAX_STEP = 0.05, 1e-6, 0.2
_MAX_TURN = 0.25  # radians in one step
_CORNER_STEP = 1e-4  # a step this short may turn further, to pass a corner
_SHORT_STEP = 1e-2  # a shorter one is near trouble, and takes no short cuts
_DIFFERENCE_STEPS = {1: 2e-7, 2: 1e-5}  # by order
_LEAST_SLOPE = 0.35  # of the parameter along the tangent: further from a fold than one step turns
_MAX_ITERATIONS = 14
_SAME = 1e-6
_CHEBYSHEV_POINTS = 6
_SWITCHING_STEP = 0.01


class CurvePoint(NamedTuple):
    """A solution, with the Jacobian F'(u) and the unit tangent in the direction of travel."""

    u: Floats
    jacobian: Floats
    tangent: Floats

    def reversed(self) -> CurvePoint:
        return self._replace(tangent=-self.tangent)


@dataclass(frozen=True, eq=False)
class ImplicitCurve:
    """The zeros of `equations`, in a state followed by parameters that lie in [0, 1].

    >>> parabola = ImplicitCurve(lambda u: u[:1] ** 2 - u[1] + 0.5, np.array([0.2]))
    >>> segments = parabola.trace(np.array([0.5, 0.75])).segments
    >>> [s.singular_point().round(9).tolist() for s in segments if s.singularity == "fold"]
    [[0.0, 0.5]]
    """

    equations: Callable[[Floats], Floats]
    absolute_scales: Floats
    """For each unknown of the state, the size below which its changes count as absolute."""
    admissible: Callable[[Floats], bool] = lambda u: True
    state_jacobian: Callable[[Floats], Floats] | None = None
    """The exact derivative by the state. Whatever is not given is differenced."""
    tolerance: float = 1e-10
    unbounded: Floats | float = 1e5
    """A state that is so many times its absolute scale is taken to be on its way to infinity."""

    def trace(self, guess: Floats) -> TracedCurve:
        """Follow the curve both ways from its point next to a guess."""
        start, parameters = self._start(guess), len(guess) - len(self.absolute_scales)
        half = partial(
            follow, parameters=parameters, step=_FIRST_STEP, min_step=_MIN_STEP, max_attempts=1000
        )
        ahead, last = half(self, start)
        if last is Termination.CLOSED:
            return TracedCurve(self, [*ahead[:-1], start], (last, last))
        behind, first = half(self, start.reversed())
        return TracedCurve(self, [p.reversed() for p in behind[:0:-1]] + ahead, (first, last))

    def scales(self, u: Floats) -> Floats:
        state = list(map(math.hypot, u.tolist(), self.absolute_scales.tolist()))
        return np.array(state + [1 / _SPAN_LENGTH] * (len(u) - len(state)))

    def length(self, change: Floats, at: Floats) -> float:
        return math.hypot(*(change / self.scales(at)).tolist())

    def normal(self, direction: Floats, at: Floats) -> Floats:
        """The row that measures distance along `direction`."""
        return direction / self.scales(at) ** 2 / self.length(direction, at)

    def steady_axis(self, *points: CurvePoint) -> Floats | None:
        """The row that reads the only parameter, if the curve is a graph over it near these.

        A corrector that holds the parameter need not set the equations up again at each step.
        """
        unknowns = len(self.absolute_scales) + 1
        slopes = [p.tangent[-1] * _SPAN_LENGTH for p in points if len(p.u) == unknowns]
        steep = slopes and (min(slopes) > _LEAST_SLOPE or max(slopes) < -_LEAST_SLOPE)
        return np.eye(unknowns)[-1] if steep else None

    def residual(self, u: Floats) -> Floats:
        return _finite(self.equations, u)

    def jacobian(self, u: Floats, order: Literal[1, 2] = 2) -> Floats:
        """F'(u). Differences stay inside the parameters' box, where the equations are valid."""
        exact = [_finite(self.state_jacobian, u)] if self.state_jacobian else []
        count, steps = len(self.absolute_scales), _DIFFERENCE_STEPS[order] * self.scales(u)
        value = self.residual(u) if order == 1 else None

        def column(k: int) -> Floats:
            unit, room = np.eye(1, len(u), k)[0], (-math.inf, math.inf)
            if k >= count:
                room = min(-u[k], 0), max(1 - u[k], 0)
            return differences.derivative(
                lambda h: self.residual(u + h * unit),
                steps[k],
                order=order,
                value=value,
                bounds=room,
            )

        return np.column_stack([*exact, *map(column, range(count * len(exact), len(u)))])

    def solve(self, guess: Floats, normal: Floats, jacobian: Floats) -> Floats:
        """Solve F(u) = 0 with normal · (u - guess) = 0, by Broyden's method from this Jacobian."""
        u, residual, scales = guess, self.residual(guess), self.scales(guess)
        matrix, right = np.concatenate([jacobian, normal[None]]) * scales, np.zeros(len(u))
        free = normal == 0 if np.count_nonzero(normal) == 1 else True
        for _ in range(_MAX_ITERATIONS):
            right[:-1] = -residual
            step = free * _solve(matrix, right) if np.count_nonzero(right) else 0 * u
            size = math.sqrt(step @ step)
            if not size < 1:
                break
            u = u + step * scales
            if size < self.tolerance:
                return np.where(np.abs(u) < 1e-13 * scales, 0.0, u)
            residual = self.residual(u)
            matrix[:-1] += residual[:, None] * (step / size**2)
        raise NotConverged("Broyden's method did not reach the curve.")

    def oriented(self, u: Floats, heading: Floats, order: Literal[1, 2] = 2) -> CurvePoint:
        """A solution with its tangent t, for which F'(u) t = 0 and heading · t > 0."""
        jacobian, scales = self.jacobian(u, order), self.scales(u)
        matrix = np.concatenate([jacobian, self.normal(heading, u)[None]]) * scales
        tangent = _solve(matrix, np.eye(len(u))[-1])
        return CurvePoint(u, jacobian, scales * tangent / math.sqrt(tangent @ tangent))

    def crossing_branch(self, u: Floats, tangent: Floats) -> Iterator[Floats]:
        """Yield a solution on the other branch, on each side of the branch point `u`.

        The tangents t of both branches lie in the null space of F'(u), and solve the algebraic
        branching equation ψ · F''(u)[t, t] = 0, where ψ is the left null vector.
        """
        scales = self.scales(u)
        left, _, right = np.linalg.svd(self.jacobian(u) * scales)
        a, b = right[-2:] @ (tangent / scales) / self.length(tangent, u)
        along, across = np.array([[a, b], [-b, a]]) @ right[-2:]

        def form(t: Floats) -> float:
            shift = 1e-3 * t * scales
            return float(left[:, -1] @ (self.residual(u + shift) + self.residual(u - shift)))

        other = (form(along + across) - form(along - across)) / 2 * across - form(across) * along
        other = other if other.any() else across
        other = other * scales / np.linalg.norm(other)
        for step in (_SWITCHING_STEP, -_SWITCHING_STEP):
            guess = u + step * other
            with suppress(NotConverged):
                found = self.solve(guess, self.normal(other, u), self.jacobian(guess))
                if self.length(found - guess, u) < _SWITCHING_STEP:  # else its branch misses u
                    yield found

    # The methods of a `continuation.Corrector`.

    def correct(self, here: CurvePoint, guess: Floats, held: int | None) -> Floats:
        if held is not None:
            return self.solve(guess, np.eye(len(guess))[held], here.jacobian)
        normal = self.steady_axis(here)
        if normal is None or self.length(guess - here.u, here.u) < _SHORT_STEP:
            normal = self.normal(here.tangent, here.u)
        return self.solve(guess, normal, here.jacobian)

    def accept(self, here: CurvePoint, u: Floats, step: float) -> tuple[CurvePoint, float]:
        """The turn is from one tangent to the chord and on to the next, so an S-bend shows too."""
        there = self.oriented(
            u, here.tangent, 1 if self.state_jacobian and step > _SHORT_STEP else 2
        )
        directions = np.array([here.tangent, u - here.u, there.tangent]) / self.scales(here.u)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        turn = sum(math.acos(min(max(x, -1), 1)) for x in directions[::2] @ directions[1])
        if turn > (_MAX_TURN if step > _CORNER_STEP else np.pi):
            raise NotConverged("the tangent turns too far in one step.")
        return there, min(_MAX_STEP, step * min(max(0.6 * _MAX_TURN / max(turn, 1e-3), 0.7), 2))

    def termination(self, points: Sequence[CurvePoint]) -> Termination | None:
        if len(points) > 3 and CurveSegment(self, *points[-2:]).contains(points[0].u):
            return Termination.CLOSED
        if not self.admissible(u := points[-1].u):
            return Termination.INADMISSIBLE
        if (np.abs(u[: len(self.absolute_scales)]) > self.unbounded * self.absolute_scales).any():
            return Termination.UNBOUNDED
        return None

    def _start(self, guess: Floats) -> CurvePoint:
        jacobian, scales = self.jacobian(guess), self.scales(guess)
        rows = np.linalg.norm(jacobian * scales, axis=1, keepdims=True)
        _, singular, directions = np.linalg.svd(jacobian * scales / np.where(rows, rows, 1))
        if singular[-1] < 1e-8:
            raise NotConverged("the solutions here do not form a single curve.")
        heading = directions[-1] * scales * np.copysign(1, directions[-1, -1])
        return self.oriented(self.solve(guess, self.normal(heading, guess), jacobian), heading)


@dataclass(frozen=True, eq=False)
class CurveSegment:
    """The piece of a curve between two neighbouring points, along which s runs from 0 to 1."""

    curve: ImplicitCurve
    first: CurvePoint
    last: CurvePoint

    @property
    def ends(self) -> tuple[CurvePoint, CurvePoint]:
        return self.first, self.last

    @cached_property
    def chord(self) -> Floats:
        return self.last.u - self.first.u

    @cached_property
    def normal(self) -> Floats:
        """The row that measures s."""
        row = self.curve.steady_axis(*self.ends)
        row = self.curve.normal(self.chord, self.first.u) if row is None else row
        return row / float(row @ self.chord)

    def position(self, u: Floats) -> float:
        return float(self.normal @ (u - self.first.u))

    def guess(self, s: float) -> Floats:
        """The cubic Hermite interpolant."""
        out, back = self._bends
        return np.asarray(self.first.u + s * self.chord + s * (1 - s) * ((1 - s) * out - s * back))

    @cached_property
    def _bends(self) -> list[Floats]:
        return [p.tangent / (self.normal @ p.tangent) - self.chord for p in self.ends]

    def point(self, s: float) -> Floats:
        if s in (0, 1):
            return self.ends[int(s)].u
        guess, jacobian = self.guess(s), (1 - s) * self.first.jacobian + s * self.last.jacobian
        try:
            return self.curve.solve(guess, self.normal, jacobian)
        except NotConverged:
            return self.curve.solve(guess, self.normal, self.curve.jacobian(guess))

    def distance(self, u: Floats) -> float:
        """From the interpolant, and infinite beyond its ends."""
        s = self.position(u)
        return self.curve.length(self.guess(s) - u, u) if -_SAME <= s <= 1 + _SAME else np.inf

    def contains(self, u: Floats) -> bool:
        if _SAME**2 < (distance := self.distance(u)) <= 0.02:
            with suppress(NotConverged):
                return self.curve.length(self.point(self.position(u)) - u, u) < _SAME
        return distance <= _SAME**2

    def last_admissible(self, inside: int) -> float:
        """The s at which the segment leaves the admissible states, from its end s = `inside`."""

        def admissible(s: float) -> bool:
            with suppress(NotConverged):
                return self.curve.admissible(self.point(s))
            return False

        return bisect(admissible, inside, 1 - inside, tolerance=2**-12)[0]

    @property
    def is_vertical(self) -> bool:
        """Whether the last parameter stands still, so that the solutions are a continuum."""
        return all(abs(p.tangent[-1]) < 1e-7 for p in self.ends)

    @cached_property
    def singularity(self) -> str | None:
        """Either "branch" or "fold", if its test function changes sign between the ends."""
        for kind in ("branch",) if self.is_vertical else ("branch", "fold"):
            if (self._test(kind, self.first) > 0) != (self._test(kind, self.last) > 0):
                return kind
        return None

    def singular_point(self) -> Floats:
        """The zero of the test function, if a second and closer look confirms it.

        Newton's method is singular at a branch point, so this interpolates between its neighbours.
        It looks closer still while the test function is too steep for that.
        """
        rough = self._interpolated_zero(0.5, 0.5)[0]
        fine, u, error = self._interpolated_zero(rough, 0.1)
        with suppress(NotConverged):
            for radius in (0.02, 0.004, 0.0008):
                if error < 1e-7 or (closer := self._interpolated_zero(fine, radius))[2] > error:
                    break
                rough, (fine, u, error) = fine, closer
        scales = self.curve.scales(u)
        allowed = 1e-8 * sum(np.abs(p.jacobian) @ scales for p in self.ends)
        if abs(fine - rough) > 1e-2 or (np.abs(self.curve.residual(u)) > allowed).any():
            raise NotConverged("the singular point was not confirmed.")
        return np.where(np.abs(u) < 1e-8 * scales, 0.0, u)

    def _test(self, kind: str | None, point: CurvePoint) -> float:
        """The test function: dp/ds for a fold, and det [F'(u); chord] for a branch point."""
        if kind == "fold":
            return float(point.tangent[-1])
        bordered = np.concatenate([point.jacobian, self.normal[None]])
        return float(np.linalg.det(bordered * self.curve.scales(self.first.u)))

    def _interpolated_zero(self, middle: float, radius: float) -> tuple[float, Floats, float]:
        """Its position, the point, and how far the last Chebyshev term would move it."""
        samples = {}
        for x in chebyshev.chebpts1(_CHEBYSHEV_POINTS):
            with suppress(NotConverged):  # one may fall on the singular point itself
                point = self.curve.oriented(self.point(middle + radius * x), self.chord)
                samples[x] = [self._test(self.singularity, point), *point.u]
        if len(samples) >= _CHEBYSHEV_POINTS - 1:
            fit = chebyshev.chebfit(list(samples), list(samples.values()), len(samples) - 1)
            roots = chebyshev.chebroots(fit[:, 0])
            if real := list(roots[(roots.imag == 0) & (np.abs(roots) < 1.05)].real):
                root = min(real, key=abs)
                error = radius * abs(fit[-1, 0]) / (abs(fit[1, 0]) + 1e-300)
                return middle + radius * root, chebyshev.chebval(root, fit[:, 1:]), error
        raise NotConverged("no zero of the test function was found.")


@dataclass(frozen=True, eq=False)
class TracedCurve:
    """Points in order. At an inadmissible end, the outermost is the first that was so."""

    curve: ImplicitCurve
    points: list[CurvePoint]
    ends: tuple[Termination, Termination]

    @cached_property
    def segments(self) -> list[CurveSegment]:
        return [CurveSegment(self.curve, *pair) for pair in itertools.pairwise(self.points)]

    def contains(self, u: Floats) -> bool:
        return any(segment.contains(u) for segment in self.segments)

    def admissible_points(self) -> list[Floats]:
        """The solutions, with an inadmissible end drawn back to where the curve leaves."""
        points = [point.u for point in self.points]
        for end, inside in ((0, 1), (-1, 0)):
            if self.ends[end] is Termination.INADMISSIBLE:
                points[end] = self.segments[end].point(self.segments[end].last_admissible(inside))
        return points

    def loose_ends(self) -> Iterator[tuple[str, Floats]]:
        """Yield what happens at each end beyond which the curve goes on unseen, and where."""
        for end in (0, -1):
            if self.ends[end] in (Termination.STUCK, Termination.UNBOUNDED):
                yield self.ends[end].value, self.points[end].u


@np.errstate(all="ignore")
def _finite(function: Callable[[Floats], Floats], u: Floats) -> Floats:
    with suppress(AgepopError, ArithmeticError, np.linalg.LinAlgError):
        if all(map(math.isfinite, (values := function(u)).ravel().tolist())):
            return values
    raise NotConverged("the equations have no value here.")


def _solve(matrix: Floats, right: Floats) -> Floats:
    """A linear solve with the rows equilibrated."""
    if all((rows := np.abs(matrix).max(axis=1)).tolist()):
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(matrix / rows[:, None], right / rows), float)
    raise NotConverged("the bordered Jacobian is singular.")
