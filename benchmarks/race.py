"""Error against time, for agepop and its peers, and the targets that are read from it."""

import functools
import importlib.util
import itertools
import math
import sys
from collections.abc import Iterator

import agepop
from benchmarks.cases import Case, Series, raced_cases
from benchmarks.peers import expert, scipy_chebyshev, scipy_upwind
from benchmarks.timing import Row, Run, show, time_run, time_to

Race = dict[str, dict[str, list[Run]]]
"""The runs of each solver on each case."""

REPEATED, CHANGED = "agepop, one model", "agepop, new parameters"
_NUDGES = itertools.count(1)


def _simulate(case: Case, rtol: float, *, change: bool) -> Series:
    model = case.model
    if change:  # too little to alter the answer, but no value is ever seen twice
        factor = 1 + 1e-15 * next(_NUDGES)
        model = model.with_parameters(**{k: v * factor for k, v in model.parameters.items()})
    run = agepop.simulate(model, until=case.times[-1], every=case.times[0], rtol=rtol)
    return {name: run[name][1:] for name in case.expected}


def _agepop(case: Case, cap: float, *, change: bool) -> list[Run]:
    _simulate(case, 1e-6, change=change)
    return [
        time_run(
            case, f"rtol {rtol:.0e}", functools.partial(_simulate, case, rtol, change=change), cap
        )
        for rtol in (10 ** (-k / 2) for k in range(4, 21))
    ]


def _quick_runs(case: Case, cap: float) -> dict[str, list[Run]]:
    return {
        CHANGED: _agepop(case, cap, change=True),
        REPEATED: _agepop(case, cap, change=False),
        expert.NAME: expert.measure(case, cap),
    }


def _cap_for(title: str, cap: float) -> float:
    """Only selective-predation has a target that needs the peers' long runs."""
    return cap if title == "selective-predation" else cap / 8


def run_race(cap: float) -> Race:
    peers = [scipy_chebyshev, scipy_upwind]
    if importlib.util.find_spec("pde"):
        peers.append(importlib.import_module("benchmarks.peers.py_pde"))
    else:
        print("py-pde is left out; `pip install py-pde` adds it.", file=sys.stderr)
    race: Race = {}
    for case in raced_cases():
        print(f"racing on {case.title}", file=sys.stderr)
        runs = race[case.title] = _quick_runs(case, cap)
        runs |= {peer.NAME: peer.measure(case, _cap_for(case.title, cap)) for peer in peers}
        for name, again in _quick_runs(case, cap).items():  # in case the machine was busy
            runs[name] += again
    return race


def rows(race: Race, cap: float) -> Iterator[Row]:
    general = [scipy_chebyshev.NAME, scipy_upwind.NAME, "py-pde"]
    targets = [
        ("logistic-renewal", 8, [scipy_chebyshev.NAME], "Chebyshev", 2),
        ("selective-predation", 3, general, "SciPy or py-pde", 4),
        ("selective-predation", 6, general, "SciPy or py-pde", 1000),
        ("blowflies", 3, general, "SciPy or py-pde", 25),
        ("blowflies, off the grid", 3, general, "SciPy or py-pde", 25),
        *((title, 8, [expert.NAME], "the expert's code", 1) for title in race),
    ]
    for title, digits, peers, rival, factor in targets:
        times = {name: time_to(runs, 10.0**-digits) for name, runs in race[title].items()}
        theirs = min(times.get(name, math.inf) for name in peers)
        bound = "over " if math.isinf(theirs) else ""
        theirs = _cap_for(title, cap) if bound else theirs
        ratio = theirs / times[CHANGED]
        yield Row(
            f"{title} to 1e-{digits}",
            f"{factor}× the speed of {rival}",
            f"{bound}{_round(ratio)}× ({_round(theirs / times[REPEATED])}× on one model): "
            f"{show(times[CHANGED])} against {bound}{show(theirs)}",
            True if ratio >= factor else None if bound else False,
        )


def _round(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):g}"
