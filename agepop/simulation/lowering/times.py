"""The times at which a step must end: jumps, and the approaches to narrow features."""

import functools

import numpy as np

from agepop.expression import TIME, Uses, postorder
from agepop.expression.jumps import Floats, Jumps, Values, depends_only_on, distinct
from agepop.simulation.lowering.roughness import Sides, is_curved
from agepop.simulation.lowering.system import System


class TimeSurvey:
    """Its findings are kept while only parameters that they do not depend on vary."""

    def __init__(self, system: System) -> None:
        parts = postorder(system.formulas(), opaque=lambda e: depends_only_on(e, TIME))
        clocks = [e for e in parts if depends_only_on(e, TIME) and e is not TIME]
        tables = [e for e in parts if e.op in ("table", "pulses") and e.uses & Uses.TIME]
        self._dated = [*clocks, *tables]
        self._shapes = [e for e in clocks if is_curved(e, TIME)]
        self._parameters = [e for e in postorder(clocks) if e.op == "parameter"]
        self._survey = functools.lru_cache(maxsize=8)(self._look)

    def __call__(self, values: Values, start: float, until: float, tolerance: float) -> Floats:
        """The times, strictly between start and until."""
        return self._survey(tuple(values[p] for p in self._parameters), start, until, tolerance)

    def _look(self, numbers: tuple[float, ...], start: float, until: float, tol: float) -> Floats:
        values = dict(zip(self._parameters, numbers, strict=True))
        jumps = Jumps(self._dated, TIME, values, start, until)
        if not self._shapes:
            return jumps.places
        bounds = np.concatenate([[start], jumps.places, [until]])
        sides = Sides.about(jumps.centres(), bounds, TIME, values)
        depths = sides.depths(self._shapes, tol)
        return distinct(np.concatenate([jumps.places, sides.graded(depths * (depths > 2))]))
