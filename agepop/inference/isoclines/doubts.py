"""What the counts cannot tell, in words for a warning."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from agepop.inference.isoclines.curves import log_groups
from agepop.inference.isoclines.turning import Points

if TYPE_CHECKING:
    from agepop.inference.isoclines.result import Isoclines

_FEW = 8  # turning points: four cycles
_TIGHT = 0.1  # the spread within the maxima and minima, as a share of the gap between them
_NOISY = 0.01  # the variance at which the parabola comes out flat in the reference simulation
_CHANCE = 1e-3  # of taking a steady cycle for a transient


def doubts(found: Isoclines) -> Iterator[str]:
    yield from _of_the_points(found)
    yield from _of_the_noise(found)
    yield from _of_the_prey_isocline(found)
    yield from _of_the_predator_isocline(found)


def _of_the_points(found: Isoclines) -> Iterator[str]:
    counts, settings = found.counts, found.settings
    if gaps := int(np.isnan(counts.x + counts.y).sum()):
        yield (
            f"A count is missing at {gaps} of {len(counts.t)} times. A turning point there is "
            "lost, or a neighbour is taken for it."
        )
    early, late = settings.stretches(counts)
    if (fewest := min(len(points.t) for points in (*early, *late))) < _FEW:
        yield (
            f"Too few turning points: a species has only {fewest} to estimate from, and {_FEW} "
            "would be the least to trust. Give a longer series, or check the window."
        )


def _of_the_noise(found: Isoclines) -> Iterator[str]:
    settings = found.settings
    if math.isnan(found.variance):
        yield (
            "The noise's variance needs two maxima and two minima of each species on the cycle, "
            "and without it only Lotka-Volterra is estimated. Give the variance, or more counts."
        )
    elif settings.known_variance is None and _drifts(*settings.stretches(found.counts)[1]):
        later = "the" if settings.settled is None else "a later"
        yield (
            "The swings grow or shrink with time, which inflates the noise's variance and upsets "
            f"the tests. Give {later} time from which the orbit is settled on its cycle."
        )
    elif found.variance > _NOISY:
        yield (
            f"The noise's variance is {found.variance:.3g}. Above {_NOISY} noise flattens the "
            "fitted isoclines much, and biases their parameters. Prefer fitting a whole model."
        )


def _of_the_prey_isocline(found: Isoclines) -> Iterator[str]:
    points = found.settings.stretches(found.counts)[0][0]
    highs, lows = points.split(np.log(points.x))
    p = found.tests["curvature"].p
    if p < _CHANCE:  # the spread within the clusters, however slight, traces the curve
        return
    if min(len(highs), len(lows)) > 1 and (
        max(highs.std(ddof=1), lows.std(ddof=1)) < _TIGHT * (highs.mean() - lows.mean())
    ):
        yield (
            "The prey's turning points form two tight clusters, as on a cycle, and two points "
            "cannot identify a curved isocline. It takes a transient that stands out of the noise."
        )
    elif p >= found.settings.level:
        yield (
            f"The counts do not tell the prey's isocline from a straight line (p = {p:.2g}), so "
            "omega, K and what follows from them are not identified."
        )


def _of_the_predator_isocline(found: Isoclines) -> Iterator[str]:
    low, high = found.line.low, found.line.high
    if low <= 0 and high >= 1:
        yield (
            f"The interval for the slope L1, {low:.3g} to {high:.3g}, holds both 0 and 1: the "
            "counts do not tell an upright predator isocline from a ratio-dependent one."
        )


def _drifts(prey: Points, predator: Points) -> bool:
    """Whether the turning points move outwards or inwards as time goes on."""
    groups = zip(
        [*prey.split(prey.t), *predator.split(predator.t)],
        log_groups(prey, predator),
        (1, -1, 1, -1),
        strict=True,
    )
    centred = [(t - t.mean(), sign * (v - v.mean())) for t, v, sign in groups if len(t) > 1]
    times, swings = np.concatenate(centred, axis=1)
    return bool(swings.std() > 1e-3 and stats.pearsonr(times, swings).pvalue < _CHANCE)
