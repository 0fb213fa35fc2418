"""Age-structured population models, solved as accurately as you ask."""

import importlib
from typing import TYPE_CHECKING

from agepop._version import __version__
from agepop.errors import AgepopError, AgepopWarning, ModelError, NotReducible, SolverError

__all__ = [
    "AgepopError",
    "AgepopWarning",
    "BestEffort",
    "Boundaries",
    "Community",
    "Comparison",
    "Cycle",
    "Demography",
    "Diagram",
    "Equilibria",
    "Equilibrium",
    "Event",
    "Fit",
    "HarvestByAge",
    "Invasion",
    "Isoclines",
    "KolmogorovConditions",
    "LargestQuota",
    "MaxYield",
    "Model",
    "ModelError",
    "NotReducible",
    "PhasePlane",
    "Population",
    "PracticalStability",
    "ReducedModel",
    "ReferencePoints",
    "Result",
    "SolverError",
    "Sweep",
    "Table",
    "Trait",
    "Variable",
    "__version__",
    "best_effort",
    "bifurcations",
    "blocks",
    "boundaries",
    "community",
    "compare",
    "cycle",
    "demography",
    "equilibria",
    "fit",
    "harvest_by_age",
    "invasion",
    "isoclines",
    "kolmogorov",
    "largest_quota",
    "load",
    "max_yield",
    "phase_plane",
    "practical_stability",
    "read",
    "reduce",
    "reference_points",
    "simulate",
    "sweep",
]

# Each name is imported on first use, so that a command loads only the layers that it needs.
_HOMES = {
    "BestEffort": "agepop.analysis.control",
    "Boundaries": "agepop.analysis.continuation",
    "Community": "agepop.analysis.communities",
    "Comparison": "agepop.simulation",
    "Cycle": "agepop.analysis.cycles",
    "Demography": "agepop.analysis.demography",
    "Diagram": "agepop.analysis.continuation",
    "Equilibria": "agepop.analysis.steady",
    "Equilibrium": "agepop.analysis.steady",
    "Event": "agepop.simulation",
    "Fit": "agepop.inference.fitting",
    "HarvestByAge": "agepop.analysis.harvest",
    "Invasion": "agepop.analysis.communities",
    "Isoclines": "agepop.inference.isoclines",
    "KolmogorovConditions": "agepop.analysis.plane",
    "LargestQuota": "agepop.analysis.fisheries",
    "MaxYield": "agepop.analysis.harvest",
    "Model": "agepop.model",
    "PhasePlane": "agepop.analysis.plane",
    "Population": "agepop.model",
    "PracticalStability": "agepop.analysis.communities",
    "ReducedModel": "agepop.reduction",
    "ReferencePoints": "agepop.analysis.fisheries",
    "Result": "agepop.simulation",
    "Sweep": "agepop.simulation",
    "Table": "agepop.tables",
    "Trait": "agepop.model",
    "Variable": "agepop.model",
    "best_effort": "agepop.analysis.control",
    "bifurcations": "agepop.analysis.continuation",
    "boundaries": "agepop.analysis.continuation",
    "community": "agepop.analysis.communities",
    "compare": "agepop.simulation",
    "cycle": "agepop.analysis.cycles",
    "demography": "agepop.analysis.demography",
    "equilibria": "agepop.analysis.steady",
    "fit": "agepop.inference.fitting",
    "harvest_by_age": "agepop.analysis.harvest",
    "invasion": "agepop.analysis.communities",
    "isoclines": "agepop.inference.isoclines",
    "kolmogorov": "agepop.analysis.plane",
    "largest_quota": "agepop.analysis.fisheries",
    "load": "agepop.catalog",
    "max_yield": "agepop.analysis.harvest",
    "phase_plane": "agepop.analysis.plane",
    "practical_stability": "agepop.analysis.communities",
    "read": "agepop.reading",
    "reduce": "agepop.reduction",
    "reference_points": "agepop.analysis.fisheries",
    "simulate": "agepop.simulation",
    "sweep": "agepop.simulation",
}

if TYPE_CHECKING:
    from agepop import blocks
    from agepop.analysis.communities import (
        Community,
        Invasion,
        PracticalStability,
        community,
        invasion,
        practical_stability,
    )
    from agepop.analysis.continuation import Boundaries, Diagram, bifurcations, boundaries
    from agepop.analysis.control import BestEffort, best_effort
    from agepop.analysis.cycles import Cycle, cycle
    from agepop.analysis.demography import Demography, demography
    from agepop.analysis.fisheries import (
        LargestQuota,
        ReferencePoints,
        largest_quota,
        reference_points,
    )
    from agepop.analysis.harvest import HarvestByAge, MaxYield, harvest_by_age, max_yield
    from agepop.analysis.plane import KolmogorovConditions, PhasePlane, kolmogorov, phase_plane
    from agepop.analysis.steady import Equilibria, Equilibrium, equilibria
    from agepop.catalog import load
    from agepop.inference.fitting import Fit, fit
    from agepop.inference.isoclines import Isoclines, isoclines
    from agepop.model import Model, Population, Trait, Variable
    from agepop.reading import read
    from agepop.reduction import ReducedModel, reduce
    from agepop.simulation import Comparison, Event, Result, Sweep, compare, simulate, sweep
    from agepop.tables import Table
else:

    def __getattr__(name: str) -> object:
        if name == "blocks":
            return importlib.import_module("agepop.blocks")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
