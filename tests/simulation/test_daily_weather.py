"""Births that jump every day leave a panel a day, and runs of those sleep."""

import pickle

import numpy as np
import pytest

import agepop
from agepop import ModelError
from agepop.numerics.legendre import Mesh
from agepop.simulation.characteristics import problem
from agepop.simulation.methods import solver_for
from agepop.simulation.request import make_request

pytestmark = pytest.mark.slow

DAYS = np.arange(4001.0)
NOISE = np.random.default_rng(0).normal(size=len(DAYS))
HEAT = np.maximum(0, 1 + 1.2 * np.sin(2 * np.pi * DAYS / 365) + 0.4 * NOISE)
TABLES = {"heat": {"data": {"day": DAYS, "v": HEAT}}}


def gompertz(max_age=600, scale=150.0, **more):
    stock = {"mortality": f"0.001 * heat * exp(a / {scale})", "recruitment": "heat", "initial": 0}
    return agepop.Model(tables=TABLES, populations={"x": stock | {"max_age": max_age}}, **more)


def exact(ages, t, scale=150.0):
    def exposure(time):
        day = np.floor(time).astype(int)
        before = np.append(0, np.cumsum(HEAT[:-1] * np.diff(np.exp(DAYS / scale))))
        return scale * (before[day] + HEAT[day] * (np.exp(time / scale) - np.exp(day / scale)))

    born = t - ages
    hazard = 0.001 * np.exp(-born / scale) * (exposure(t) - exposure(born))
    return HEAT[born.astype(int)] * np.exp(-hazard)


def stock(**changes):
    rates = {"mortality": "0.002 * heat + x.total / 1e5", "fertility": "0.02 * heat * (a >= 70)"}
    return {"max_age": 250, "initial": "a < 100"} | rates | changes


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_each_days_cohort_has_its_closed_form(rtol):
    run = agepop.simulate(gompertz(), times=[333.4, 900], rtol=rtol)
    for k, t in enumerate(run.t):
        edges = np.unique(np.clip(np.append(t - DAYS, 0), 0, min(t, 600)))
        mesh = Mesh(edges, 6)
        truth = exact(mesh.nodes, t)
        assert run.densities["x"].at(k, mesh.nodes) == pytest.approx(truth, rel=rtol, abs=rtol)
        assert run["x.total"][k] == pytest.approx((truth * mesh.weights).sum(), rel=rtol)


def test_the_panels_of_a_step_hardly_grow_with_the_days_of_a_life():
    def panels(life):
        model = gompertz(life, scale=life / 3)
        solver = solver_for(model, "characteristics")
        solver.solve(make_request(model, times=[life + 100]))
        assert len(solver.state().densities["x"].edges) > life / 2
        return solver._work.groups["panels"][0]

    assert max(panels(400), panels(3200)) < 40


SIZE = {"s": {"rate": "0.02 * (1 - x.s)", "at_birth": 0.1, "initial": "1 - 0.9 * exp(-0.02 * a)"}}
WARMTH = {"s": {"rate": "0.02 * heat * (1 - x.s)", "at_birth": 0.1, "initial": 0.5}}
MODELS = {
    "infants": {"x": stock(mortality="heat * (2 * exp(-3 * a) + 0.001 * exp(a / 60))")},
    "waves in age": {"x": stock(mortality="0.004 * heat * (1 + sin(a / 4))")},
    "edges between days": {"x": stock(max_age=200.7, mortality="0.003 * heat * (a > 120.2)")},
    "unbounded": {"x": {"mortality": "0.2 + 0.1 * heat", "recruitment": "heat", "initial": 0}},
    "smooth trait": {"x": stock(traits=SIZE, fertility="0.02 * heat * x.s**3")},
    "rough trait": {"x": stock(traits=WARMTH, fertility="0.02 * heat * x.s**3")},
    "crowding by age": {"x": stock(mortality="0.004 * x.density")},
    "delay": {"x": stock(fertility=0, recruitment="delay(heat * x.total / 100, 120)")},
    "two species": {
        "x": stock(mortality="1e-4 * y.total * exp(-a / 50)"),
        "y": stock(fertility="1e-4 * heat * x.total"),
    },
    "two stages": {"x": stock(recruitment="0.02 * heat * y.total"), "y": stock(recruitment=0)},
}


@pytest.mark.parametrize("name", MODELS)
def test_sleeping_changes_no_answer(name, monkeypatch):
    def solve(**parameters):
        moves = {"ripening": {"from": "x", "to": "y", "when": "a >= 70"}}
        model = agepop.Model(
            parameters=parameters,
            tables=TABLES,
            populations=MODELS[name],
            transitions=moves if name == "two stages" else {},
        )
        return agepop.simulate(model, until=290, every=41.3, rtol=1e-7)

    run = solve()
    monkeypatch.setattr(problem, "scalable", lambda *_: [])
    awake = solve(compiled_anew=1)
    assert {type(x) for x in awake.densities.values()} == {agepop.results.profiles.Profiles}
    assert (type(run.densities["x"]) is type(awake.densities["x"])) == (name == "crowding by age")
    for series in awake:
        assert run[series] == pytest.approx(awake[series], abs=1e-6 * abs(awake[series]).max())
    for population in awake.densities:
        found, truth = (x.density(population, ages=np.arange(0.05, 200)) for x in (run, awake))
        assert found == pytest.approx(truth, abs=2e-6 * truth.max())


def test_a_run_goes_on_from_its_state_and_keeps_its_days_in_a_file(tmp_path):
    model, ages = gompertz(), np.arange(0.5, 300)
    first = agepop.simulate(model, until=300, every=100)
    first.save(tmp_path / "run.h5")
    for run in (first, pickle.loads(pickle.dumps(first)), agepop.read(tmp_path / "run.h5")):
        assert run.densities["x"].at(3, ages) == pytest.approx(exact(ages, 300.0), abs=1e-6)
        assert run.densities["x"].counts([0, 600])[:, 0] == pytest.approx(run["x.total"])
    later = agepop.simulate(model.starting_from(first), until=550)
    assert later.densities["x"].at(-1, 250 + ages) == pytest.approx(
        exact(250 + ages, 550.0), abs=1e-5
    )


def test_densities_count_against_the_limit_only_when_they_are_asked_for():
    run = agepop.simulate(gompertz(), until=1000, every=1, max_values=1e6)
    assert run.densities["x"].at(-1, 10.5) == pytest.approx(exact(np.array(10.5), 1000.0))
    with pytest.raises(ModelError, match="more than 1,000,000 values"):
        run.densities["x"].peaks()


def test_dated_events_act_on_each_days_cohort_and_leave_the_outputs_unexpanded():
    model = gompertz(events={"cull": {"at": 40.5, "every": 250, "catch": {"x": "0.5 * (a > 20)"}}})
    run = agepop.simulate(model, until=800, every=1, max_values=1e6)
    times, ages = np.array([700.0, 30, 799, 400, 401]), np.arange(0.25, 600)
    for t, found in zip(times, run.density(t=times, ages=ages), strict=True):
        living, dates = ages[ages < t], np.arange(40.5, t, 250)[:, None]
        truth = exact(living, t) * 0.5 ** (living - (t - dates) > 20).sum(axis=0)
        assert found[ages < t] == pytest.approx(truth, abs=1e-5)
    assert run.densities["x"].oldest == 600
    assert run.densities["x"].counts([0, 600])[:, 0] == pytest.approx(run["x.total"], rel=1e-5)
