"""Error against time, for agepop and its peers, and the times to some errors."""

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
    """Only selective-predation is worth the peers' long runs."""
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
    yield "case", "error", CHANGED, REPEATED, "the best of SciPy and py-pde", expert.NAME
    for title, digits in itertools.product(race, (3, 6, 8)):
        times = {name: time_to(runs, 10.0**-digits) for name, runs in race[title].items()}
        best = min(times.get(name, math.inf) for name in general)
        seconds = times[CHANGED], times[REPEATED], best, times[expert.NAME]
        beyond = f"over {show(_cap_for(title, cap))}"
        yield title, f"1e-{digits}", *(show(x) if x < math.inf else beyond for x in seconds)
