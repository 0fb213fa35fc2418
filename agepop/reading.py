"""Any saved result, back from its file."""

from collections.abc import Callable
from typing import Any

from agepop import storage
from agepop.analysis.continuation import Boundaries, Diagram
from agepop.analysis.cycles import Cycle
from agepop.analysis.demography import Demography
from agepop.analysis.harvest import MaxYield
from agepop.analysis.steady import Equilibria
from agepop.errors import ModelError
from agepop.simulation import result_file
from agepop.simulation.comparison import Comparison
from agepop.simulation.finding import Finding
from agepop.simulation.result import Result
from agepop.simulation.sweeps import Sweep

_FINDINGS: tuple[type[Finding], ...] = (
    MaxYield,
    Demography,
    Equilibria,
    Boundaries,
    Diagram,
    Cycle,
    Comparison,
    Sweep,
)
_READERS: dict[str, Callable[[storage.Document], Result | Finding]] = {
    result_file.KIND: result_file.from_document,
    **{finding.KIND: finding.from_document for finding in _FINDINGS},
}


def read(path: storage.PathLike) -> Any:
    """Return the result in a file that `save` or a command wrote.

    It comes whole, with its model and exact densities; the model's table files are not needed.
    """
    document = storage.read(path)
    if document.kind not in _READERS:
        raise ModelError(
            f"{path} holds a result of the kind {document.kind!r}, "
            "which this version of agepop does not know. Upgrade agepop."
        )
    with storage.interpreting(path):
        return _READERS[document.kind](document)
