"""What the drivers of both kernels do alike: compiling, reporting and explaining a failure."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from agepop.errors import ModelError
from agepop.expression import Expr, evaluate
from agepop.importing import IMPORT_LOCK
from agepop.model.equations import Equations
from agepop.model.starts import past_name
from agepop.results.profiles import Profiles
from agepop.results.run.result import Event, Result
from agepop.simulation.program import Assembler, Program
from agepop.simulation.request import Request
from agepop.system.mesh.ages import RunMesh
from agepop.system.mesh.times import TimeMesher
from agepop.system.system import PopulationGroup, Switch, System
from agepop.types import Floats
from agepop_solvers.machine import Machine, Section

Row = dict[str, Any]
T = TypeVar("T")
AnyWork = TypeVar("AnyWork", bound=Machine)

_compiled: set[object] = set()
Suspect = tuple[str, Floats, Floats | None]
"""A quantity's name, its values, and their ages if it has any."""

OVERFLOW = "{name} overflows at t = {t:.8g}. End the run sooner, or limit growth."
TOO_DETAILED = (
    "{name} has too much detail in age to resolve at t = {t:.8g}. Loosen rtol, or check the "
    "initial density and the rates for very fast oscillations."
)
CHATTERING = (
    "{name} switches back and forth without end at t = {t:.8g}: each side of the step pushes "
    "the state to the other. Use a steep logistic curve in place of the step."
)
NO_START = (
    "no value of {name} could be found at the start, t = {t:.8g}. If it depends on itself, "
    "check that this equation has a solution; if not, that the initial density is bounded."
)
TOO_FAST = (
    "{name} changes too fast to follow at t = {t:.8g}, as it does when a solution blows up. "
    "End the run sooner, or check the terms that should limit it."
)


class CompiledProblem:
    """A system as a program for the register machine, and as the records that a kernel reads.

    It is made once for a model's equations, and holds no parameter's value and no state.
    """

    program: Program
    records: dict[str, NDArray[Any]]
    """The arrays of the kernel's `Work` that describe the model, as they are before any run."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.components = [c for group in system.groups for c in group.components]
        pasts = {delay.value.value: past_name(delay.label) for delay in system.delays}
        self.names = [pasts.get(c.name, c.name) for c in self.components]
        """Those of the components, as states and results have them."""
        self.sign_checks = [check for group in system.groups for check in group.sign_checks]
        self.time_mesher = TimeMesher(system)
        self._assembler = Assembler()

    def load(self, w: AnyWork) -> AnyWork:
        """Give a new workspace the program and a copy of the records."""
        for name, table in self.records.items():
            setattr(w, name, table.copy())
        self.program.install(w, 0)
        return w

    def starts(self, given: Mapping[str, T]) -> dict[int, T]:
        """What a state gives each component, by its number.

        A `cohort` that the state lacks starts from the density, as it does from `initial`.
        """
        found = {}
        for c, (name, component) in enumerate(zip(self.names, self.components, strict=True)):
            if name not in given and component.kind == "cohort":
                name = f"{component.population}.density"
            if name in given:
                found[c] = given[name]
        return found

    def groups_from(self, initials: Mapping[int, Expr]) -> list[PopulationGroup]:
        """The groups with other initial values for some components, to find a mesh for."""
        started = {
            old: replace(old, initial=initials.get(c, old.initial))
            for c, old in enumerate(self.components)
        }
        return [
            replace(group, components=tuple(started.get(c, c) for c in group.components))
            for group in self.system.groups
        ]

    def result(
        self,
        request: Request,
        series: dict[str, Floats],
        integrals: Floats,
        profiles: Callable[[], dict[str, Profiles]],
        events: Iterable[Event],
        **facts: Any,
    ) -> Result:
        """`integrals` is by series and output, each over the interval that ends at that output."""
        model = request.model
        return Result(
            model=model,
            t=request.times[: integrals.shape[1]],
            series=above_floors(series, model.equations, request.values),
            accumulated=dict(zip(self.system.series, integrals[:, 1:], strict=False)),
            profiles=profiles if request.densities else None,
            events=tuple(sorted(events, key=lambda event: event.t)),
            **facts,
        )

    def _switch(self, switch: Switch) -> Row:
        return {
            "event_function": self._assembler.scalar(switch.event_function, Section.SERIES),
            "mode": self._assembler.input(switch.mode),
            "whole": switch.whole,
            "strict": switch.strict,
        }


def above_floors(
    series: dict[str, Floats], equations: Equations, values: Mapping[Expr, ArrayLike]
) -> dict[str, Floats]:
    """These series, with each variable among them raised to any floor that it has."""
    for name, variable in equations.variables.items():
        if variable.floor is not None and name in series:
            series[name] = np.maximum(series[name], evaluate(variable.floor, values))
    return series


def with_limits(values: Mapping[Expr, float], meshes: Sequence[RunMesh]) -> dict[Expr, float]:
    """Add the age at which each population leaves. The first group that has it decides."""
    return {**values, **{leaf: age for mesh in meshes[::-1] for leaf, age in mesh.limits.items()}}


def records(dtype: np.dtype[np.void], named: Sequence[Row]) -> NDArray[np.void]:
    """Rows of named values as an array of records. A field that a row leaves out is 0."""
    table = np.zeros(len(named), dtype)
    for k, row in enumerate(named):
        for key, value in row.items():
            table[key][k] = value
    return table


def call_kernel(kernel: Callable[[Any], int], work: Any) -> int:
    """The first call compiles, deaf to Ctrl-C, so it is left to another thread."""
    if kernel in _compiled:
        return kernel(work)
    if numba.config.DISABLE_JIT:
        raise ModelError(
            "NUMBA_DISABLE_JIT is set, but agepop's solvers run only when compiled. Unset it."
        )
    outcome: Future[int] = Future()

    def call() -> None:
        try:
            outcome.set_result(kernel(work))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=call, name="agepop-compile", daemon=True)
    with IMPORT_LOCK:  # Numba imports much as it starts
        thread.start()
        while thread.is_alive():
            thread.join(0.1)  # on Windows, a wait without end is deaf too
    status = outcome.result()
    _compiled.add(kernel)
    return status


def first_undefined(suspects: Iterable[Suspect], t: float) -> str | None:
    """The reason, if any suspect is not finite. Causes must come before their effects."""
    for name, values, ages in suspects:
        if len(wrong := np.flatnonzero(~np.isfinite(values))):
            fault = "not a number" if np.isnan(values.flat[wrong[0]]) else "infinite"
            age = "" if ages is None else f" at age {ages.flat[wrong[0]]:.6g},"
            return (
                f"{name} is {fault}{age} at t = {t:.8g}. Look for a division by 0, an overflow, or "
                "the root or logarithm of a negative number; where(test, x, y) can guard one."
            )
    return None
