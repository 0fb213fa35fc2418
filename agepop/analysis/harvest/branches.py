"""The equilibria that a stock may rest at or cycle about, as its harvest rises from nothing."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agepop.analysis.arguments import Span, read_span
from agepop.analysis.bifurcations import EquilibriumBranches, ParameterAxis
from agepop.analysis.equilibria import Equilibrium
from agepop.analysis.equilibria.newton import LogEquations, refined
from agepop.analysis.equilibria.search import search
from agepop.analysis.stationary.linearisation import Accuracy
from agepop.analysis.stationary.system import StationaryProblem
from agepop.errors import ModelError, SolverError
from agepop.model import Model
from agepop.numerics.intervals import union
from agepop.numerics.roots import NotConverged, bisect
from agepop.types import Complexes, Floats, Progress

SeriesTest = Callable[[Mapping[str, float]], bool]

_SEARCHES, _MOST_DECADES = 3, 9
_TOUCHING, _CORNER = 1e-7, 1e-4  # of the span
_FEW = 1e-6  # of an unknown's scale; less may be an absence but for rounding
_INSTANT = 1e15  # a rate, in the model's own unit of time


class SteadyState(NamedTuple):
    steady: StationaryProblem
    z: Floats

    @property
    def series(self) -> dict[str, float]:
        return self.steady.series(self.z)

    def equilibrium(self) -> Equilibrium:
        return Equilibrium.of(self.steady, self.z)

    def is_stable(self) -> bool:
        """The eigenvalues are found only if a count of them leaves a doubt."""
        if self.steady.smooth(self.z) and self.steady.characteristic(self.z).surely_decays():
            self.steady.warn_of_domains(self.z)
            return True
        return self.equilibrium().stable


@dataclass(frozen=True, eq=False)
class Chord:
    """A short piece of a branch. Each end is the unknowns, and then the place in the span."""

    first: Floats
    last: Floats
    inner: Floats
    """A point that has the chord's stability, if it ends at any Hopf point."""

    def guess(self, place: float) -> Floats:
        part = (place - self.first[-1]) / (self.last[-1] - self.first[-1])
        return np.asarray(self.first + part * (self.last - self.first))

    def preference(self, place: float) -> tuple[int, float]:
        """The state with most species comes first, and then the largest."""
        z = self.guess(place)[:-1]
        return int(np.count_nonzero(np.abs(z) > 1e-30)), float(z.sum())


def harvest_span(model: Model, parameter: str, span: Sequence[float]) -> Span:
    low, high = read_span(model, parameter, span)
    if low < 0:
        raise ModelError(f"the span of {parameter} starts at {low:g}. A harvest is 0 or more.")
    return low, high


def persists(model: Model, parameter: str, harvest: float, has_stock: SeriesTest) -> bool:
    """Whether an equilibrium has the stock. Mostly the one from the typical sizes has."""
    steady = StationaryProblem(model.with_parameters(**{parameter: harvest}))
    coarse = LogEquations(steady.with_tolerance(1e-5), np.ones(len(steady.typical), bool))
    with np.errstate(all="ignore"):
        z = None if (near := coarse.descend(steady.typical)) is None else refined(steady, near)
    is_plain = z is not None and (z > _FEW * steady.scales(z)).all()
    if z is not None and is_plain and has_stock(steady.series(z)):
        return True
    return any(has_stock(steady.series(root.z)) for root in search(steady))


def useful_top(model: Model, parameter: str, high: float, has_stock: SeriesTest) -> float:
    """The top of the span, lowered by powers of ten if the stock is lost in its first hundredth."""
    if any(persists(model, parameter, x, has_stock) for x in (high / 100, high / 2, high)):
        return high
    tops = (high / 10.0**decades for decades in range(1, _MOST_DECADES))
    return next((top for top in tops if persists(model, parameter, top / 100, has_stock)), high)


