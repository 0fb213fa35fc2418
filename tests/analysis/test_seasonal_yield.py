"""Yields under seasons, against closed forms and long runs."""

import numpy as np
import pytest

import agepop
from agepop import AgepopWarning, Model, ModelError, max_yield
from agepop.analysis.cycles import regime
from agepop.analysis.harvest.max_yield.search import _climbed
from agepop.analysis.harvest.max_yield.yields import SeasonalYields

pytestmark = pytest.mark.slow


def odes(caught, **variables):
    stated = {name: {"rate": rate, "initial": x} for name, (rate, x) in variables.items()}
    return Model(parameters={"F": 0.1}, define={"Y": caught}, variables=stated)


def yield_at(model, effort, period=1, objective="Y"):
    yields = SeasonalYields.of(model, objective, {"F": (effort, effort)}, period)
    [found] = yields.search((effort,))
    return found.value


@pytest.mark.parametrize(("capacity", "start"), [(1000, 300), (1e-6, 1e12)])
def test_a_slow_stock_yields_a_quarter_of_r_k_from_any_start(capacity, start):
    model = odes("F * (mod(t, 1) < 0.25) * x", x=(f"0.02 * x * (1 - x / {capacity}) - Y", start))
    best = max_yield(model, "Y", "F", (0, 0.1), period=1)
    assert (best.at, best.value / capacity) == pytest.approx((0.04, 0.005), rel=1e-4)


@pytest.mark.parametrize("start", [1e-3, 500])
def test_a_stock_that_takes_a_million_seasons_is_not_taken_for_settled(start):
    model = odes("F * (mod(t, 1) < 0.25) * x", x=("1e-5 * x * (1 - x / 1000) - Y", start))
    assert yield_at(model, 2e-5) == pytest.approx(0.0025, rel=1e-6)


@pytest.fixture
def periods(monkeypatch):
    """The last entry counts the periods that are run."""
    periods, run = [0], regime.run_quietly

    def counted(model, times, *options):
        periods[-1] += len(times) - 1
        return run(model, times, *options)

    monkeypatch.setattr(regime, "run_quietly", counted)
    return periods


def test_a_stock_that_is_a_million_times_slower_takes_about_as_many_periods(periods):
    for r in (1e-1, 1e-6):
        periods.append(0)
        model = odes("F * (mod(t, 1) < 0.25) * x", x=(f"{r} * x * (1 - x / 1000) - Y", 300))
        assert yield_at(model, 2 * r) == pytest.approx(250 * r, rel=r / 100 + 1e-7)
    assert periods[2] <= 2 * periods[1]


def test_a_curve_takes_about_one_window_for_each_point(periods):
    model = agepop.load("seasonal-harvest")
    best = max_yield(model, "fish.catch", "F", (0, 4))
    assert periods[0] < 17 * len(best.values)
    efforts = best.grid["F"]
    for k in efforts.searchsorted([0.34, 1.54]):
        run = agepop.simulate(model.with_parameters(F=efforts[k]), times=[299, 300])
        assert best.values[k] == pytest.approx(run.accumulated("fish.catch")[-1], rel=3e-4)


def followed(model, efforts):
    yields = SeasonalYields.of(model, "Y", {"F": (efforts[0], efforts[-1])}, 1).with_tolerance(3e-4)
    [found] = yields.search((efforts[0],))
    for effort in efforts[1:]:
        found = yields.continued(found, (effort,))
    return found.value


def ricker(growth, objective="x^2"):
    """A map whose fixed point is always 1, and the mean of x² on its 2-cycle at growth 2.1."""
    event = {"at": 1, "every": 1, "set": {"x": f"x * exp(({growth}) * (1 - x))"}}
    parts = {"variables": {"x": {"rate": 0, "initial": 0.7}}, "events": {"e": event}}
    x = [0.7]
    for _ in range(200):
        x.append(x[-1] * np.exp(2.1 * (1 - x[-1])))
    return Model(parameters={"F": 1}, define={"Y": objective}, **parts), np.mean(np.square(x[-2:]))


