"""The times at which a step must end: jumps, and the approaches to narrow features."""

import functools

import numpy as np

from agepop.expression import TIME, Uses, postorder
from agepop.expression.evaluate import Values
from agepop.system.mesh.breakpoints import Breakpoints, depends_only_on, distinct
from agepop.system.mesh.grading import Grading, Singularity, is_curved
from agepop.system.system import System
from agepop.types import Floats, Warn

_SHORTEST = 1e-20  # the shortest first step, as a share of the run


class TimeMesher:
    """A mesh is kept while only parameters that it does not depend on vary."""

    def __init__(self, system: System) -> None:
        parts = postorder(system.formulas(), opaque=lambda e: depends_only_on(e, TIME))
        in_time = [e for e in parts if depends_only_on(e, TIME) and e.args]
        tables = [e for e in parts if e.op in ("table", "pulses") and e.uses & Uses.TIME]
        self._dated = [*in_time, *tables]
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
