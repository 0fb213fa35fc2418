from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agepop
from agepop import simulate


def test_outputs_end_at_until_and_do_not_change_the_steps():
    model = agepop.load("egg-predation")
    coarse, fine = simulate(model, until=10, every=4), simulate(model, times=[0.3, 4, 10])
    assert coarse.t.tolist() == [0, 4, 8, 10]
    assert fine.stats == coarse.stats
    assert fine["predator"][1:].tolist() == coarse["predator"][[1, 3]].tolist()


def test_a_run_may_hold_only_its_first_instant():
    assert simulate(agepop.load("logistic-renewal"), times=[0])["pop.total"] == pytest.approx([0.5])


def test_a_long_run_reports_progress_and_keeps_few_panels():
    done = []
    run = simulate(agepop.load("cannibalism"), until=10_000, every=1000, progress=done.append)
    assert done == sorted(done)
    assert 0 < done[0] < done[-1] <= 1
    pieces = np.diff(run.densities["crabs"].offsets)
    assert pieces.max() < 200


def test_many_outputs_are_all_kept():
    run = simulate(agepop.load("young-block"), every=0.001, rtol=1e-8)
    np.testing.assert_allclose(
        run.density("pop", t=4.321, ages=[0])[0], run["pop.births"][4321], 1e-6
    )


rates = st.floats(0.05, 1.5)
ages = st.floats(0.1, 4.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:x.density recovers")  # the noise of a stock that is lost
@settings(max_examples=40)
@given(mu=rates, beta=rates, effort=rates, quota=rates, young=ages, old=ages, opens=st.floats(0, 1))
def test_a_population_changes_by_what_enters_and_leaves(**parameters):
    stock = {
        "max_age": "young + old",
        "mortality": "mu * (1 + (a < young)) + 0.1 * x.total",
        "fertility": "2 * beta * (a >= young)",
        "effort": "effort * (mod(t, 1) > opens) * a",
        "quota": "0.1 * quota * (a > old)",
        "initial": "1 + (a < old)",
    }
    model = agepop.Model(parameters=parameters, populations={"x": stock})
    run = simulate(model, until=6, every=0.7, rtol=1e-8)
    gained, died, caught = (
        run.accumulated(f"x.{name}") for name in ("recruits", "deaths", "catch")
    )
    scale = run["x.total"].max()
    np.testing.assert_allclose(np.diff(run["x.total"]), gained - died - caught, atol=1e-7 * scale)


def test_a_run_does_not_depend_on_the_runs_before_it():
    fresh = simulate(agepop.load("exhausted-quota"))
    model = agepop.load("exhausted-quota")
    simulate(model.with_parameters(H=0.7, mu=30), until=40, every=0.01, rtol=1e-10)
    again = simulate(model)
    assert again.events == fresh.events
    assert all(again[name].tolist() == fresh[name].tolist() for name in fresh)


def test_threads_may_run_one_model_at_once():
    model = agepop.load("blowflies")
    models = [model.with_parameters(p=p) for p in range(10, 50)]
    with ThreadPoolExecutor(4) as pool:
        together = [run["adults"].tolist() for run in pool.map(simulate, models)]
    assert together == [simulate(model)["adults"].tolist() for model in models]


def test_a_variable_starts_at_exactly_its_initial_value():
    assert simulate(agepop.load("hare-lynx"))["hare"][0] == 30


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blowflies", "fishery", "quota-harvest", "impulsive-harvest"])
def test_a_run_is_the_same_whatever_was_run_before(name):
    def scaled(model, factor):
        return model.with_parameters(**{k: x * factor for k, x in model.parameters.items()})

    model = agepop.load(name)
    first = agepop.simulate(model, until=4)
    for factor in (1 + 1e-12, 0.9, 1.2):
        agepop.simulate(scaled(model, factor), until=4)
    again, fresh = agepop.simulate(model, until=4), agepop.simulate(agepop.load(name), until=4)
    for run in (first, again):  # the first gathers its densities only now
        assert all(np.array_equal(run[x], fresh[x]) for x in fresh)
        assert np.array_equal(run.class_means(), fresh.class_means())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("size-structure", "characteristics"),
        ("impulsive-harvest", "characteristics"),
        ("two-sex", "upwind"),
        ("reactor", "reduced"),
    ],
)
def test_a_run_without_densities_has_the_same_series(name, method, tmp_path):
    model = agepop.load(name)
    whole = agepop.simulate(model, until=2, method=method)
    run = agepop.simulate(model, until=2, method=method, densities=False)
    run.save(tmp_path / "run.h5")
    for found in (run, agepop.read(tmp_path / "run.h5")):
        assert all(np.array_equal(found[x], whole[x]) for x in whole)
        for use in (found.density, found.state_at, *[found.trait] * bool(whole.traits)):
            with pytest.raises(agepop.ModelError, match="without densities=False"):
                use()
    assert run.plot().axes
    with pytest.raises(agepop.ModelError, match="out keeps densities"):
        agepop.simulate(model, densities=False, out=tmp_path / "other.h5")


def test_densities_that_are_not_kept_take_no_room():
    model = agepop.load("logistic-renewal")
    assert agepop.simulate(model, every=0.01, max_values=15_000, densities=False).complete
    with pytest.raises(agepop.ModelError, match="would hold more than"):
        agepop.simulate(agepop.load("logistic-renewal"), every=0.01, max_values=15_000)
