"""How long each analysis takes, on models with ages."""

import functools
from collections.abc import Iterator

import agepop
from benchmarks.timing import Row, best_time, show

_DIAGRAMS = {
    "blowflies": ("p", (0.5, 60)),
    "selective-predation": ("lambda1", (0.01, 6)),
    "cannibalism": ("beta0", (2, 6)),
}


def analyses() -> Iterator[Row]:
    yield _timed("demography", "gamma-maternity", None)
    for name in _DIAGRAMS:
        yield _timed("equilibria", name, 1)
    for name, arguments in _DIAGRAMS.items():
        yield _timed("bifurcations", name, 10, *arguments)
    for name in ("blowflies", "cannibalism"):
        yield _timed("cycle", name, None)


def _timed(analysis: str, name: str, limit: float | None, *arguments: object) -> Row:
    call = functools.partial(getattr(agepop, analysis), agepop.load(name), *arguments)
    seconds, measure = best_time(call, 2)[0], f"`{analysis}` of {name}"
    if limit is None:
        return Row(measure, "", show(seconds), None)
    return Row(measure, f"under {limit:g} s", show(seconds), seconds < limit)