def test_a_state_that_is_predicted_exactly_is_left_once_it_is_unstable():
    model, expected = ricker("F")
    assert followed(model, [1.3, 1.5, 1.7, 1.9, 2.1]) == pytest.approx(expected, rel=3e-4)


def test_a_state_between_two_stable_ones_is_left_if_it_is_unstable():
    model, expected = ricker("1.5 + 0.6 * (abs(F - 0.25) < 0.01)")
    assert followed(model, [0.1, 0.2, 0.3, 0.25]) == pytest.approx(expected, rel=3e-4)


def test_a_maximum_that_proves_unstable_is_sought_again():
    model, expected = ricker("1.5 + 0.6 * (abs(F - 0.25) < 1e-4)", "x^2 * (1 - (F - 0.25)^2)")
    yields = SeasonalYields.of(model, "Y", {"F": (0.1, 0.3)}, 1).with_tolerance(3e-4)
    [start], axis = yields.search((0.3,)), np.array([0.1, 0.2, 0.3])
    best = _climbed(yields, [axis], yields.continued(start, (0.2,)), np.array([0.23, 0.25, 0.27]))
    assert best.value == pytest.approx(expected, rel=3e-4)


def test_a_lost_species_returns_in_a_narrow_range_between_two_known_efforts():
    rate = "y * (2 * (abs(F - 0.25) < 0.01) - 1 - y)"
    model = odes("F * (mod(t, 1) < 0.5) * y", x=("x * (1 - x)", 1), y=(rate, 1))
    assert followed(model, [0.1, 0.2, 0.3, 0.25]) == pytest.approx(0.125, rel=3e-4)


def pulse_fishery(r):
    """Logistic growth between catches, which are tallied in `landed`."""
    stock = {"mortality": f"1 + {r} * x.total", "fertility": 1 + r, "initial": "exp(-a)"}
    take = {"at": 1, "every": "T", "catch": {"x": "h"}, "set": {"landed": "landed + h * x.total"}}
    return Model(
        parameters={"h": 0.2, "T": 1},
        populations={"x": stock},
        variables={"landed": {"rate": 0, "initial": 0}},
        events={"take": take},
    )


def test_a_yearly_catch_of_a_logistic_stock_peaks_at_tanh_of_a_quarter_of_r():
    model = Model(
        parameters={"h": 0.2},
        variables={"x": {"rate": "x * (1 - x) / 2", "initial": 1}, "Y": {"rate": 0, "initial": 0}},
        events={"take": {"at": 1, "every": 1, "set": {"x": "(1 - h) * x", "Y": "h * x"}}},
    )
    best = max_yield(model, "Y", "h", (0.1, 0.3))
    assert best.period == 1
    assert best.at == pytest.approx(1 - np.exp(-0.25), rel=1e-3)
    assert best.value == pytest.approx(np.tanh(0.125), rel=1e-6)


def test_the_interval_between_catches_may_be_the_parameter():
    yields = SeasonalYields.of(pulse_fishery(0.5), "x.catch", {"T": (1, 3)}, None)
    [first] = yields.search((1.0,))
    before = (0.8 * np.exp(1.25) - 1) / (0.8 * np.expm1(1.25))
    assert yields.continued(first, (2.5,)).value == pytest.approx(0.2 * before / 2.5, rel=1e-6)


def test_a_table_of_dates_is_taken_to_repeat_with_a_warning(tmp_path):
    (tmp_path / "r.csv").write_text("time,r\n" + "".join(f"{k},1\n" for k in range(200)))
    model = Model(
        parameters={"F": 0},
        tables={"r": {"file": str(tmp_path / "r.csv")}},
        define={"Y": "F * x"},
        variables={"x": {"rate": "r * x * (1 - x) - Y", "initial": 1}},
    )
    with pytest.warns(AgepopWarning, match="table of dates"):
        assert max_yield(model, "Y", "F", (0.3, 0.7), period=1).value == pytest.approx(0.25)


