"""What a simulation gives: series, densities and how the run went."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from agepop import storage
from agepop.errors import ModelError
from agepop.expression import suggest
from agepop.simulation import result_figures as figures
from agepop.simulation import result_notebook as notebook
from agepop.simulation import result_panels as panels
from agepop.simulation import result_traits as by_trait
from agepop.simulation.profiles import Floats, Integers, Profiles
from agepop.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from agepop.model import Model
    from agepop.model.starts import State


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened to the variable or population `name` at time `t`.

    A "floor" is a variable reaching its floor. A "shortfall" is the first time that a
    population's quota, or its negative inflow, found less than it asked for.
    """

    kind: Literal["floor", "shortfall"]
    name: str
    t: float

    def __str__(self) -> str:
        what = "reached its floor" if self.kind == "floor" else "first fell short of what is taken"
        return f"{self.name} {what} at t = {self.t:.6g}"


class Result:
    """A run of a model. `run[name]` is a series along `run.t`; iterating gives the names.

    Attributes:
        model: The model as it was run, with the parameters used.
        t: The output times.
        method: The solver's name.
        rtol: The tolerance asked for, or None where the method takes none.
        error: An estimate of the worst series' error, relative to that series' largest value.
            None unless `estimate_error` was set.
        status: "complete", or "failed: " and the reason, in which case `t` stops early.
        events: Floors reached and quotas that fell short.
        stats: The solver's counts, such as steps taken.
        densities: Each population's density as polynomial pieces; `density` evaluates them.
        carried: What cohorts carry besides, in the same form: traits as "X.L", "X.cohort", and
            under names that start with "#" the solver's record of the past.
    """

    def __init__(
        self,
        *,
        model: Model,
        t: Floats,
        series: dict[str, Floats],
        accumulated: dict[str, Floats],
        densities: dict[str, Profiles],
        carried: dict[str, Profiles] | None = None,
        method: str,
        rtol: float | None,
        error: float | None = None,
        status: str = "complete",
        events: tuple[Event, ...] = (),
        stats: dict[str, int] | None = None,
    ) -> None:
        self.model = model
        self.t = t
        self.densities = densities
        self.carried = carried or {}
        self.method = method
        self.rtol = rtol
        self.error = error
        self.status = status
        self.events = events
        self.stats = stats or {}
        self._series = series
        self._accumulated = accumulated

    @property
    def names(self) -> tuple[str, ...]:
        """The series: variables, each population's five totals, and definitions free of age."""
        return tuple(self._series)

    @property
    def traits(self) -> tuple[str, ...]:
        """The traits, each as "population.trait"."""
        populations = self.model.populations
        return tuple(f"{x}.{trait}" for x in populations for trait in populations[x].traits)

    @property
    def complete(self) -> bool:
        """Whether the run reached its last output time."""
        return self.status == "complete"

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __contains__(self, name: object) -> bool:
        return name in self._series

    def __getitem__(self, name: str) -> Floats:
        return self._series[self._series_named(name)]

    def __repr__(self) -> str:
        span = f"from t = {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else "of nothing"
        title = f" of {self.model.name!r}" if self.model.name else ""
        facts = [f"{len(self._series)} series at {len(self.t)} times {span}", self.method]
        if self.error is not None:
            facts.append(f"error about {self.error:.1e}")
        return f"<Result{title}: {', '.join(facts)}, {self.status}>"

    def _repr_html_(self) -> str:
        return notebook.to_html(self)

    def accumulated(self, name: str) -> Floats:
        """Return a series' integral over each output interval: one value fewer than `t` has.

        With yearly outputs, `accumulated("fish.catch")` is each year's catch.
        """
        return self._accumulated[self._series_named(name)]

    def density(
        self,
        population: str | None = None,
        t: ArrayLike | None = None,
        ages: ArrayLike | None = None,
    ) -> Floats:
        """Return the number per unit of age, in the shape of `t` followed by that of `ages`.

        `t` is an output time or several, by default the last. `ages` may be any, by default
        `self.ages(population)`. At a jump the density has the value that starts there.
        The population's name may be left out where there is only one.
        """
        profiles = self.densities[self.population_named(population)]
        outputs = self.outputs_at(t)
        ages = self.ages(population) if ages is None else _numbers(ages, "ages")
        chosen = profiles.select(outputs.ravel())
        values = np.array([chosen.at(k, ages.ravel()) for k in range(len(chosen))])
        values = self._without_noise(values.reshape(len(chosen), ages.size), chosen)
        return values.reshape(outputs.shape + ages.shape)[()]

    def age_edges(self, population: str | None = None) -> Floats:
        """Return the edges of the age classes that the HDF5 file has for a population."""
        return self.densities[self.population_named(population)].age_edges()

    def ages(self, population: str | None = None) -> Floats:
        """Return the midpoints of the classes of `age_edges`."""
        edges = self.age_edges(population)
        return (edges[:-1] + edges[1:]) / 2

    def class_means(self, population: str | None = None, edges: ArrayLike | None = None) -> Floats:
        """Return the mean density in each age class, as an array over `t` and the classes.

        Times the classes' widths these are head counts. `edges` default to `age_edges`.
        """
        profiles = self.densities[self.population_named(population)]
        edges = profiles.age_edges() if edges is None else _numbers(edges, "edges")
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ModelError("edges must be two or more rising ages, such as [0, 15, 65, 120].")
        return self._without_noise(profiles.means(edges), profiles)

    def trait(
        self, name: str | None = None, t: ArrayLike | None = None, ages: ArrayLike | None = None
    ) -> Floats:
        """Return a trait such as "fish.length" by time and age, as `density` does a density.

        It is NaN at ages where the run follows no cohort. The name may be left out where there
        is only one trait.
        """
        population, name = self.trait_named(name)
        outputs = self.outputs_at(t)
        ages = self.ages(population) if ages is None else _numbers(ages, "ages")
        values = [self.carried[name].at(int(k), ages, outside=np.nan) for k in outputs.ravel()]
        return np.reshape(values, outputs.shape + ages.shape)[()]

    def trait_edges(self, name: str | None = None) -> Floats:
        """Return the edges of round classes that span a trait's values over the run."""
        population, name = self.trait_named(name)
        self._require_outputs()
        density, trait = self.densities[population], self.carried[name]
        return by_trait.class_edges(density, trait, tail=1e-5, at_least=40)

    def distribution(
        self, name: str | None = None, t: ArrayLike | None = None, edges: ArrayLike | None = None
    ) -> Floats:
        """Return the number in each class of a trait, in the shape of `t` followed by the classes.

        As in a histogram, a class holds its lower edge and the last its upper edge too. Those
        beyond the `edges`, which may be infinite, are left out. By default the classes are those
        of `trait_edges` with both ends open, so that the numbers sum to the total.
        """
        population, name = self.trait_named(name)
        outputs = self.outputs_at(t)
        edges = by_trait.open_ended(self.trait_edges(name)) if edges is None else _rising(edges)
        density = self.densities[population].select(outputs.ravel())
        trait = self.carried[name].select(outputs.ravel())
        numbers = self._without_noise(by_trait.numbers_by_class(density, trait, edges), density)
        return numbers.reshape(*outputs.shape, len(edges) - 1)

    def state_at(self, t: float | None = None) -> State:
        """Return all that is needed to go on from an output time, by default the last."""
        from agepop.simulation.states import state_at  # which imports this class

        return state_at(self, t)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write an HDF5 file, which `agepop.read` gives back whole and xarray opens.

        An earlier result at `path` is replaced; any other file only with `force`.
        """
        from agepop.simulation.result_file import to_document  # which imports this class

        storage.write(path, to_document(self), force=force)

    def to_csv(self, path: PathLike) -> None:
        """Write `t` and every series as columns."""
        storage.write_csv(path, {"t": self.t, **self._series})

    def to_dataframe(self) -> Any:
        """Return the series as the columns of a pandas `DataFrame`, indexed by `t`."""
        return notebook.to_dataframe(self)

    def to_xarray(self) -> Any:
        """Return the series, densities and traits as an xarray `Dataset`, as the file has them."""
        return notebook.to_xarray(self)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw an overview of the run; or, on `ax`, the populations' totals and the variables.

        Like the other plots this returns a figure that pyplot does not hold: use its `savefig`
        or `show`, or leave it as a notebook cell's value.
        """
        self._require_outputs()
        return figures.overview(self, ax)

    def plot_series(self, *names: str, log: bool | None = None, ax: Axes | None = None) -> Figure:
        """Draw series against time, by default all but those that stay 0.

        Series that differ in unit or greatly in size get separate panels, unless `ax` is given.
        Here and below, `log=None` takes a logarithmic scale where a linear one would hide much.
        """
        self._require_outputs()
        return figures.series(self, names, ax=ax, log=log)

    def plot_surface(
        self, population: str | None = None, *, log: bool | None = None, ax: Axes | None = None
    ) -> Figure:
        """Draw a population's density in colour, over time and age."""
        self._require_outputs()
        return figures.page(self, [[panels.surface(self, population, log)]], ax)

    def plot_profiles(
        self,
        population: str | None = None,
        *,
        times: ArrayLike | None = None,
        log: bool | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a population's density against age at output `times`, by default a few."""
        self._require_outputs()
        return figures.page(self, [[panels.profiles(self, population, times, log)]], ax)

    def plot_trait(
        self, name: str | None = None, *, times: ArrayLike | None = None, ax: Axes | None = None
    ) -> Figure:
        """Draw a trait against age at output `times`, by default a few."""
        self._require_outputs()
        return figures.page(self, [[panels.trait(self, name, times)]], ax)

    def plot_distribution(
        self,
        name: str | None = None,
        *,
        times: ArrayLike | None = None,
        edges: ArrayLike | None = None,
        log: bool | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the number per unit of a trait, such as size, at output `times`."""
        self._require_outputs()
        edges = None if edges is None else _rising(_numbers(edges, "edges"))
        return figures.page(self, [[panels.distribution(self, name, times, edges, log)]], ax)

    def plot_phase(
        self, x: str | None = None, y: str | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Draw one series against another, by default the first two totals or variables."""
        self._require_outputs()
        return figures.page(self, [[panels.phase(self, x, y)]], ax)

    def plot_pyramid(
        self,
        *populations: str,
        t: float | None = None,
        width: float | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw one population, or two back to back, in age classes of `width`.

        Bars are the numbers at `t`, by default the end, and an outline those at the start.
        """
        return figures.page(self, [[panels.pyramid(self, populations, t, width)]], ax)

    def population_named(self, name: str | None) -> str:
        """Return `name` if it is a population, or for None the only population."""
        if not self.densities:
            raise ModelError("This model has no populations, so it has no densities by age.")
        if name is None and len(self.densities) == 1:
            return next(iter(self.densities))
        if name is None:
            raise ModelError(f"Name one of the populations: {', '.join(self.densities)}.")
        if name not in self.densities:
            raise _unknown("population", name, self.densities)
        return name

    def trait_named(self, name: str | None) -> tuple[str, str]:
        """Return a trait's population and its full name; for None, those of the only trait."""
        if not self.traits:
            raise ModelError("This model has no traits. Add one as [populations.X.traits.L].")
        if name is None and len(self.traits) > 1:
            raise ModelError(f"Name one of the traits: {', '.join(self.traits)}.")
        name = self.traits[0] if name is None else name
        if name not in self.traits:
            raise _unknown("trait", name, self.traits)
        return name.partition(".")[0], name

    def outputs_at(self, t: ArrayLike | None) -> Integers:
        """Return the index in `self.t` of each time, up to rounding; for None, the last."""
        self._require_outputs()
        if t is None:
            return np.array(len(self.t) - 1)
        times = _numbers(t, "t")
        outputs = np.asarray(np.searchsorted((self.t[:-1] + self.t[1:]) / 2, times))
        rounding = 1e-9 * (self.t[-1] - self.t[0]) + 8 * np.spacing(np.abs(self.t).max())
        missed = times[np.abs(self.t[outputs] - times) > rounding]
        if missed.size:
            raise _not_an_output(float(missed[0]), self.t)
        return outputs

    def _require_outputs(self) -> None:
        if not len(self.t):
            raise ModelError(f"This run reached no output time ({self.status}).")

    def _series_named(self, name: str) -> str:
        if name in self._series:
            return name
        if name in self.traits:
            raise ModelError(
                f"{name!r} is a trait, not a series. Use trait({name!r}) or "
                f"distribution({name!r}); to plot it, --kind trait or --kind distribution."
            )
        population = str(name).removesuffix(".density")
        if population in self.densities:
            raise ModelError(
                f"{name!r} is not a series. Its size is {population + '.total'!r}, "
                f"and density({population!r}, t=..., ages=...) gives it by age."
            )
        raise _unknown("series", name, self._series)

    def _without_noise(self, values: Floats, profiles: Profiles) -> Floats:
        """Set to 0 what is negative only by the solver's error. Rows are outputs."""
        noise = min(100 * (self.rtol or 1e-8), 1e-2) * profiles.peaks()[:, np.newaxis]
        return np.where((values <= 0) & (values >= -noise), 0.0, values)


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{what} must be a finite number or several, not {values!r}.")
    return numbers


def _rising(edges: ArrayLike) -> Floats:
    try:
        values = np.asarray(edges, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) < 2 or not (values[1:] > values[:-1]).all():
        raise ModelError("edges must be two or more rising values, such as [0, 10, 30, inf].")
    return values


def _unknown(kind: str, name: object, known: Collection[str]) -> ModelError:
    return ModelError(f"This run has no {kind} named {name!r}. {suggest(str(name), known)}")


def _not_an_output(time: float, outputs: Floats) -> ModelError:
    nearest = np.sort(outputs[np.argsort(np.abs(outputs - time))[:2]])
    return ModelError(
        f"t = {time:.12g} is not an output time; the nearest: "
        f"{' and '.join(f'{t:.12g}' for t in nearest)}. "
        "Ask for it with simulate(..., times=[...]) or every=."
    )
