"""Each of many runs is the one that `simulate` gives: in its numbers, failure and warnings."""

import numpy as np
import pytest

import agepop
from agepop.batch.runs import simulate_many
from agepop.batch.workers.tasks import Status, caught_warnings
from agepop.simulation.characteristics import solver

TIMES = np.linspace(0, 3, 7)
STOCK = {"max_age": 5, "mortality": "0.3 + x.total / 9", "fertility": 1, "initial": "exp(-a)"}
TABLE = {"data": {"age": [0, 1, 2], "rate": [0.2, 0.4, 0.3]}, "open": False}


def variable(rate, initial=1, **keys):
    return {"variables": {"y": {"rate": rate, "initial": initial, **keys}}}


def stock(**keys):
    return {"populations": {"x": {k: v for k, v in (STOCK | keys).items() if v is not None}}}


def moving(**keys):
    populations = {"x": STOCK, "z": {"max_age": 5, "mortality": 0.1, "initial": 0}}
    return {"populations": populations, "transitions": {"m": {"from": "x", "to": "z", **keys}}}


CASES = {
    "a start of either sign": (variable("-y * p", "p^3 * exp(p)"), [1.3, -0.7, 0, 0.4, 2.9]),
    "a start that is no number": (variable("-y", "sqrt(p)"), [1, -1, 2, np.nan, 3]),
    "a floor": (variable(-1, floor="p"), [0.5, 0.2, 2, -9, 0.1]),
    "a blow-up": (variable("p * y^2"), [0.1, 2, 0.2, 3, 4, -1]),
    "a gap": (variable(1) | {"define": {"g": "sqrt(p - y)"}}, [9, 8, 2, 7, 3]),
    "an underflow": (stock(mortality="p * (2 + sin(t))", fertility=0), [1, 2, 300, 1.5]),
    "a lag": (variable("-delay(y, p)"), [1, 0.5, 1, -1, 0.5]),
    "a negative rate": (stock(mortality="p - 0.1 * a"), [1, 2, 0.1, 0.2, 3, 4]),
    "a negative start": (stock(initial="p - a"), [6, 7, 2, 6]),
    "a step in age": (stock(fertility="a > p"), [1, 2, 1, 2.5, 2]),
    "a step in time": (stock(fertility="t > p"), [1, 2, 1, 2.5, 2]),
    "more room": (stock(fertility="1 + sin(p * t)"), [1, 2, 90, 3, 1]),
    "a pole": (stock(mortality="p / abs(a - 4.5)", initial="a < 1"), [9, 0.01, 8]),
    "a quota": (stock(quota="p"), [0.001, 0.002, 0.3, 0.003]),
    "immortals": (
        stock(max_age=None, mortality="m + p") | {"tables": {"m": TABLE}},
        [0.1, 0, 0.2],
    ),
    "a share": (moving(when="a >= 1", share="p"), [0.2, 1.5, 0.4]),
    "a threshold": (moving(when="a >= p + x.total / 9"), [1, 1.2, 0.8]),
    "an event": (variable("p") | {"events": {"e": {"at": 1, "set": {"y": "y / 2"}}}}, [1, 2]),
}


def single(model, **options):
    with caught_warnings() as caught:
        try:
            run = agepop.simulate(model(), times=TIMES, **options)
        except agepop.AgepopError as error:
            return Status.FAILED, [str(error)], np.nan
    return Status.DONE, caught, [run[name] for name in run.model.equations.series]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_run_is_the_single_run_to_the_bit(case):
    keys, values = CASES[case]
    model = agepop.Model(parameters={"p": values[0]}, **keys)
    runs = simulate_many(model, {"p": values}, times=TIMES, series=list(model.equations.series))
    for k, p in enumerate(values):
        state, notes, series = single(lambda p=p: model.with_parameters(p=p))
        assert (runs.states[k], runs.notes.get(k, [])) == (state, notes)
        np.testing.assert_array_equal(runs.values[k], series)


def test_runs_that_share_a_mesh_take_one_call_of_the_kernel(monkeypatch):
    calls, call = [], solver.call_kernel
    model = agepop.Model(parameters={"p": 1, "q": 1}, **stock(fertility="p * (a > q)"))
    values = {"p": np.linspace(1, 2, 8), "q": [1, 2] * 4}
    simulate_many(model, values, times=TIMES, series=["x.total"])  # which makes room
    monkeypatch.setattr(solver, "call_kernel", lambda *args: calls.append(1) or call(*args))
    simulate_many(model, values, times=TIMES, series=["x.total"])
    assert len(calls) == 2


def test_when_time_is_up_the_later_runs_are_left_waiting():
    model = agepop.Model(parameters={"p": 1}, **stock(fertility="a > p"))
    runs = simulate_many(model, {"p": [1, 2, 1]}, times=TIMES, series=["x.total"], seconds=0)
    assert runs.states[:2].tolist() == [Status.DONE, Status.WAITING]
    assert np.isnan(runs.values[1]).all()


def test_a_single_run_after_many_has_its_densities():
    model = agepop.Model(parameters={"p": 1}, **stock(fertility="p"))
    before = agepop.simulate(model, times=TIMES).state_at()
    simulate_many(model, {"p": [2, 3]}, times=TIMES, series=["x.total"])
    assert agepop.simulate(model, times=TIMES).state_at().to_mapping() == before.to_mapping()
