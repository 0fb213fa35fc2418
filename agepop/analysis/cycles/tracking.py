"""The state that repeats with the seasons, followed along a parameter in few runs.

The predictor is the polynomial through the states at nearby values. The corrector is one window's
run from there, slightly disturbed. Its states x₀, ..., x₁₂ at equal strides have the differences

    dₖ = xₖ₊₁ - xₖ = Jᵏ d₀,

which span a Krylov space of the Jacobian J over one stride. J on that space (dynamic mode
decomposition) gives the multipliers, and the fixed point x₁₂ + (I - J)⁻¹ J d₁₁ (vector
extrapolation). Unless d₁₁ is already small enough, a run of one stride from that point confirms it.
Wherever this fails, as where a mode is too slow to be seen in a window, `PeriodicSearch` decides.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agepop.analysis.cycles.coordinates import Coordinates
from agepop.analysis.cycles.regime import (
    FixedPoint,
    PeriodicSearch,
    Regime,
    coordinates_at_end,
    mean_sizes,
    relative_totals,
    restored,
    thinned,
)
from agepop.analysis.stationary.adaptivity import NOTHING, TRACE
from agepop.errors import ModelError, SolverError
from agepop.model.starts import State
from agepop.model.stocks import stock_series
from agepop.numerics.roots import NotConverged
from agepop.results.run.result import Result
from agepop.types import Floats

_STRIDES = 12
_MOST_POINTS, _MOST_ROUNDS = 6, 2
_NEAR = 0.2  # the longest step, and the largest error of a prediction that is used
_ASTRAY = (NotConverged, SolverError, ModelError)  # a trial state may have negative numbers


class _Prediction(NamedTuple):
    x: Floats
    """In the coordinates of the nearest regime."""
    fallen: frozenset[str]
    """The stocks whose sizes have passed through 0."""
    gain: float
    is_enclosed: bool
    """Whether it lies between two stable states that are close together, and lack no stock."""


def tracked(
    search: PeriodicSearch, known: Mapping[float, Regime], *, trust: bool = False
) -> Regime:
    """The regime of a search's model, from those `known` at some offsets of a parameter.

    The first of them is the one to go on from. With `trust`, a state that lies closely between
    two stable ones is not disturbed, so it may be unstable.
    """
    near = next(iter(known.values()))
    if near.fixed is None or near.state is None:
        return search.regime(near)
    with contextlib.suppress(*_ASTRAY), np.errstate(over="ignore"):
        x, fallen, gain, is_enclosed = _predicted(near, known)
        if fallen:
            fewer = near._replace(lost=near.lost | fallen)
            is_empty = fewer.lost.issuperset(stock_series(search.model))
            found = _Corrector(search, fewer, 1.0).corrected(x) if is_empty else None
            return found or search.regime(fewer)
        corrector, coordinates = _Corrector(search, near, gain), near.fixed.coordinates
        found = corrector.confirmed(coordinates.state(x)) if is_enclosed and trust else None
        if found := found or corrector.corrected(x):
            return found
        guess = restored(search.model, coordinates.state(x), near.state, near.lost)
        start = near._replace(state=guess, fixed=near.fixed._replace(gain=gain))
        if (found := search.regime(start)).settled and found.lost <= near.lost:
            return found
    return search.regime(near)


def _predicted(near: Regime, known: Mapping[float, Regime]) -> _Prediction:
    assert near.fixed
    if near.lost.issuperset(stock_series(near.fixed.run.model)):
        return _Prediction(
            near.fixed.coordinates.of(near.fixed.run), frozenset(), 1.0, is_enclosed=False
        )
    offsets = _nodes([offset for offset, x in known.items() if x.fixed and x.lost == near.lost])
    regimes = [known[offset] for offset in offsets]
    points = [x.fixed for x in regimes if x.fixed]
    states = _limits(points, near.fixed.coordinates)
    x, error = _polynomial(offsets, states)
    sizes, doubt = _polynomial(offsets, [x.sizes / (near.sizes + TRACE) for x in regimes])
    names = stock_series(near.fixed.run.model)
    present = (near.sizes > NOTHING) & (doubt < _NEAR)
    fallen = frozenset(
        name for name, falls in zip(names, present & (sizes < 0), strict=True) if falls
    )
    if error > _NEAR or not np.linalg.norm(x - states[0]) < 1:
        return _Prediction(states[0], fallen, near.fixed.gain, is_enclosed=False)
    shares = sizes[present & (sizes > 0)].tolist()
    gain = max(near.fixed.gain / min(shares, default=1.0), 1.0)  # as beside a branch point
    k = next((k for k, offset in enumerate(offsets) if offset * offsets[0] < 0), None)
    if k and not near.lost and np.linalg.norm(states[k] - states[0]) < _NEAR:
        return _Prediction(x, fallen, max(gain, points[k].gain), is_enclosed=True)
    return _Prediction(x, fallen, gain, is_enclosed=False)


def _limits(points: Sequence[FixedPoint], coordinates: Coordinates) -> Floats:
    outputs = [(point.run, -1) for point in points]
    outputs += [(point.run, -1 - point.stride) for point in points if point.stride]
    states, earlier = np.split(coordinates.of_each(outputs), [len(points)])
    for k, before in zip((k for k, x in enumerate(points) if x.stride), earlier, strict=True):
        states[k] += points[k].ahead * (states[k] - before)
    return states


def _nodes(offsets: Sequence[float]) -> list[float]:
    """The first, and then the nearest that are not so close together as to magnify noise."""
    nodes = [offsets[0]]
    for offset in sorted(offsets[1:], key=abs):
        if min(abs(offset - node) for node in nodes) > abs(offset) / (_MOST_POINTS + 1):
            nodes.append(offset)
        if len(nodes) == _MOST_POINTS:
            break
    return nodes


def _polynomial(nodes: Sequence[float], values: Sequence[Floats] | Floats) -> tuple[Floats, float]:
    """Newton's interpolation at 0, up to its least term; and that term's length.

    >>> _polynomial([1, 2, 3, 4], [[1.0], [1.5], [2.0], [9.0]])
    (array([0.5]), 0.0)
    """
    table, places = np.array(values, float), np.array(nodes, float)
    terms, factor = [table[0]], 1.0
    for k in range(1, len(nodes)):
        table = (table[1:] - table[:-1]) / (places[k:] - places[:-k])[:, None]
        terms.append(table[0] * (factor := -factor * places[k - 1]))
    lengths = np.append(np.inf, np.linalg.norm(terms, axis=1)[1:])
    last = int(lengths.argmin())
    return np.sum(terms[: last + 1], axis=0), float(lengths[last])


class _Corrector:
    """For a fixed point that lacks the same stocks as a regime `near` it."""

    def __init__(self, search: PeriodicSearch, near: Regime, gain: float) -> None:
        assert near.state
        self._search, self._near, self._gain = search, near, gain
        self._stride = max(search.periods // _STRIDES, 1)
        self._traces = thinned(search.model, near.state, near.lost, TRACE)
        self._names = list(stock_series(search.model))
        self._is_held = (near.sizes == 0) | [x in near.lost for x in self._names]
        self._held = list(itertools.compress(self._names, self._is_held))

    def corrected(self, x: Floats) -> Regime | None:
        """The stable fixed point near x, if windows show it. Only the first is disturbed."""
        assert self._near.fixed
        coordinates, size = self._near.fixed.coordinates, self._search.tolerance
        noise = self._search.window(self._gain).rtol / 10
        if (bend := size / (2 * self._gain) ** 2) < noise:  # of the slowest mode, in a window
            return None
        least = self._gain if bend < 10 * noise else self._gain / 2  # unless it is seen well
        if not self._is_held.all():
            x = x + size * (coordinates.disturbance(x) + x) / 2
        for is_disturbed in (True, *[False] * _MOST_ROUNDS):
            run = self._run(coordinates.state(x), self._search.periods)
            if not self._traces_fall(run):
                return None
            coordinates = coordinates_at_end(run, self._held, self._near.sizes)
            if (self._is_held.all() or not is_disturbed) and (
                found := self._closed(run, coordinates)
            ):
                return found
            states = coordinates.of_each([(run, k) for k in range(0, len(run.t), self._stride)])
            step, multipliers = _extrapolation(states, noise)
            if not (np.linalg.norm(step) < _NEAR and (np.abs(multipliers) < 1).all()):
                return None
            gap = np.abs(1 - multipliers ** (len(states) - 1)).min(initial=1.0)
            self._gain = least = max(1 / gap, least)
            if found := self._converged(run, coordinates, states[-1] - states[-2], step):
                return found
            run = self._run(coordinates.state(x := states[-1] + step), self._stride)
            if found := self._closed(run, coordinates):
                return found
        return None

    def confirmed(self, state: State) -> Regime | None:
        """The regime, if a run of one stride shows that the fixed point is this state."""
        run = self._run(state, self._stride)
        return self._closed(run, coordinates_at_end(run, self._held, self._near.sizes))

    def _closed(self, run: Result, coordinates: Coordinates) -> Regime | None:
        """If the change in a whole run bounds its error well enough."""
        change = np.subtract(*coordinates.of_each([(run, -1), (run, 0)]))
        return self._settled(FixedPoint(run, coordinates, self._gain), change, len(run.t) - 1)

    def _converged(
        self, run: Result, coordinates: Coordinates, change: Floats, step: Floats
    ) -> Regime | None:
        """If the change in its last stride does, and the step to the limit goes on in its line."""
        ahead = float(step @ change / (change @ change or 1))
        if not np.linalg.norm(step - ahead * change) < self._search.tolerance / 100:
            return None
        fixed = FixedPoint(run, coordinates, self._gain, self._stride, ahead)
        return self._settled(fixed, change, self._stride)

    def _settled(self, fixed: FixedPoint, change: Floats, periods: int) -> Regime | None:
        """The regime, if this change in a run's last periods is small enough.

        Over a stride the error is (I - J)⁻¹ = (I - J¹²)⁻¹ (I + J + ... + J¹¹) times the change.
        """
        run, search, near = fixed.run, self._search, self._near
        if ((means := mean_sizes(run)[:, -1])[self._is_held] > NOTHING).any():
            return None
        totals = relative_totals(run, means, self._held)
        drift = totals[:, -1] - totals[:, -1 - periods]  # these include ages that the mesh lacks
        size = max(np.linalg.norm(change), np.abs(drift).max())
        if not self._gain * size * search.periods / periods < search.tolerance:
            return None
        found = search.ending(run, weighted=False, lost=near.lost)
        if fixed.stride:
            means = np.vstack([run.accumulated(search.objective) / search.period, mean_sizes(run)])
            before, last = means.reshape(len(means), -1, periods).mean(axis=2).T[-2:]
            limits = np.where([False, *self._is_held], last, last + fixed.ahead * (last - before))
            mean = float(limits[0])
            found = found._replace(mean=mean * (abs(mean) > NOTHING), sizes=limits[1:])
        if found.state and near.state and near.lost:
            found = found._replace(state=restored(run.model, found.state, near.state, near.lost))
        return found._replace(settled=True, fixed=fixed)

    def _run(self, state: State, periods: int) -> Result:
        if lost := self._near.lost:
            state = restored(self._search.model, state, self._traces, lost)
        phi = replace(self._search.window(self._gain), periods=periods)
        if self._is_held.all():  # only the sign of a growth rate is at stake
            phi.rtol = max(phi.rtol, self._search.tolerance)
        return phi(state)

    def _traces_fall(self, run: Result) -> bool:
        """Whether the lost stocks fall in every period, at rates that have nearly settled."""
        sizes = mean_sizes(run)[self._is_held]
        sizes = sizes[sizes.any(axis=1)]
        if not ((sizes > 0) & (sizes < NOTHING)).all():
            return False
        rates = np.diff(np.log(sizes))
        late = rates[:, rates.shape[1] // 2 :]
        is_steady = (late.max(axis=1) < late.mean(axis=1) / 2).all()
        return bool(is_steady and (rates < -(run.rtol or 0)).all())


def _extrapolation(states: Floats, noise: float) -> tuple[Floats, Floats]:
    """The step from the last of some iterates to their limit, and the multipliers that they show.

    >>> step, multipliers = _extrapolation(np.array([[9.0], [5], [3]]), 1e-9)
    >>> step.tolist(), multipliers.tolist()
    ([-2.0], [0.5])
    """
    differences = np.diff(states, axis=0)
    left, values, basis = np.linalg.svd(differences[:-1], full_matrices=False)
    seen = values > noise
    basis = basis[seen]
    jacobian = basis @ differences[1:].T @ left[:, seen] / values[seen]
    ahead = np.linalg.lstsq(np.eye(len(basis)) - jacobian, jacobian @ basis @ differences[-1])[0]
    return ahead @ basis, np.linalg.eigvals(jacobian)
