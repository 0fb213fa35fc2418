"""How long each analysis takes, on models with ages."""

import functools
from collections.abc import Iterator

import agepop
from benchmarks.timing import Row, best_time, show

_DIAGRAMS = {
    "blowflies": ("p", (0.5, 60)),
    "selective-predation": ("lambda1", (0.01, 6)),
    "cannibalism": ("beta0", (2, 6)),
    "three-levels": ("K", (1e-6, 4e-4)),
}


def analyses() -> Iterator[Row]:
    yield "call", "CPU time"
    yield _timed("demography", "gamma-maternity")
    for name in _DIAGRAMS:
        yield _timed("equilibria", name)
    for name, arguments in _DIAGRAMS.items():
        yield _timed("bifurcations", name, *arguments)
    for name in ("blowflies", "cannibalism"):
        yield _timed("cycle", name)
    yield _timed("sensitivities", "selective-predation")


def _timed(analysis: str, name: str, *arguments: object) -> Row:
    call = functools.partial(getattr(agepop, analysis), agepop.load(name), *arguments)
    return f"`{analysis}` of {name}", show(best_time(call, 2)[0])
