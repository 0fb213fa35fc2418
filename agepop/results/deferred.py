"""Profiles whose pieces are worked out only for the outputs that are asked for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agepop.numerics.legendre import PiecewiseLegendre
from agepop.results.profiles import Profiles
from agepop.types import Floats, Integers

_PIECES_AT_ONCE = 16384  # few enough to stay in the processor's cache


class Recipe(NamedTuple):
    """How to make the profiles at some outputs, and what is known of each beforehand."""

    make: Callable[[Integers], Profiles]
    pieces: Integers
    oldest: Floats
    order: int
    stored: int
    """How many numbers `make` keeps."""
    check_size: Callable[[float], None]


class Deferred(Profiles):
    """Its whole arrays are made on first use. A copy of it is ordinary."""

    _recipe: Recipe | None = None

    @classmethod
    def of(cls, recipe: Recipe) -> "Deferred":
        self, offsets = object.__new__(cls), np.append(0, recipe.pieces.cumsum())
        for name, value in {"_recipe": recipe, "offsets": offsets, "points": None}.items():
            object.__setattr__(self, name, value)
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in ("bounds", "coefficients") or self._recipe is None:
            return object.__getattribute__(self, name)
        whole = self.select(np.arange(len(self)))
        for key in ("bounds", "coefficients"):
            object.__setattr__(self, key, getattr(whole, key))
        object.__setattr__(self, "_recipe", None)
        return getattr(whole, name)

    @property
    def oldest(self) -> float:
        return super().oldest if self._recipe is None else float(self._recipe.oldest.max(initial=0))

    def curve(self, output: int, *, between: float = 0.0) -> PiecewiseLegendre:
        return self.select([output]).curve(0, between=between)

    def counts(self, edges: ArrayLike) -> Floats:
        return np.concatenate([self.select(part).counts(edges) for part in _batches(self.offsets)])

    def between(self, first: int, stop: int) -> Profiles:
        if (recipe := self._recipe) is None:
            return super().between(first, stop)
        pieces, oldest = recipe.pieces[first:stop], recipe.oldest[first:stop]
        if pieces.sum() * (recipe.order + 2) <= recipe.stored:
            return self.select(np.arange(first, stop))
        return self.of(
            recipe._replace(make=lambda k: recipe.make(first + k), pieces=pieces, oldest=oldest)
        )

    def select(self, outputs: ArrayLike) -> Profiles:
        if (recipe := self._recipe) is None:
            return super().select(outputs)
        chosen = np.arange(len(self))[np.asarray(outputs)]
        offsets = np.append(0, recipe.pieces[chosen].cumsum())
        recipe.check_size(offsets[-1] * (recipe.order + 2))
        bounds, series = np.empty((offsets[-1], 2)), np.empty((offsets[-1], recipe.order))
        for batch in _batches(offsets) if offsets[-1] else ():
            made, rows = recipe.make(chosen[batch]), slice(*offsets[[batch[0], batch[-1] + 1]])
            bounds[rows], series[rows] = made.bounds, made.coefficients
        return Profiles(offsets, bounds, series)


def _batches(offsets: Integers) -> list[Integers]:
    outputs = len(offsets) - 1
    count = min(1 + offsets[-1] // _PIECES_AT_ONCE, max(outputs, 1))
    return np.array_split(np.arange(outputs), count)


def _recipe_of(profiles: Profiles) -> Recipe | None:
    return profiles._recipe if isinstance(profiles, Deferred) else None


def stored(profiles: Profiles) -> int:
    """Return how many numbers they keep."""
    recipe = _recipe_of(profiles)
    return profiles.coefficients.size + profiles.bounds.size if recipe is None else recipe.stored


def oldest_at_each(profiles: Profiles) -> Floats:
    if (recipe := _recipe_of(profiles)) is not None:
        return recipe.oldest
    last = np.append(0.0, profiles.bounds[:, 1])[profiles.offsets[1:]]
    return np.where(np.diff(profiles.offsets), last, 0.0)


def joined(parts: Sequence[Profiles]) -> Profiles:
    """Return the outputs of each in turn, deferred if any are."""
    parts = tuple(parts)
    counts = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]).astype(np.intp)
    if recipe := next(filter(None, map(_recipe_of, parts)), None):
        firsts = np.cumsum([0, *map(len, parts)])

        def make(outputs: Integers) -> Profiles:
            owners = firsts.searchsorted(outputs, "right") - 1
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            runs = zip(owners[starts], np.split(outputs, starts[1:]), strict=True)
            return joined([parts[k].select(run - firsts[k]) for k, run in runs])

        oldest, size = np.concatenate(list(map(oldest_at_each, parts))), sum(map(stored, parts))
        return Deferred.of(
            recipe._replace(make=make, pieces=counts[1:], oldest=oldest, stored=size)
        )
    filled = [part for part in parts if len(part.bounds)]
    bounds = np.concatenate([np.empty((0, 2)), *(part.bounds for part in filled)])
    series = np.concatenate([part.coefficients for part in filled] or [np.empty((0, 1))])
    return Profiles(counts.cumsum(), bounds, series)
