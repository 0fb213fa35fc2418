"""The figures of a run: which panels each has, and the arrays and words in each panel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from agepop import plot
from agepop.errors import ModelError
from agepop.expression import ZERO, node, postorder
from agepop.model.stocks import stocks
from agepop.results.profiles import round_edges
from agepop.results.report import Panels, in_pairs
from agepop.results.run import labels
from agepop.results.run.distribution import class_edges
from agepop.results.run.protocol import Run
from agepop.types import Floats, Integers

_UNSEEN = 2e-3  # the share of a population that may lie beyond a figure's greatest age
_SPIKE = 50  # times the height of a middling class
_MOST_MARKS = 60  # of events; more would run together
_MOST_CLASSES = 1000  # finer than a page can show, in age or in time
_MOST_SERIES_PANELS, _MOST_POPULATIONS, _MOST_TRAITS = 5, 3, 2  # in an overview


def overview(run: Run) -> Panels:
    """Show what suits the model: a pyramid for two sexes, otherwise series and densities."""
    shown = run.traits[:_MOST_TRAITS] if run.densities else ()
    traits: Panels = [[trait(run, x), distribution(run, x)] for x in shown]
    if run.densities and (pair := _sexes(run)):
        return [*_two_sexes(run, pair), *traits]
    in_time: list[plot.Panel] = [*series(run, main_series(run))[:_MOST_SERIES_PANELS]]
    moving = [name for name in stocks(run.model) if np.ptp(run[name]) > 0]
    if len(moving) >= 2:
        in_time.append(phase(run, *moving[:2]))
    rows = in_pairs(in_time)
    for population in list(run.densities)[:_MOST_POPULATIONS]:
        rows.append([surface(run, population), profiles(run, population)])
    if len(rows[0]) < len(rows[-1]):
        rows[0] *= 2
    return [*rows, *traits]


def series_page(run: Run, names: Sequence[str], log: bool | None, *, one_panel: bool) -> Panels:
    """Show series in one panel, or in as many as their sizes need."""
    if one_panel:
        return [[_lines(run, {name: run[name] for name in names or stocks(run.model) or run}, log)]]
    groups = series(run, names or main_series(run), log)
    return [[group] for group in groups] if len(groups) <= 3 else in_pairs(groups)


def main_series(run: Run) -> list[str]:
    """Return the series worth showing: stocks, then definitions, then flows.

    Those that stay 0 are left out, as are recruits that equal births.
    """

    def is_informative(name: str) -> bool:
        births = name.removesuffix(".recruits") + ".births"
        if births in run and np.allclose(run[name], run[births], rtol=1e-6, atol=0):
            return False
        return bool(run[name].any())

    ordered = sorted(dict.fromkeys([*stocks(run.model), *run]), key=labels.is_flow)
    return [name for name in ordered if is_informative(name)] or stocks(run.model) or ordered


def series(run: Run, names: Sequence[str], log: bool | None = None) -> list[plot.Lines]:
    """Sort series into panels, so that those on one axis are alike in unit and in size."""
    levels = {name: run[name] for name in names if not labels.is_flow(name)}
    flows = {name: run[name] for name in names if labels.is_flow(name)}
    return [_lines(run, group, log) for kind in (levels, flows) for group in plot.by_size(kind)]


def _lines(run: Run, curves: dict[str, Floats], log: bool | None = None) -> plot.Lines:
    """Put these series on one axis."""
    marks = [t for t in run._firings if run.t[0] <= t <= run.t[-1]]
    marks = marks if len(marks) <= _MOST_MARKS else []
    if all(map(labels.is_flow, curves)):
        unit = labels.per_time(run.model)
        return plot.Lines(times(run), curves, "number", unit, log, marks=marks)
    counted = all(name.endswith(".total") for name in curves)
    return plot.Lines(times(run), curves, "number" if counted else "", log=log, marks=marks)


def times(run: Run) -> plot.Quantity:
    return plot.Quantity(labels.time(run.model), run.t)


def surface(run: Run, population: str | None, log: bool | None = None) -> plot.Surface:
    population = run.population_named(population)
    outputs = run.densities[population].sampled(_MOST_CLASSES)
    density = run.densities[population].select(outputs)
    # A point cohort draws an unbroken line if it passes at most one class between outputs.
    reach, step = density.reach(_UNSEEN), np.diff(run.t[outputs]).max(initial=0.0)
    classes = 200 if density.points is None or not step else int(np.clip(reach / step / 2, 8, 80))
    edges = round_edges(reach, at_least=classes)
    return plot.Surface(
        plot.Quantity(labels.time(run.model), run.t[outputs]),
        plot.Quantity(labels.age(run.model), edges),
        plot.Quantity(labels.density(run.model, population), density.means(edges)),
        log,
    )


def profiles(
    run: Run, population: str | None, at: ArrayLike | None = None, log: bool | None = None
) -> plot.AgeProfiles:
    population = run.population_named(population)
    ages, moments = _ages_and_times(run, population, at)
    curves = {label: run.density(population, t, ages.values) for label, t in moments.items()}
    label, dots = labels.density(run.model, population), _dots(run, population, moments)
    if dots and not np.any(list(curves.values())):
        curves = {moment: np.full_like(curve, np.nan) for moment, curve in curves.items()}
        label = f"{population} in each point cohort"
    elif dots:
        label += "\nand in each point cohort (dots)"
    return plot.AgeProfiles(ages, curves, label, log, dots)


def _dots(run: Run, name: str, moments: dict[str, float]) -> dict[str, tuple[Floats, Floats]]:
    """The ages of a population's point cohorts at some times, and their numbers or a trait."""
    population = name.partition(".")[0]
    if run.densities[population].points is None:
        return {}
    cohorts = {label: run.point_cohorts(population, t) for label, t in moments.items()}
    column = "number" if name == population else name
    return {label: (own["age"], own[column]) for label, own in cohorts.items()}


