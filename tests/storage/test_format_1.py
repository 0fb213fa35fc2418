"""A file that agepop 0.1.0 wrote. It is never rewritten: every later version must read it."""

from pathlib import Path

import numpy as np
import pytest

import agepop


@pytest.fixture(scope="module")
def run():
    return agepop.read(Path(__file__).with_name("format-1.h5"))


def test_its_series_and_densities_are_those_of_the_closed_form(run):
    # Three carp a year join founders at a density of 1; all die at the rate 0.5, or at age 4.
    t = np.array([0, 1, 2])
    total = 6 * (1 - np.exp(-t / 2)) + (4 - t) * np.exp(-t / 2)
    totals = [f"carp.{name}" for name in ("total", "births", "recruits", "catch", "deaths")]
    assert run.names == ("water", *totals)
    assert run.t.tolist() == t.tolist()
    assert run["carp.total"] == pytest.approx(total)
    assert run["water"] == pytest.approx([1.5, 0.5, 0])
    assert run.accumulated("carp.deaths") == pytest.approx(3 - np.diff(total))
    young, founders = 3 * np.exp(-0.999 / 2), np.exp(-0.5)
    assert run.density("carp", t=1, ages=[0.999, 1.001, 5]) == pytest.approx([young, founders, 0])


def test_it_says_how_the_run_went(run):
    assert (run.method, run.rtol, run.status) == ("characteristics", 1e-8, "complete")
    assert 0 <= run.error < 1e-7
    assert run.events == (agepop.Event("floor", "water", pytest.approx(1.5)),)
    assert run.stats["steps"] > 0


def test_its_model_runs_again_without_the_tables_file(run):
    assert (run.model.name, run.model.time_unit) == ("A pond that dries", "year")
    assert (run.model.parameters, list(run.model.tables)) == ({"stocked": 3}, ["mx"])
    assert agepop.simulate(run.model)["carp.total"] == pytest.approx(run["carp.total"], rel=1e-5)
