"""The times at which a step must end: jumps, and the approaches to narrow features."""

import functools

import numpy as np

from agepop.expression import TIME, Expr, Uses, postorder
from agepop.expression.evaluate import Values
from agepop.model.noise import is_path
from agepop.system.mesh.breakpoints import Breakpoints, depends_only_on, distinct
from agepop.system.mesh.grading import Grading, Singularity, is_curved
from agepop.system.system import System
from agepop.types import Floats, Warn

_SHORTEST = 1e-20  # the shortest first step, as a share of the run


def _apart_from_noise(formulas: list[Expr]) -> list[Expr]:
    """The terms and factors that vary between the steps of noise, so that paths share a mesh."""

    def varies(expr: Expr) -> bool:
        return TIME in postorder([expr], opaque=is_path)

    def is_whole(expr: Expr) -> bool:
        splits = expr.op in ("add", "sub", "neg", "mul")
        splits |= expr.op == "div" and not varies(expr.args[1])
        return not (splits and any(map(is_path, postorder([expr]))))

    return [e for e in postorder(formulas, opaque=is_whole) if is_whole(e) and e.args and varies(e)]


class TimeMesher:
    """A mesh is kept while only parameters that it does not depend on vary."""

    def __init__(self, system: System) -> None:
        parts = postorder(system.formulas(), opaque=lambda e: depends_only_on(e, TIME))
        in_time = [e for e in parts if depends_only_on(e, TIME) and e.args]
        paths = [e for e in postorder(in_time) if is_path(e)]
        in_time = _apart_from_noise(in_time) if paths else in_time
        tables = [e for e in parts if e.op in ("table", "pulses") and e.uses & Uses.TIME]
        self._dated = [*in_time, *tables, *paths]
        self._shapes = [e for e in in_time if is_curved(e, TIME)]
        self.parameters = [e for e in postorder(in_time) if e.op == "parameter"]
        self._cached = functools.lru_cache(maxsize=8)(self._mesh)

    def __call__(
        self, values: Values, start: float, until: float, tolerance: float, warn: Warn
    ) -> Floats:
        """The times, strictly between start and until. Warns of poles that are too steep."""
        numbers = tuple([values[p] for p in self.parameters])
        stops, singularities = self._cached(numbers, start, until, tolerance)
        for singularity in singularities[:1]:
            warn(singularity.message)
        return stops

    def _mesh(
        self, numbers: tuple[float, ...], start: float, until: float, tolerance: float
    ) -> tuple[Floats, list[Singularity]]:
        values = dict(zip(self.parameters, numbers, strict=True))
        jumps = Breakpoints(self._dated, TIME, values, start, until)
        if not self._shapes:
            return jumps.places, []
        grading = Grading(self._shapes, jumps, tolerance, [until])
        levels = grading.levels
        graded = grading.edges(levels * (levels > 2))
        singularities = grading.unresolved(levels, tolerance, _SHORTEST * (until - start))
        graded = graded[(start < graded) & (graded < until)]
        return distinct(np.concatenate([jumps.places, graded])), list(singularities)
