import json

import numpy as np
import pytest
import xarray

import agepop
from agepop import Model, ModelError, max_yield
from agepop.catalog import text
from agepop.cli import main
from agepop.model import from_toml


def logistic(taken):
    stock = {"rate": "x * (1 - x) - taken", "initial": 0.8}
    return Model(parameters={"E": 0.1}, define={"taken": taken}, variables={"x": stock})


@pytest.mark.cases("max_yield")
def test_reference_yields_come_out(case, case_model):
    best = max_yield(case_model, case["objective"], case["parameter"], case["span"])
    assert best.at == pytest.approx(case["at"], rel=2e-6)
    assert best.value == pytest.approx(case["value"], rel=1e-9)


def test_a_run_at_the_best_effort_ends_at_the_largest_yield():
    best = max_yield(agepop.load("fishery"), "landings", "F", (0, 3))
    assert best.stable
    run = agepop.simulate(best.model, until=300, rtol=1e-9)
    assert run["landings"][-1] == pytest.approx(best.value, rel=1e-8)


def test_krill_and_whales_are_fished_together():
    both = '[define]\nvalue = "D * krill + 1.5 * E * whales"'
    model = from_toml(text("krill-whale").replace("[define]", both))
    best = max_yield(model, "value", ["D", "E"], [(0, 0.95), (0, 0.95)])
    assert best.at == pytest.approx((1 / 3, 2 / 3), abs=1e-5)
    assert best.value == pytest.approx(1 / 3)


def test_the_largest_quota_lies_at_the_collapse():
    best = max_yield(logistic("E"), "taken", "E", (0, 0.33))
    assert best.value == pytest.approx(0.25, rel=1e-6)
    assert "No lasting state was found at 10 of 41" in str(best)


def test_a_best_value_at_the_end_of_the_span_is_pointed_out():
    best = max_yield(logistic("E * x"), "taken", "E", (0, 0.3))
    assert best.at == pytest.approx(0.3)
    assert "at an end of its span" in str(best)


def test_a_seasonal_yield_is_the_mean_of_the_settled_year():
    # Over a settled year the mean of x is 1 - mean effort, here 1 - E / 2.
    model = logistic("E * (mod(t, 1) < 0.5) * x")
    best = max_yield(model, "taken", "E", (0, 1.6), period=1)
    run = agepop.simulate(best.model, until=200, every=1, rtol=1e-10)
    assert run.accumulated("x")[-1] == pytest.approx(1 - best.at / 2)
    assert run.accumulated("taken")[-1] == pytest.approx(best.value, rel=1e-7)
    assert np.nanmax(best.values) <= best.value < 0.25
    assert best.at == pytest.approx(1, abs=0.02)
    with pytest.raises(ModelError, match="period"):
        max_yield(model, "taken", "E", (0, 1.6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("take", "E", (0, 1)), "no series 'take'"),
        (("taken", "F", (0, 1)), "unknown parameter 'F'"),
        (("taken", "E", (1, 0)), "two rising numbers"),
        (("taken", "E", (0, 1), -1), "positive number"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        max_yield(logistic("E * x"), *arguments)


def test_the_command_writes_a_file_that_reads_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = (
        "max-yield krill-whale whale_yield --vary E=0:0.99 -o y.h5 --plot y.png --csv y.csv --json"
    )
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["at"]["E"] == pytest.approx(2 - np.sqrt(2))
    best = agepop.read("y.h5")
    assert (best.at, best.stable, best.period) == (pytest.approx(2 - np.sqrt(2)), True, None)
    with xarray.open_dataset("y.h5", engine="h5netcdf") as data:
        assert float(data["whale_yield"].max("E")) == pytest.approx(best.value, rel=1e-3)


def test_a_stock_that_collapses_early_in_the_span_is_still_found():
    best = max_yield(logistic("E * x"), "taken", "E", (0, 20))
    assert (best.at, best.value) == pytest.approx((0.5, 0.25))
