"""Age-structured population models, solved as accurately as you ask."""

import importlib
from typing import TYPE_CHECKING

from agepop._version import __version__
from agepop.errors import AgepopError, AgepopWarning, ModelError, NotReducible, SolverError

__all__ = [
    "AgepopError",
    "AgepopWarning",
    "Boundaries",
    "Comparison",
    "Cycle",
    "Demography",
    "Diagram",
    "Equilibria",
    "Equilibrium",
    "Event",
    "MaxYield",
    "Model",
    "ModelError",
    "NotReducible",
    "Population",
    "ReducedModel",
    "Result",
    "SolverError",
    "Sweep",
    "Table",
    "Trait",
    "Variable",
    "__version__",
    "bifurcations",
    "blocks",
    "boundaries",
    "compare",
    "cycle",
    "demography",
    "equilibria",
    "load",
    "max_yield",
    "read",
    "reduce",
    "simulate",
    "sweep",
]

# Each name is imported on first use, so that a command loads only the layers that it needs.
_HOMES = {
    "Boundaries": "agepop.analysis.continuation",
    "Comparison": "agepop.simulation",
    "Cycle": "agepop.analysis.cycles",
    "Demography": "agepop.analysis.demography",
    "Diagram": "agepop.analysis.continuation",
    "Equilibria": "agepop.analysis.steady",
    "Equilibrium": "agepop.analysis.steady",
    "Event": "agepop.simulation",
    "MaxYield": "agepop.analysis.harvest",
    "Model": "agepop.model",
    "Population": "agepop.model",
    "ReducedModel": "agepop.reduction",
    "Result": "agepop.simulation",
    "Sweep": "agepop.simulation",
    "Table": "agepop.tables",
    "Trait": "agepop.model",
    "Variable": "agepop.model",
    "bifurcations": "agepop.analysis.continuation",
    "boundaries": "agepop.analysis.continuation",
    "compare": "agepop.simulation",
    "cycle": "agepop.analysis.cycles",
    "demography": "agepop.analysis.demography",
    "equilibria": "agepop.analysis.steady",
    "load": "agepop.catalog",
    "max_yield": "agepop.analysis.harvest",
    "read": "agepop.reading",
    "reduce": "agepop.reduction",
    "simulate": "agepop.simulation",
    "sweep": "agepop.simulation",
}

if TYPE_CHECKING:
    from agepop import blocks
    from agepop.analysis.continuation import Boundaries, Diagram, bifurcations, boundaries
    from agepop.analysis.cycles import Cycle, cycle
    from agepop.analysis.demography import Demography, demography
    from agepop.analysis.harvest import MaxYield, max_yield
    from agepop.analysis.steady import Equilibria, Equilibrium, equilibria
    from agepop.catalog import load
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
