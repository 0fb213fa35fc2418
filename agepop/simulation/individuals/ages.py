"""The bands of ages in which individuals are kept, and the shapes from which ages are drawn."""

import math
from collections.abc import Sequence

import numpy as np

from agepop.errors import ModelError
from agepop.expression import AGE, Expr, Uses, evaluate
from agepop.expression.enclosure import Enclosure
from agepop.expression.evaluate import Values
from agepop.numerics.adaptive import fit
from agepop.numerics.legendre import PiecewiseLegendre
from agepop.numerics.roots import NotConverged
from agepop.system.mesh.breakpoints import Breakpoints, distinct
from agepop.system.mesh.grading import Grading, is_curved, shapes
from agepop.system.mesh.tails import extent
from agepop.types import Floats, Warn

ORDER = 16
_NEGLIGIBLE, _TOLERANCE = 1e-13, 1e-7
_NOTICEABLE = 1e-5
"""A pole earns a warning if about so much of its integral is out of reach."""
_MOST_BANDS = 5000
_LOOSE, _MOST_HALVES = 10, 200
"""A band is halved if a bound is so many times too high, until there are so many more bands."""


def reach(key: str, formula: Expr, values: Values, limit: float) -> float:
    """The age beyond which a density is nothing, or the greatest age if there is one."""
    end = limit if limit < math.inf else extent(shapes([formula]), values, _NEGLIGIBLE)
    if end == math.inf:
        raise ModelError(f"{key}: it does not die away with age. Let it, or give a max_age.")
    return end


def _curved(formulas: Sequence[Expr]) -> list[Expr]:
    """A pulse reads its factors at one age only."""
    found = shapes(x for x in formulas if not x.uses & Uses.PULSE)
    return [shape for shape in found if is_curved(shape, AGE)]


def _edges(
    formulas: Sequence[Expr], values: Values, end: float, least: float, warn: Warn
) -> Floats:
    """0, the end, the breakpoints, and edges that close in on narrow features, down to `least`."""
    jumps = Breakpoints(formulas, AGE, values, 0.0, end)
    edges = np.concatenate([[0.0, end], jumps.places])
    if curved := _curved(formulas):
        grading = Grading(curved, jumps, _TOLERANCE, [end])
        graded = grading.edges(grading.levels * (grading.levels > 2))
        edges = np.append(edges, graded[(graded > 0) & (graded < end)])
        lethal = np.isin(grading.centres, [*filter(grading.is_end, grading.poles(curved))])
        for pole in grading.unresolved(grading.levels * ~lethal, _NOTICEABLE, least):
            warn(pole.message)
    return distinct(edges)


def _tightened(formulas: Sequence[Expr], values: Values, edges: Floats) -> Floats:
    """With more edges where interval arithmetic is far too generous, as for eᵃ / (1 + eᵃ)."""
    if not (curved := _curved(formulas)):
        return edges
    enclosure, most = Enclosure(curved, AGE), len(edges) + _MOST_HALVES
    while len(edges) < most:
        cells = np.array([edges[:-1], edges[1:]])
        middles = cells.mean(axis=0)
        held = enclosure.held(values, middles)
        bounds = np.abs(enclosure.over(cells, held)).max(axis=1)
        found = np.abs(enclosure.at(np.linspace(edges[:-1], edges[1:], 5), held)).max(axis=1)
        typical = np.median(found, axis=1, keepdims=True)
        is_loose = (bounds / _LOOSE > np.maximum(found, typical)).any(axis=0)
        if len(finer := distinct(np.append(edges, middles[is_loose]))) == len(edges):
            break
        edges = finer
    return edges


def bands(
    key: str, formulas: Sequence[Expr], values: Values, end: float, least: float, warn: Warn
) -> Floats:
    """Edges at every step and pulse. None is kept within `least` of the next."""
    edges = _edges(formulas, values, end, least, warn)
    if len(edges) > _MOST_BANDS:
        raise ModelError(f"{key}: its rates jump at too many ages. Give a max_age.")
    edges = _tightened(formulas, values, edges)
    inner = edges[1:-1][(np.diff(edges)[1:] > least) & (edges[1:-1] > least)]
    return np.concatenate([[0.0], inner, [end]])


def panels(key: str, shape: Expr, values: Values, limit: float, warn: Warn) -> Floats:
    """The rows of `Work.panels` for a shape."""
    end = reach(key, shape, values, limit) or 1.0

    def density(ages: Floats) -> Floats:
        found = evaluate(shape, {**values, AGE: ages}) + 0 * ages
        if (wrong := ~np.isfinite(found) | (found < -1e-9 * np.abs(found).max())).any():
            raise ModelError(
                f"{key}: it is negative or no number at age {ages[wrong][0]:.6g}. Keep it to the "
                "ages where it holds, as with where(a < 5, ..., 0)."
            )
        return np.asarray(found)

    def allowed(samples: Floats, widths: Floats) -> Floats:
        return np.asarray(1e-11 * (np.median(np.abs(samples), axis=1) @ widths) / widths)

    try:
        curve: PiecewiseLegendre = fit(
            density, _edges([shape], values, end, 0.0, warn), allowed, order=ORDER
        )
    except NotConverged:
        raise ModelError(f"{key}: it varies too fast with age to be followed. Smooth it.") from None
    masses = curve.integrals().clip(0).cumsum()
    series = curve.coefficients
    series[np.abs(series) < _NEGLIGIBLE * np.abs(series[:, :1])] = 0
    return np.column_stack([curve.edges[:-1], curve.edges[1:], masses, series])