def test_a_tally_of_the_catch_need_not_settle():
    caught = "F * (mod(t, 365) < 91.25) * x"
    model = odes(caught, x=("1e-4 * x * (1 - x / 1e9) - Y", 10), total=("Y", 0))
    assert yield_at(model, 2e-4, 365) == pytest.approx(25000, rel=1e-4)


def test_a_conserved_nutrient_keeps_its_amount():
    model = odes("F * x", x=("x * n / 200 - Y", 10), n=("Y - x * n / 200", 90))
    assert yield_at(model, 0.25) == pytest.approx(12.5, rel=1e-6)


def test_founders_that_mature_after_thirty_seasons_give_the_yield_of_a_long_run():
    fish = {
        "max_age": 40,
        "mortality": 0.05,
        "effort": "F * (a >= 25) * (mod(t, 1) < 0.5)",
        "recruitment": "2 * B / (1 + B / 1e5)",
        "initial": "10 * (a < 1)",
    }
    adults = {"B": "integral((a >= 30) * x.density)"}
    model = Model(parameters={"F": 0.04}, define=adults, populations={"x": fish})
    run = agepop.simulate(model, times=[2999, 3000], rtol=1e-8)
    expected = run.accumulated("x.catch")[-1]
    assert yield_at(model, 0.04, objective="x.catch") == pytest.approx(expected, rel=1e-6)


def test_a_cycle_that_is_out_of_step_with_the_seasons_gives_its_long_mean():
    prey, predator = "x * (1 - x / 4) - x * y / (1 + x)", "y * (x / (1 + x) - 0.5) - Y"
    model = odes("F * (1 + 0.3 * sin(t)) * y", x=(prey, 1), y=(predator, 1))
    run = agepop.simulate(model.with_parameters(F=0.05), times=[1000, 21000], rtol=1e-8)
    assert yield_at(model, 0.05, 2 * np.pi) == pytest.approx(run.accumulated("Y")[-1] / 2e4, 1e-3)


def test_the_seasons_are_the_models_own_and_count_from_its_last_change():
    model = odes("F * (t > 500) * (mod(t, 365) < 73) * x", x=("1e-5 * x * (1 - x) - Y", 1))
    assert yield_at(model, 2.5e-5, period=1) == pytest.approx(2.5e-6, rel=1e-4)


def test_a_trend_is_refused():
    with pytest.raises(ModelError, match="have a trend"):
        max_yield(odes("F * x", x=("x * (1 + t / 1e4 - x) - Y", 1)), "Y", "F", (0, 1), period=1)


def test_a_start_below_an_allee_threshold_draws_a_warning():
    model = odes("F * (mod(t, 1) < 0.5) * x", x=("x * (x - 0.2) * (1 - x) - Y", 0.1))
    with pytest.warns(AgepopWarning, match="from a larger start"):
        max_yield(model, "Y", "F", (0, 1), period=1)


@pytest.mark.parametrize("call", ["largest_quota", "harvest_by_age"])
def test_no_harvest_analysis_advises_freezing_the_seasons(call):
    arguments = {"largest_quota": ("F", (0, 1)), "harvest_by_age": (1,)}
    with pytest.raises(ModelError, match="its period") as refusal:
        getattr(agepop, call)(agepop.load("seasonal-harvest"), *arguments[call])
    assert "frozen" not in str(refusal.value)


def test_a_frozen_season_draws_a_warning():
    model = odes("F * (mod(t, 1) < 0.25) * x", x=("x * (1 - x) - Y", 1)).frozen(0.1)
    with pytest.warns(AgepopWarning, match="that moment lasts for ever"):
        max_yield(model, "Y", "F", (0, 1))
