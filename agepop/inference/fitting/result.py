"""A fitted model, with what the data say of its parameters: its report, file and figure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from agepop import plot, storage
from agepop.batch.workers.tasks import caught_warnings
from agepop.errors import warn
from agepop.inference.fitting import intervals
from agepop.inference.fitting.diagnosis import serial_correlation
from agepop.inference.fitting.draws import draw_coordinates
from agepop.inference.fitting.intervals import Intervals, Optimum
from agepop.inference.fitting.problem import LeastSquares, measure
from agepop.inference.fitting.unknowns import Unknown
from agepop.model import Model
from agepop.model.checks import whole
from agepop.results.layout import Arrays, Attributes, Record, Records, Subgroup
from agepop.results.report import AnalysisResult, Columns, Panels, text_table
from agepop.results.run import labels
from agepop.simulation.methods import simulate
from agepop.storage import Array, Group
from agepop.types import Floats, Progress

_STRONG = 0.9
_MOST_PAIRS = 6
_CURVE_POINTS = 800


@dataclass(eq=False, repr=False)
class Fit(AnalysisResult):
    """`parameters` are the estimates, and `model` has them in place.

    Attributes:
        correlations: Between the estimates, as a matrix in the order of `parameters`.
        converged: Whether the search ended at a least sum of squares.
        notes: The warnings that the fit gave.
        starts: The points that were searched from; `agreeing` of them led to this fit.
    """

    KIND = "fit"
    FILE = (
        Record(
            "problem",
            LeastSquares,
            Arrays("t", t="t"),
            Arrays("series", series="series"),
            Arrays("t", "series", table="observed"),
            Attributes(noise_name="noise"),
            Subgroup(
                "search", Records("unknowns", Unknown, "unknown"), Attributes("rtol", "pauses")
            ),
        ),
        Arrays("t", "series", fitted_table="fitted", residual_table="residual"),
        Arrays("parameter", "other", correlations="correlation"),
        Attributes("rss", "sigma", "log_likelihood", "aic", "converged", notes="warnings"),
        Subgroup(
            "search",
            Arrays("unknown", z="z", z_errors="z_error"),
            Attributes("starts", "agreeing"),
        ),
        Record(
            "confidence",
            Intervals,
            Attributes("level", method="interval_method"),
            Subgroup(
                "search",
                Arrays("unknown", "end", ends="z_interval"),
                Attributes(notes="interval_warnings"),
            ),
        ),
    )

    model: Model = field(init=False)
    problem: LeastSquares
    z: Floats
    """The estimates in the coordinates of the search, where `z_errors` are their errors."""
    fitted_table: Floats
    z_errors: Floats
    correlations: Floats
    converged: bool
    notes: tuple[str, ...]
    starts: int
    agreeing: int
    confidence: Intervals

    def __post_init__(self) -> None:
        self.model = self.problem.model_at(self.z)

    @property
    def parameters(self) -> dict[str, float]:
        return {u.name: self.model.parameters[u.parameter] for u in self.problem.unknowns}

    @property
    def standard_errors(self) -> dict[str, float]:
        """From Fisher's information. Infinite where the data do not decide a parameter."""
        parts = zip(self.problem.unknowns, self.z.tolist(), self.z_errors.tolist(), strict=True)
        return {u.name: u.slope(z) * error if error < math.inf else error for u, z, error in parts}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Wald's at 95%, unless `with_intervals` has chosen others."""
        parts = zip(self.problem.unknowns, self.confidence.ends, strict=True)
        return {u.name: (u.value(low), u.value(high)) for u, (low, high) in parts}

    @property
    def t(self) -> Floats:
        """The times of `observed`, `fitted` and `residuals`, which are keyed by series."""
        return self.problem.t

    @property
    def observed(self) -> dict[str, Floats]:
        return self._by_series(self.problem.table)

    @property
    def fitted(self) -> dict[str, Floats]:
        return self._by_series(self.fitted_table)

    @property
    def residuals(self) -> dict[str, Floats]:
        """Of logarithms under log-normal noise, and of the deviance under Poisson noise."""
        return self._by_series(self.residual_table)

    @property
    def residual_table(self) -> Floats:
        return self.problem.noise.residuals(self.problem.table, self.fitted_table)

    @property
    def rss(self) -> float:
        """The sum of the squares of `residuals`."""
        return float(np.nansum(self.residual_table**2))

    @property
    def sigma(self) -> float:
        """The noise's standard deviation on the scale of `residuals`: 1 under Poisson noise."""
        estimated = self.problem.noise.has_variance
        return math.sqrt(self.rss / self.problem.degrees_of_freedom) if estimated else 1

    @property
    def log_likelihood(self) -> float:
        """Of the observations themselves, with every constant."""
        return self.problem.noise.log_likelihood(self.problem.observed, self.rss)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 ln L. The noise's variance counts among the k parameters."""
        return 2 * (self.z.size + self.problem.noise.has_variance - self.log_likelihood)

    def with_intervals(
        self,
        method: str = "profile",
        level: float = 0.95,
        *,
        samples: int = 500,
        seed: int = 0,
        workers: int | None = None,
        executor: Any = None,
        progress: Progress | None = None,
    ) -> Self:
        """Return this fit with other `intervals`, which do not depend on who works them out.

        Args:
            method: "profile", "bootstrap" (parametric, with `samples` and `seed`) or "wald".
            workers: The cores to use. This, `executor` and `progress` are those of `sweep`.
        """
        intervals.check_request(method, level, samples, workers)
        optimum = Optimum(self.problem, self.z, self.z_errors, self.correlations, self.sigma)
        share = partial(intervals.on_workers, workers=workers, executor=executor, progress=progress)
        if method == "profile":
            found = intervals.profile(optimum, level, share)
        elif method == "bootstrap":
            found = intervals.bootstrap(optimum, self.fitted_table, level, samples, seed, share)
        else:
            found = intervals.wald(self.problem, self.z, self.z_errors, level)
        for note in found.notes:
            warn(note)
        return replace(self, confidence=found)

    def draws(self, count: int, *, seed: int = 0) -> dict[str, Floats]:
        """Draw values of `parameters` from their uncertainty, within their bounds.

        Draw k depends only on k and `seed`. `forecast` and `ensemble` use the same draws.
        """
        whole("count", count)
        whole("seed", seed, least=0)
        optimum = Optimum(self.problem, self.z, self.z_errors, self.correlations, self.sigma)
        columns = zip(self.problem.unknowns, draw_coordinates(optimum, count, seed).T, strict=True)
        return {u.name: np.array([u.value(x) for x in z]) for u, z in columns}

    def save_model(self, path: storage.PathLike, *, force: bool = False) -> None:
        """Write the fitted model as a model file. Only `force` replaces a file."""
        text = self.model.to_toml(folder=storage.resolved(path).parent)
        storage.write_text(path, text, force=force)

    def summary(self) -> dict[str, Any]:
        figures = ("standard_errors", "intervals", "correlations", "rss", "sigma", "log_likelihood")
        return {
            "estimates": self.parameters,
            **{name: getattr(self, name) for name in (*figures, "aic", "converged")},
            "interval_method": self.confidence.method,
            "level": self.confidence.level,
            "noise": self.problem.noise.name,
            "observations": self.problem.observed.size,
            "warnings": [*self.notes, *self.confidence.notes],
        }

    def columns(self) -> Columns:
        parts = {"observed": self.observed, "fitted": self.fitted, "residual": self.residuals}
        return {"t": self.t} | {
            f"{name}.{part}": values[name]
            for name in self.observed
            for part, values in parts.items()
        }

    def _by_series(self, table: Floats) -> dict[str, Floats]:
        return dict(zip(self.problem.series, table.T, strict=True))

    def _extra_group(self) -> Group:
        """The estimates in the parameters' own units, for other programs."""
        names, values = zip(*self.parameters.items(), strict=True)
        low, high = zip(*self.intervals.values(), strict=True)
        errors = list(self.standard_errors.values())
        table = {"estimate": values, "standard_error": errors, "low": low, "high": high}
        arrays = {name: Array(("parameter",), np.array(column)) for name, column in table.items()}
        arrays |= {dim: Array((dim,), np.array(names)) for dim in ("parameter", "other")}
        return Group(arrays, attrs={"observations": self.problem.observed.size})

    def __str__(self) -> str:
        problem, noise, confidence = self.problem, self.problem.noise, self.confidence
        errors, ends = self.standard_errors, self.intervals
        header = [
            "",
            "estimate",
            "standard error",
            f"{100 * confidence.level:g}% {confidence.method}",
        ]
        rows = [
            [name, f"{value:.6g}", f"{errors[name]:.3g}", "{:.4g} to {:.4g}".format(*ends[name])]
            for name, value in self.parameters.items()
        ]
        sigma = f", sigma {self.sigma:.4g}" if noise.has_variance else ""
        lines = [
            f"Fitted to {problem.observed.size} observations of {', '.join(self.observed)} from "
            f"t = {self.t[0]:g} to {self.t[-1]:g}, with {noise.name} noise.",
            text_table(header, rows),
            f"{noise.misfit.capitalize()} {self.rss:.7g}{sigma}, AIC {self.aic:.2f}.",
            f"{self.agreeing} of {self.starts} starts led to this fit.",
        ]
        return "\n".join([*lines, *self._remarks(), *self.notes, *confidence.notes])

    def _remarks(self) -> Iterator[str]:
        names, r = list(self.parameters), self.correlations
        pairs = sorted(np.argwhere(np.triu(np.abs(r) > _STRONG, 1)), key=lambda ij: -abs(r[*ij]))
        if strong := [f"{names[i]} and {names[j]} ({r[i, j]:.3f})" for i, j in pairs[:_MOST_PAIRS]]:
            yield f"Most strongly correlated: {', '.join(strong)}."
        is_exact = self.sigma < 1e-6 * self.problem.unit
        if not is_exact and (serial := serial_correlation(self.t, self.residual_table)):
            yield (
                f"Successive residuals are correlated ({serial:.2f}): the model misses something, "
                "and the intervals are likely too narrow."
            )

    def _panels(self) -> Panels:
        """A row for each series: the fit, and its residuals."""
        model, noise = self.model, self.problem.noise
        times = np.linspace(model.run.start, self.t[-1], _CURVE_POINTS)
        with caught_warnings():
            curves = measure(simulate(model, times=times), self.problem.targets)
        clock = plot.Quantity(labels.time(model), times)
        rows: list[list[plot.Panel]] = []
        for k, name in enumerate(self.observed):
            colours = [plot.COLOURS[k % len(plot.COLOURS)]]
            log = noise.name == "lognormal" and bool((curves[:, k] > 0).all())
            curve = plot.Lines(
                clock, {labels.series(model, name): curves[:, k]}, log=log, colours=colours
            )
            zero = plot.Lines(clock, {noise.residual: 0 * times}, log=False, colours=colours)
            pairs = (curve, self.observed[name]), (zero, self.residuals[name])
            rows.append([plot.Observed(lines, self.t, values) for lines, values in pairs])
        return rows