class HarvestBranches:
    """Every branch from no harvest up to `high`, as `chords`.

    Saddles are left out, since nothing stays near them. They are told by an odd number of
    eigenvalues with a positive real part, whose parity changes only where det F_z does.
    """

    def __init__(
        self,
        model: Model,
        parameter: str,
        high: float,
        progress: Progress | None = None,
        relevant: SeriesTest | None = None,
        *,
        hopf: bool = True,
    ) -> None:
        axis = ParameterAxis(parameter, 0.0, high)
        found = EquilibriumBranches(
            model, axis, searches=_SEARCHES, progress=progress, relevant=relevant, hopf=hopf
        )
        self.high, self.notes, self._family = high, found.notes, found.family
        self._special = {point.u.tobytes(): point for point in found.special_points}
        chords = [chord for branch in found.branches for chord in self._chords(branch)]
        joints = {chord.first.tobytes() for chord in chords} | self._special.keys()
        self.chords = [c if c.last.tobytes() in joints else self._extended(c) for c in chords]

    def where(self, test: Callable[[SteadyState], bool]) -> list[Chord]:
        """The chords that pass a test, cut short where they cease to."""
        return [cut for chord in self.chords if (cut := self._cut(chord, test))]

    def at(self, harvest: float, among: Iterable[Chord]) -> SteadyState | None:
        """The preferred state at this harvest, of the stable ones if there are any."""
        place = harvest / self.high
        holding = (c for c in among if c.first[-1] - 1e-12 <= place <= c.last[-1] + 1e-12)
        if not (rivals := sorted(holding, key=lambda c: c.preference(place), reverse=True)):
            return None
        states, first = (self._state(c, place) for c in rivals), rivals[0].guess(place)
        if not all(np.allclose(c.guess(place), first, rtol=1e-9, atol=0) for c in rivals[1:]):
            states = (x for x in states if self.is_stable(np.append(x.z, place)))
        return next(states, None) or self._state(rivals[0], place)

    def is_stable(self, u: Floats) -> bool:
        """A special point counts as stable if no eigenvalue but its own reaches the axis."""
        roots = self._eigenvalues(u)
        own = [p for p in self._special.values() if abs(p.u[-1] - u[-1]) < 1e-12]
        count = max((1 + (p.kind == "hopf") for p in own if np.allclose(p.u, u, atol=0)), default=0)
        return bool((roots.real[np.argsort(np.abs(roots.real))[count:]] < 0).all())

    def ranges(self, among: Iterable[Chord]) -> list[Span]:
        """The unbroken ranges of the harvest that the chords cover."""
        merged = union(((float(c.first[-1]), float(c.last[-1])) for c in among), _TOUCHING)
        return [(self._harvest(low), self._harvest(high)) for low, high in merged]

    def special_points(self, among: Iterable[Chord]) -> list[tuple[str, float]]:
        """The kind and the harvest of each fold, Hopf point and branch point on the chords."""
        ends = {end.tobytes() for c in among for end in (c.first, c.last) if end[-1] > _TOUCHING}
        found = [
            (p.kind, float(p.u[-1]) * self.high) for u, p in self._special.items() if u in ends
        ]
        return sorted(found, key=lambda point: point[1])

    def _harvest(self, place: float) -> float:
        """Exactly 0 or `high` at the ends of the span."""
        return (round(place) if abs(place - round(place)) < _TOUCHING else place) * self.high

    def _chords(self, branch: Sequence[Floats]) -> Iterator[Chord]:
        stretches: list[list[Chord]] = [[]]
        for pair in itertools.pairwise(branch):
            first, last = sorted(pair, key=lambda u: u[-1])
            if (is_vertical := last[-1] - first[-1] < 1e-12) or pair[0].tobytes() in self._special:
                stretches.append([])
            if not is_vertical:
                regular = [u for u in pair if u.tobytes() not in self._special]
                inner = min(regular or [(first + last) / 2], key=lambda u: abs(u[-1] - 0.5))
                stretches[-1].append(Chord(first, last, inner))
        for stretch in filter(None, stretches):
            yield from self._without_saddles(stretch)

    def _without_saddles(self, stretch: list[Chord]) -> list[Chord]:
        """It has no special point that is known, but is halved if det F_z shows one."""
        jacobians = [self._family.jacobian(c.inner) for c in (stretch[-1], stretch[0])]
        last, first = np.linalg.slogdet(np.nan_to_num(jacobians)).sign
        if first * last == 1 or not (half := len(stretch) // 2):
            return [] if self._is_saddle(stretch[0].inner, first) else stretch
        return self._without_saddles(stretch[:half]) + self._without_saddles(stretch[half:])

    def _is_saddle(self, u: Floats, sign: float) -> bool:
        """Whether det Δ(λ) changes sign as λ rises from 0, where Δ = -F_z, without end."""
        steady, z = self._family.split(u)
        if steady.structure.groups and steady.smooth(z):
            far = steady.characteristic(z).at(
                np.array([_INSTANT / steady.balance.time + 0j]), Accuracy.ROUGH
            )
            if abs(product := (-1) ** len(z) * sign * np.linalg.slogdet(far[0].real).sign) == 1:
                return bool(product < 0)
        return bool(np.sum(self._eigenvalues(u).real > 0) % 2)

    def _eigenvalues(self, u: Floats) -> Complexes:
        try:
            return self._family.eigenvalues(u)
        except NotConverged:
            where = self._family.where(u)
            raise SolverError(f"the stability at {where} could not be found.") from None

    def _extended(self, chord: Chord) -> Chord:
        """Out to a corner, as of a hockey stick, which continuation stops near, on either side."""

        def is_near(u: Floats, z: Floats) -> bool:
            steady, known = self._family.split(u)
            return bool((np.abs(z - known) <= 0.01 * steady.scales(known)).all())

        last = chord.first if is_near(chord.last, chord.first[:-1]) else chord.last

        def goes_on(place: float) -> bool:
            nonlocal last
            z = refined(*self._family.split(guess := np.append(last[:-1], place)))
            if z is None or not is_near(guess, z):
                return False
            last = np.append(z, place)
            return True

        if (farthest := chord.last[-1] + _CORNER) < 1 and not goes_on(farthest):
            bisect(goes_on, last[-1], farthest, tolerance=1e-9)
            return replace(chord, last=last)
        return chord

    def _state(self, chord: Chord, place: float) -> SteadyState:
        steady, guess = self._family.split(chord.guess(place))
        if min(abs(place - end[-1]) for end in (chord.first, chord.last)) < 1e-12:
            absent = np.abs(guess) < 1e-11 * steady.scales(guess)
            return SteadyState(steady, np.where(absent, 0.0, guess))
        if (z := refined(steady, guess)) is None:
            where = self._family.where(chord.guess(place))
            raise SolverError(f"the equilibrium at {where} was lost. Try another span.")
        return SteadyState(steady, z)

    def _cut(self, chord: Chord, test: Callable[[SteadyState], bool]) -> Chord | None:
        def passes(place: float) -> bool:
            return test(self._state(chord, place))

        low, high = chord.first[-1], chord.last[-1]
        if (below := passes(low)) == passes(high):
            return chord if below else None
        inside, outside = (low, high) if below else (high, low)
        if passes(beside := outside + 1e-5 * (inside - outside)):  # it fails only at the very end
            return chord
        if (edge := bisect(passes, inside, beside, tolerance=1e-10)[0]) == inside:
            return None
        end = np.append(self._state(chord, edge).z, edge)
        return replace(chord, last=end) if below else replace(chord, first=end)
