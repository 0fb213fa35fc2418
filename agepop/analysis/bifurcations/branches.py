"""Every branch of equilibria that can be reached in a span, with its special points."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agepop.analysis.arguments import ParameterAxis
from agepop.analysis.bifurcations.approaches import approaches
from agepop.analysis.bifurcations.family import EquilibriumFamily
from agepop.analysis.bifurcations.hopf import hopf_points
from agepop.analysis.bifurcations.seeds import seeds, stray_seeds
from agepop.errors import warn
from agepop.model import Model
from agepop.model.stocks import stocks
from agepop.numerics.continuation import Termination
from agepop.numerics.implicit_curve import CurveSegment, TracedCurve
from agepop.numerics.roots import NotConverged
from agepop.types import Floats, Progress

_MAX_BRANCHES = 64
_SAME = 1e-5
_BESIDE = 1e-3  # of a segment: this near a fold or a branch point, its eigenvalue has a clear sign


def warn_of_gaps(notes: Iterable[str]) -> None:
    """Of all the notes but those of a branch that runs to infinity, which is an answer."""
    if gaps := [note for note in notes if Termination.UNBOUNDED.value not in note]:
        warn(f"the diagram may be incomplete; see its notes. {gaps[0]}")


class SpecialPoint(NamedTuple):
    """A "fold", a "branch" point, or a "hopf" point with its angular frequency."""

    kind: str
    u: Floats
    frequency: float = 0.0


class EquilibriumBranches:
    """Branches start from the equilibria at a few values, and from each other's branch points.

    `notes` tell of all that could not be followed or confirmed, at the states whose series are
    `relevant`. A branch is followed only from a state z that is `wanted`. Without `hopf`, no
    Hopf points are sought, and so no eigenvalues.
    """

    def __init__(
        self,
        model: Model,
        axis: ParameterAxis,
        *,
        searches: int,
        progress: Progress | None = None,
        relevant: Callable[[Mapping[str, float]], bool] | None = None,
        wanted: Callable[[Floats], bool] = lambda _: True,
        hopf: bool = True,
    ) -> None:
        self._hopf = hopf
        self.family = EquilibriumFamily(model, [axis])
        self.branches: list[list[Floats]] = []
        self.special_points: list[SpecialPoint] = []
        self.notes: list[str] = []
        self._stocks, self._relevant, self._wanted = stocks(model), relevant, wanted
        self.near_misses: list[Floats] = []
        """Where a branch comes nearest to a special point that it does not have."""
        found = seeds(model, self.family, searches, wanted)
        strays = stray_seeds(self.family, found, searches)
        self._starts, self._queue, self._strays = found or strays, deque(found), deque(strays)
        if self._starts:
            self.curve = self.family.curve(self._starts)
            self._explore(progress)

    def _explore(self, progress: Progress | None) -> None:
        traced: list[TracedCurve] = []
        done, share = 0, 0.0
        while self._queue or self._strays:
            doubtful = not self._queue and self.notes  # a stray may lie beyond a loose end
            start = (self._queue or self._strays).popleft()
            is_due = not doubtful and self._wanted(start[:-1])
            if is_due and not any(curve.contains(start) for curve in traced):
                if len(traced) == _MAX_BRANCHES:
                    self.notes.append(f"Stopped at {_MAX_BRANCHES} branches. Narrow the span.")
                    return
                with self._noting("The equilibria do not form a single curve", start):
                    traced.append(self.curve.trace(start))
                    self._add(traced[-1])
            done += 1
            share = max(share, done / (done + len(self._queue) + len(self._strays) + 1))
            if progress:
                progress(share)

    @contextmanager
    def _noting(self, trouble: str, u: Floats) -> Iterator[None]:
        try:
            yield
        except NotConverged:
            known = any(note.startswith(trouble) for note in self.notes[-1:])
            if not known and (self._relevant is None or self._relevant(self.family.series(u))):
                self.notes.append(f"{trouble} near {self.family.where(u)}.")

    def _add(self, traced: TracedCurve) -> None:
        inner = [s for s in traced.segments if all(self._admissible_ends(s))]
        pieces = {segment: [segment] for segment in traced.segments}
        for segment, u, crosses in approaches(self.family, inner, hopf=self._hopf):
            if crosses:
                with self._noting("Two special points were not told apart", u):
                    middle = self.curve.oriented(u, segment.chord)
                    pieces[segment] = [
                        replace(segment, last=middle),
                        replace(segment, first=middle),
                    ]
            else:
                self.near_misses.append(u)
        points = [u for piece in itertools.chain(*pieces.values()) for u in self._scan(piece)]
        if Termination.UNBOUNDED in traced.ends:
            points = self._bounded_part(points)
        if points:
            self.branches.append([next(same) for _, same in itertools.groupby(points, bytes)])
        for what, u in traced.loose_ends():
            self.notes.append(f"A branch {what} near {self.family.where(u)}.")

    def _bounded_part(self, points: Sequence[Floats]) -> list[Floats]:
        """Cut off the ends that run to infinity, which would flatten the rest of a figure."""
        known = np.abs([*self._starts, *(point.u for point in self.special_points)])
        limits = np.maximum(3 * known.max(axis=0)[:-1], 15 * self.curve.absolute_scales)
        near = [k for k, u in enumerate(points) if (np.abs(u[:-1]) <= limits).all()]
        return list(points[near[0] : near[-1] + 1] if near else points)

    def _admissible_ends(self, segment: CurveSegment) -> list[bool]:
        return [self.family.admissible(end.u) for end in segment.ends]

    def _scan(self, segment: CurveSegment) -> list[Floats]:
        """Record a segment's special points. Return them in order with its admissible ends."""
        inside, singular = self._admissible_ends(segment), None
        points = {float(s): segment.ends[s].u for s in (0, 1) if inside[s]}
        with self._noting("A fold or a branch point was not confirmed", segment.guess(0.5)):
            if (u := self._singular_point(segment, all(inside))) is not None:
                points[singular := segment.position(u)] = u
        with suppress(NotConverged):
            if singular is None and not all(inside):
                edge = segment.last_admissible(0 if inside[0] else 1)
                points[edge] = segment.point(edge)
        if self._hopf and not segment.is_vertical:
            for low, high in itertools.pairwise(sorted(points)):
                low, high = low + _BESIDE * (low == singular), high - _BESIDE * (high == singular)
                points |= self._hopf_points(segment, low, high) if low < high else {}
        return [points[s] for s in sorted(points)]

    def _hopf_points(self, segment: CurveSegment, low: float, high: float) -> dict[float, Floats]:
        """Where a stock is absent, only a change of stability counts."""
        points, series = {}, self.family.series(segment.first.u)
        absent = not all(series[name] for name in self._stocks)
        with self._noting("A change in the eigenvalues was not confirmed", segment.guess(0.5)):
            for u, frequency in hopf_points(self.family, segment, low, high, leading_only=absent):
                points[segment.position(u)] = u
                self._record(SpecialPoint("hopf", u, frequency))
        return points

    def _singular_point(self, segment: CurveSegment, inside: bool) -> Floats | None:
        """A segment's fold or branch point. The branch that crosses there joins the queue."""
        if (kind := segment.singularity) is None:
            return None
        for known in self.special_points:  # it may have been located from the other branch
            if known.kind == kind == "branch" and segment.distance(known.u) < 10 * _SAME:
                return known.u
        u, crossing = segment.singular_point(), []
        if not (inside or self.family.admissible(u)):
            return None
        if kind == "branch":
            tangent = segment.guess(segment.position(u) + 1e-3) - u
            if not (crossing := list(self.curve.crossing_branch(u, tangent))):
                raise NotConverged("no other branch was found.")
        if self._record(SpecialPoint(kind, u)):
            self._queue.extend(v for v in crossing if 0 < v[-1] < 1 and self.family.admissible(v))
        return u

    def _record(self, new: SpecialPoint) -> bool:
        """Keep a special point, and tell whether it is a new one."""
        for old in self.special_points:
            alike = old.kind == new.kind and np.isclose(old.frequency, new.frequency)
            if alike and self.curve.length(old.u - new.u, new.u) < _SAME:
                return False
        self.special_points.append(new)
        return True