def trait(run: Run, name: str | None, at: ArrayLike | None = None) -> plot.AgeProfiles:
    """A curve is left out at ages where there is no one to carry the trait."""
    population, name = run.trait_named(name)
    ages, moments = _ages_and_times(run, population, at)
    curves = {}
    for label, t in moments.items():
        alive = run.density(population, t, ages.values) > 0
        curves[label] = np.where(alive, run.trait(name, t, ages.values), np.nan)
    return plot.AgeProfiles(ages, curves, name, log=False, dots=_dots(run, name, moments))


def distribution(
    run: Run,
    name: str | None,
    at: ArrayLike | None = None,
    edges: Floats | None = None,
    log: bool | None = None,
) -> plot.AgeProfiles:
    population, name = run.trait_named(name)
    outputs = _outputs_shown(run, at)
    if edges is None:
        density = run.densities[population].select(outputs)
        edges = class_edges(density, run.carried[name].select(outputs), tail=_UNSEEN, at_least=30)
    heights = run.distribution(name, run.t[outputs], edges) / np.diff(edges)
    steps = zip(run.t[outputs], heights.repeat(2, axis=1), strict=True)
    return plot.AgeProfiles(
        plot.Quantity(name, edges.repeat(2)[1:-1]),
        {labels.moment(run.model, t): curve for t, curve in steps},
        f"{population} per unit of {name.partition('.')[2]}",
        _has_spike(heights) if log is None else log,
    )


def phase(run: Run, x: str | None = None, y: str | None = None) -> plot.Phase:
    unused = (name for name in [*stocks(run.model), *main_series(run)] if name not in (x, y))
    x = x or next(unused, None)
    others = list(unused)
    distinct = (name for name in others if not np.array_equal(run[name], run[x or name]))
    y = y or next(distinct, others[0] if others else None)
    if x is None or y is None:
        raise ModelError(f"A phase portrait needs two series, and this run has only {x or y!r}.")
    return plot.Phase(
        plot.Quantity(labels.series(run.model, x), run[x]),
        plot.Quantity(labels.series(run.model, y), run[y]),
        start=labels.moment(run.model, run.t[0]),
        end=labels.moment(run.model, run.t[-1]),
    )


