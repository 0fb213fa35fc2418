"""The measles scenario beside the usual model of yearly age classes."""

import functools
import os
import runpy
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import agepop
from benchmarks.cases import Case
from benchmarks.peers import age_classes
from benchmarks.timing import Row, best_time, show

_SCENARIO = Path(__file__).parents[1] / "scenarios" / "measles_by_age.py"
_TIGHT = 1e-6


def measles() -> Iterator[Row]:
    if not (folder := os.environ.get("AGEPOP_REFERENCE_DATA")):
        yield ("measles is skipped: set AGEPOP_REFERENCE_DATA to the folder of tables",)
        return
    path = Path(folder) / "contacts" / "prem2017-uk-all.csv"
    model = runpy.run_path(str(_SCENARIO))["measles"](str(path))
    contacts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 17))
    tight = agepop.simulate(model, rtol=_TIGHT)
    totals = {f"{name}.total": tight[f"{name}.total"] for name in model.populations}
    case = Case("measles", "measles", model, tight.t, totals)

    yield "solver", "CPU time", "error"
    for per_year, rtol in ((1, 1e-3), (12, 1e-5), (52, 1e-5)):
        solve = age_classes.measles(model.parameters, contacts, case.times, per_year, rtol)
        seconds, series = best_time(solve, repeats=1 if per_year > 1 else 3)
        classes = f"classes of 1/{per_year} year" if per_year > 1 else "yearly classes"
        yield f"SciPy, {classes}", show(seconds), f"{case.error(series):.2g}"
    for rtol in (1e-3, 1e-4):
        simulate = functools.partial(agepop.simulate, model, rtol=rtol, densities=False)
        seconds, run = best_time(simulate, repeats=1)
        error = case.error({name: run[name] for name in totals})
        yield f"agepop, `rtol={rtol:g}`", show(seconds), f"{error:.2g}"
