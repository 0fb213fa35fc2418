"""Allocate the kernels' arrays for one run, and enlarge them when the kernels ask."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from agepop.expression import Expr
from agepop.expression.jumps import distinct
from agepop.simulation.characteristics.blueprint import Blueprint
from agepop.simulation.lowering.ages import Ages
from agepop.simulation.lowering.system import START, limit_of
from agepop_solvers.characteristics import work
from agepop_solvers.characteristics.iteration import ITERATES
from agepop_solvers.characteristics.paths import COLUMNS, ROWS
from agepop_solvers.characteristics.work import Work
from agepop_solvers.lanes import WIDTH, rows
from agepop_solvers.machine import LAYOUT

Floats = NDArray[np.float64]

_EFFORT = 200_000  # a few hundredths of a second, so that Ctrl-C is heard


def allocate(
    blueprint: Blueprint, values: Mapping[Expr, float], times: Floats, tolerance: float
) -> Work:
    start, until = values[START], float(times[-1])
    duration = until - start
    axes = [survey(values, duration, tolerance) for survey in blueprint.age_surveys]
    values = {**values, **{leaf: age for axis in axes[::-1] for leaf, age in axis.limits.items()}}

    w = Work()
    for name, records in blueprint.records.items():
        setattr(w, name, records.copy())
    w.plan["start"], w.plan["duration"], w.plan["tolerance"] = start, duration, tolerance
    w.plan["effort"] = _EFFORT
    w.components["limit"] = [values[limit_of(c.population)] for c in blueprint.components]
    w.now, w.layout = np.zeros((), work.NOW), np.zeros((), LAYOUT)
    w.now["proposed"], w.now["cap"] = duration / 16, np.inf
    stops = blueprint.time_survey(values, start, until, tolerance) - start
    w.stops = np.append(stops, duration) if duration > 0 else np.empty(0)

    capacity = _lay_panels(w, axes)
    w.plan["oldest"] = oldest = w.edges[np.isfinite(w.edges)].max(initial=0.0)
    w.plan["grain"] = max(
        0.003 * tolerance * min(duration, oldest), 3e-13 * (abs(start) + duration)
    )
    blueprint.program.install(w, values, WIDTH * capacity)
    _allocate_elements(w, capacity)
    _allocate_scalars(w)
    w.shapes = rows(2, ROWS, COLUMNS)
    w.times = times - start
    w.values, w.integrals = np.zeros((2, len(w.series), len(times)))
    w.events = np.zeros(
        64 + 2 * (len(w.variables) + len(w.components) + len(w.watches)), work.EVENT
    )
    allocate_pieces(w, min(len(times), 256) * capacity * len(w.components) // 2)
    return w


def _lay_panels(w: Work, axes: list[Ages]) -> int:
    edges = [_merge(axis.jumps, axis.graded) for axis in axes]
    cuts = [
        _merge(np.append(e[e < axis.founders[-1]], axis.founders[-1]), axis.founders)
        for e, axis in zip(edges, axes, strict=True)
    ]
    capacity = _odd(
        max((2 * (len(e) + len(c)) + 32 for e, c in zip(edges, cuts, strict=True)), default=1)
    )
    w.edges, w.panels = np.zeros((len(axes), capacity)), np.zeros((len(axes), capacity), work.PANEL)
    w.held = rows(len(w.components), capacity)
    for g, (edge, cut) in enumerate(zip(edges, cuts, strict=True)):
        w.edges[g, : len(edge)] = edge
        w.panels["lo"][g, : len(cut) - 1], w.panels["hi"][g, : len(cut) - 1] = cut[:-1], cut[1:]
    w.groups["edges"], w.groups["panels"] = [len(e) for e in edges], [len(c) - 1 for c in cuts]
    w.groups["keep"] = [axis.keep for axis in axes]
    w.groups["graded"] = [len(axis.graded) > 0 for axis in axes]
    return capacity


def _merge(exact: Floats, others: Floats) -> Floats:
    """Add to some rising ages the others that lie well between them."""
    if not len(others):
        return exact
    others = distinct(others)
    above = np.searchsorted(exact, others).clip(1, len(exact) - 1)
    room = np.minimum(others - exact[above - 1], exact[above] - others)
    return np.sort(np.concatenate([exact, others[room > 1e-12 * others]]))


def _odd(capacity: int) -> int:
    """Fields an odd number of elements apart do not crowd into the same cache sets."""
    return capacity | 1


def _allocate_elements(w: Work, capacity: int) -> None:
    w.elements = np.zeros((len(w.groups), capacity), work.ELEMENT)
    w.before, w.after = rows(2, len(w.components), capacity)
    w.parts = rows(len(w.terms), capacity, 2)


def _allocate_scalars(w: Work) -> None:
    implicit, unknowns, moments = (int(w.plan[key]) for key in ("implicit", "unknowns", "moments"))
    w.sums, w.past, w.rates = rows(3, moments)
    w.sizes, w.memories, w.highest = np.zeros((3, moments))
    w.iterates, w.jacobian = rows(ITERATES, unknowns), rows(implicit, implicit)
    w.newton = np.zeros((WIDTH * implicit, WIDTH * implicit))
    w.small, w.small_pivots = rows(WIDTH + 1), np.zeros(WIDTH, np.int64)
    w.pivots, w.scratch = np.zeros(WIDTH * implicit, np.int64), rows(ROWS)


def allocate_pieces(w: Work, count: int) -> None:
    w.pieces, w.coefficients = np.empty(count, work.PIECE), np.empty((count, WIDTH))
    w.now["pieces"] = 0


def enlarge_shapes(w: Work) -> None:
    shapes = rows(2 * int(w.now["needed"]), ROWS, COLUMNS)
    shapes[:2] = w.shapes[:2]
    w.shapes = shapes


def enlarge_panels(w: Work, blueprint: Blueprint) -> None:
    capacity, old = _odd(3 * int(w.now["needed"]) // 2), w.panels.shape[1]
    edges = np.zeros((len(w.groups), capacity))
    panels, held = np.zeros(edges.shape, work.PANEL), rows(len(w.components), capacity)
    edges[:, :old], panels[:, :old], held[:, :old] = w.edges, w.panels, w.held
    w.edges, w.panels, w.held = edges, panels, held
    blueprint.program.resize(w, WIDTH * capacity, w.memory)
    _allocate_elements(w, capacity)