def pyramid(
    run: Run, populations: Sequence[str] = (), t: float | None = None, width: float | None = None
) -> plot.Pyramid:
    chosen = populations or _sexes(run) or list(run.densities) or [run.population_named(None)]
    names = [run.population_named(name) for name in chosen]
    if len(names) > 2:
        raise ModelError(f"A pyramid has two sides. Name one or two of: {', '.join(names)}.")
    output = run.outputs_at(t).item()
    densities = [run.densities[name].select([0, output]) for name in names]
    edges = _bar_edges(max(density.reach(_UNSEEN / 2) for density in densities), width)
    open_ended = any(density.oldest > edges[-1] * (1 + 1e-9) for density in densities)
    if open_ended:
        edges = np.append(edges, edges[-1] + edges[1])
    sides = []
    for name, density in zip(names, densities, strict=True):
        first, counts = density.counts(np.append(edges[:-1], np.inf))
        sides.append(plot.Side(name, counts, first if output else None))
    return plot.Pyramid(
        plot.Quantity(labels.age(run.model), edges),
        left=sides[0] if len(sides) == 2 else None,
        right=sides[-1],
        label=labels.per_class(run.model, edges[1]),
        when=labels.moment(run.model, run.t[output]),
        earlier=labels.moment(run.model, run.t[0]),
        open_ended=open_ended,
    )


def _sexes(run: Run) -> tuple[str, str] | None:
    """Return the males and the females of a model in which one of two populations bears both."""
    populations = run.model.equations.populations
    barren = [name for name, rates in populations.items() if rates.fertility is ZERO]
    if len(populations) != 2 or len(barren) != 1:
        return None
    [mothers] = populations.keys() - barren
    births = node("births", value=mothers)
    if all(births in postorder([rates.recruitment]) for rates in populations.values()):
        return barren[0], mothers
    return None


def _two_sexes(run: Run, sexes: Sequence[str]) -> Panels:
    """Set the pyramid beside the population's size and its births and deaths."""
    males, females = sexes

    def both(series: str) -> Floats:
        return run[f"{males}.{series}"] + run[f"{females}.{series}"]

    sizes = {"both sexes": both("total"), **{sex: run[f"{sex}.total"] for sex in sexes}}
    flows = {flow: both(flow) for flow in ("births", "deaths", "catch")}
    if not flows["catch"].any():
        del flows["catch"]
    beside = [
        plot.Lines(times(run), sizes, "number", colours=(plot.BLACK, plot.SKY, plot.ORANGE)),
        plot.Lines(times(run), flows, "number", labels.per_time(run.model)),
        *series(run, list(run.model.variables))[:1],
    ]
    ages = pyramid(run, sexes)
    return [[ages, panel] for panel in beside]


def _bar_edges(reach: float, width: float | None) -> Floats:
    if width is None:
        return round_edges(reach, at_least=12)  # five years for people
    if not reach / _MOST_CLASSES <= width < np.inf:
        raise ModelError(
            f"width = {width:g} does not suit ages up to {reach:.3g}. "
            f"Try {_bar_edges(reach, None)[1]:g}."
        )
    return width * np.arange(np.ceil(reach / width * (1 - 1e-9)) + 1)


def _has_spike(heights: Floats) -> bool:
    """Whether so many share one value of a trait that a linear scale would hide the rest."""
    return bool(heights.max() > 0 and heights.max() > _SPIKE * np.median(heights[heights > 0]))


def _outputs_shown(run: Run, at: ArrayLike | None) -> Integers:
    """Return the outputs at these times, or by default those nearest to a few round ones."""
    if at is None:
        elapsed = run.t - run.t[0]
        marks = round_edges(elapsed[-1] or 1, at_least=3)
        return np.unique(np.abs(elapsed - marks[:, np.newaxis]).argmin(axis=1))
    outputs = np.unique(run.outputs_at(at))
    if not outputs.size:
        raise ModelError("times is empty. Give at least one output time, or leave it out.")
    return outputs


def _ages_and_times(
    run: Run, population: str, at: ArrayLike | None
) -> tuple[plot.Quantity, dict[str, float]]:
    """Return the ages at which to draw curves, and the time of each curve by its label."""
    outputs = _outputs_shown(run, at)
    ages = np.linspace(0, run.densities[population].select(outputs).reach(_UNSEEN), _MOST_CLASSES)
    moments = {labels.moment(run.model, t): t for t in run.t[outputs]}
    return plot.Quantity(labels.age(run.model), ages), moments
