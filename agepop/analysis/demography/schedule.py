"""Survival and reproduction by age, as numbers, of those who enter a stage in one way."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agepop.numerics.legendre import Mesh, PiecewiseLegendre, gauss
from agepop.system.mesh.breakpoints import SAME
from agepop.types import Floats, Integers

ORDER = 16
"""The number of nodes on each panel, in files too."""
REACH = 104.0
"""Values per head are known until a cohort has shrunk to exp(-REACH), or 1e-45."""
DEPTH = REACH + 30
"""For that, it is followed until it has shrunk to exp(-DEPTH)."""
_INTEGRAL = (
    Mesh(np.array([0.0, 1]), ORDER).interpolant(np.eye(ORDER)[None]).integral_to(gauss(ORDER).nodes)
)
"""Takes the values at a panel's nodes to the integrals up to them, for a width of 1."""


class Kind(enum.IntEnum):
    """What a flow is."""

    BIRTH = 0
    """It starts a new generation."""
    MOVE = 1
    """Individuals go on in another state, at a new age."""
    YIELD = 2
    """Others are made within a generation, as pathogens are shed."""


class Offspring(NamedTuple):
    """Net maternity as point masses: at the parent's age, `lag` before they are recruited."""

    age: Floats
    lag: Floats
    log_number: Floats
    part: Integers

    @property
    def delay(self) -> Floats:
        """From the parent's recruitment to theirs."""
        return self.age + self.lag

    def discounted(self, r: float) -> Floats:
        return np.exp(self.log_number - r * self.delay)

    def where(self, chosen: NDArray[np.bool_]) -> Offspring:
        return Offspring._make(column[chosen] for column in self)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The first axis of `fertility` and `litters` goes by the parts of the flows from the stage.

    The survivors in each state are its share times exp(-∫ loss). In one state without jumps the
    share is 1. Otherwise the loss is only a scale that keeps the shares near 1, and the parts
    include the shares of their sources.
    """

    mesh: Mesh
    loss: Floats
    """By panel, node and state, as the `shares` are."""
    shares: Floats
    fertility: Floats
    litter_ages: Floats
    litters: Floats
    lags: Floats
    living: NDArray[np.bool_]
    """Whether a part needs its parents alive, as all do but those that read `cohort`."""
    sources: Integers
    max_age: float
    last_jump: float
    final_losses: Floats
    """By state, the rate at which the very old die away: infinite if there are none."""
    elapsed: Floats | None = None
    """For arrivals at many ages, their mean time in the stage: by part, at the nodes and litters.

    Their schedule holds only for the discount rate for which it was made, which is minus `loss`.
    """

    @property
    def edges(self) -> Floats:
        return self.mesh.edges

    @property
    def final_loss(self) -> float:
        return float(self.final_losses.min())

    @cached_property
    def hazard(self) -> Floats:
        """∫ loss at each node, by state."""
        gains = np.einsum("pn,pns->ps", self.mesh.weights, self.loss)
        before = np.vstack([np.zeros_like(gains[:1]), gains[:-1].cumsum(axis=0)])[:, None]
        return np.asarray(before + self.mesh.widths[:, None, None] * (_INTEGRAL @ self.loss))

    def hazard_at(self, ages: Floats) -> Floats:
        return self._loss_by_age.integral_to(ages)

    @cached_property
    def _loss_by_age(self) -> PiecewiseLegendre:
        return self.mesh.interpolant(self.loss)

    @property
    def is_boundless(self) -> bool:
        """Whether R0 is infinite, because the old neither die nor cease to breed."""
        numbers, late = self.offspring.discounted(0), self.offspring.age > self.edges[-1] / 2
        late &= self.final_losses[self.sources[self.offspring.part]] <= 0
        return bool(numbers[late].sum() > 0.25 * numbers.sum())

    @np.errstate(divide="ignore", over="ignore")
    def survivors(self, ages: Floats, r: float = 0.0, state: int | None = None) -> Floats:
        """l(a) exp(-r a), in one state or in all."""
        within = np.minimum(ages, self.edges[-1])
        later = np.multiply.outer(ages - within, (self.loss[-1, -1] + r) * (self.max_age == np.inf))
        logs = -self.hazard_at(within) - np.expand_dims(r * within, -1) - later
        if (self.shares != 1).any():
            logs += np.log(self.mesh.interpolant(self.shares)(within).clip(0))
        numbers = np.exp(logs).sum(axis=-1) if state is None else np.exp(logs[..., state])
        return np.where(ages > self.max_age, 0, numbers)

    def log_occupancy(self, r: float = 0.0) -> Floats:
        """log(l(a) exp(-r a)), by panel, node and state."""
        return np.asarray(self._log_survivors - r * self.mesh.nodes[..., None])

    @cached_property
    def _log_survivors(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.shares) - self.hazard)

    @np.errstate(over="ignore")
    def lived_in(self, r: float = 0.0) -> Floats:
        """The integral of `survivors` in each state."""
        times = np.einsum("pn,pns->s", self.mesh.weights, np.exp(self.log_occupancy(r)))
        return np.where(self.final_losses + r > 0, times, np.inf)

    def lived(self, r: float = 0.0) -> float:
        """The integral of `survivors`."""
        return float(self.lived_in(r).sum())

    def maternity(self, r: float) -> tuple[Floats, Floats]:
        """Discounted recruits per newborn, by part: at the nodes, and in each litter."""
        with np.errstate(divide="ignore", over="ignore"):
            flow, litters = self._log_maternity
            return (
                np.exp(flow - r * (self.mesh.nodes + self.lags[:, None, None])),
                np.exp(litters - r * (self.litter_ages + self.lags[:, None])),
            )

    @cached_property
    def _log_maternity(self) -> tuple[Floats, Floats]:
        at_nodes = self.hazard.transpose(2, 0, 1)[self.sources]
        at_litters = self.hazard_at(self.litter_ages).T[self.sources] if self.litters.size else 0
        with np.errstate(divide="ignore"):
            return (
                np.log(self.fertility.clip(0)) - self.living[:, None, None] * at_nodes,
                np.log(self.litters.clip(0)) - self.living[:, None] * at_litters,
            )

    @cached_property
    def offspring(self) -> Offspring:
        flow, litters = self._log_maternity
        ages = np.append(self.mesh.nodes, self.litter_ages)
        weighted = (flow + np.log(self.mesh.weights)).reshape(len(self.lags), self.mesh.nodes.size)
        numbers = np.hstack([weighted, litters])
        if self.elapsed is not None:
            ages, numbers = self.elapsed, numbers + self.loss[0, 0, 0] * (ages - self.elapsed)
        part, place = some = np.nonzero(numbers > -np.inf)
        ages = ages[place] if self.elapsed is None else ages[some]
        return Offspring(ages, self.lags[part], numbers[some], part)

    def still_to_come(self, ages: Floats, r: float, *, living: bool = True) -> Floats:
        """Discounted recruits per newborn from these ages on, a litter at that very age too."""
        parts = self.living | (not living)
        flow, litters = (by_part[parts].sum(axis=0) for by_part in self.maternity(r))
        later = np.append(litters[::-1].cumsum()[::-1], 0)
        first = np.searchsorted(self.litter_ages, ages * (1 - SAME))
        return np.asarray(self.mesh.interpolant(flow).integral_from(ages).clip(0) + later[first])

    def per_survivor(self, amounts: Floats, ages: Floats, r: float = 0.0) -> Floats:
        """Amounts per newborn as amounts per head: NaN at ages that next to no one reaches."""
        survivors = self.survivors(ages, r)
        known = (survivors > np.exp(-REACH)) & (ages <= self.edges[-1])
        unknown = np.where(ages > self.max_age, 0.0, np.nan)
        return np.where(known, amounts / np.where(known, survivors, 1), unknown)

    def weighted(self, factors: ArrayLike) -> Schedule:
        """The same, with each part multiplied by a factor."""
        by_part = np.asarray(factors, float)[:, None]
        return replace(
            self, fertility=self.fertility * by_part[..., None], litters=self.litters * by_part
        )

    def cut_at(self, ages: Floats, end: float = np.inf) -> Schedule:
        """The same up to `end`, with these further edges."""
        end = min(end, self.edges[-1])
        finer = Mesh(np.unique(np.append(self.edges, ages).clip(0, end)), ORDER)
        fertility = [
            self.mesh.interpolant(part)(finer.nodes, outside=None) for part in self.fertility
        ]
        kept = self.litter_ages <= end
        return replace(
            self,
            mesh=finer,
            loss=self.mesh.interpolant(self.loss)(finer.nodes, outside=None),
            fertility=np.reshape(fertility, (-1, *finer.nodes.shape)),
            shares=self.mesh.interpolant(self.shares)(finer.nodes, outside=None).clip(0),
            litter_ages=self.litter_ages[kept],
            litters=self.litters[:, kept],
        )

    def last_parent(self, share: float, r: float, start: float = 0.0) -> float:
        """The first age with at most this share left of the discounted recruits from `start` on."""
        ages = np.append(start, self.edges[self.edges > start])
        left = self.still_to_come(ages, r, living=False)
        return float(ages[min((left > share * left[0]).sum(), len(left) - 1)])

    def last_survivor(self, share: float, r: float = 0.0) -> float:
        """The age at which `survivors` fall to this share, or the last that was followed."""
        ages = np.append(self.mesh.nodes, self.edges[-1])
        survivors = self.survivors(ages, r)
        last = min((survivors > share).sum(), len(ages) - 1)
        all_left = not survivors[last] and not last % ORDER  # by a jump at that panel's start
        return float(self.edges[last // ORDER] if all_left and last else ages[last])
