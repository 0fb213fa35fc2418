import warnings

import numpy as np
import pytest
import xarray
from scipy.integrate import solve_ivp

import agepop
from agepop import AgepopWarning, Model, ModelError, SolverError, best_effort


def stock(initial, rate="x * (1 - x) - catch", **keys):
    return Model(
        parameters={"E": 0, "k": 1},
        define={"catch": "E * x"},
        variables={"x": {"rate": rate, "initial": initial}},
        **{"run": {"until": 10}, **keys},
    )


def pests():
    """Lotka and Volterra's pair, which cycles about (3, 2), with spraying and releases."""
    return Model(
        parameters={"spray": 0, "release": 0},
        define={"cost": "x + spray + release"},
        variables={
            "x": {"rate": "x * (1 - 0.5 * y - spray)", "initial": 3},
            "y": {"rate": "y * (0.25 * x - 0.75) + release", "initial": 3},
        },
    )


def approach(initial, level):
    """The effort of 0 or 1 that takes the logistic stock to a level soonest, and the time."""
    if initial > level:
        return 1, 1 / level - 1 / initial
    return 0, np.log(level / (1 - level) * (1 - initial) / initial)


@pytest.fixture(scope="module")
def goh():
    spans, final = [(0, 0.5), (0, 0.5)], {"x": 3, "y": 2}
    options = {"until": 8, "intervals": 8, "minimise": True, "final": final, "worth": {"x": 0.1}}
    return best_effort(pests(), "cost", ["spray", "release"], spans, **options)


@pytest.mark.slow
@pytest.mark.parametrize("initial", [0.1, 1.0])
@pytest.mark.parametrize("discount", [0, 0.2])
def test_a_logistic_stock_goes_to_clarks_level_at_once_and_stays(initial, discount):
    level = (1 - discount) / 2  # where marginal growth equals the discount rate
    effort, arrival = approach(initial, level)
    edges = [0, arrival / 2, *np.linspace(arrival, 8, 5)]
    options = {"intervals": edges, "discount": discount, "final": {"x": (level, None)}}
    best = best_effort(stock(initial), "catch", "E", (0, 1), **options)
    assert best.converged
    assert best.schedule["E"] == pytest.approx([effort] * 2 + [1 - level] * 4, abs=1e-3)
    if not discount:
        on_the_way = effort * np.log(1 + initial * arrival)
        assert best.value == pytest.approx(on_the_way + (8 - arrival) / 4, rel=1e-7)


@pytest.mark.slow
def test_a_stock_that_need_not_be_left_is_fished_down_at_the_end():
    shares = []
    best = best_effort(stock(0.1), "catch", "E", (0, 1), progress=shares.append)
    levels = best.schedule["E"]
    assert levels[:4].tolist() == [0] * 4
    assert levels[-3:].tolist() == [1] * 3
    assert levels[9:15] == pytest.approx(0.5, abs=2e-3)
    # Effort 1 for the last 2 units of time takes the stock from 1/2 to 1/4 and catches ln 2.
    unstepped = (8 - np.log(9)) / 4 + np.log(2)
    assert unstepped - 3e-4 < best.value < unstepped
    assert best.value > best.constant_value
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] < 1


def test_a_stock_worth_its_price_is_held_at_the_golden_rule_whenever_the_run_starts():
    model = stock(0.4, run={"start": 2000, "until": 2010})
    best = best_effort(model, "catch", "E", (0, 1), intervals=4, discount=0.2, worth={"x": 1})
    assert best.schedule["E"] == pytest.approx(0.6, abs=1e-3)
    assert best.constant["E"] == pytest.approx(0.6, abs=1e-4)
    assert best.value == pytest.approx(0.24 * (1 - np.exp(-2)) / 0.2 + 0.4 * np.exp(-2), rel=1e-8)
    assert best.value >= best.constant_value


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_schedule_does_not_depend_on_the_unit_of_the_stock(unit):
    model = stock(unit, rate=f"x * (1 - x / {unit}) - catch")
    best = best_effort(model, "catch", "E", (0, 1), until=4, intervals=4, final={"x": unit / 2})
    assert best.schedule["E"] == pytest.approx([1, 0.5, 0.5, 0.5], abs=1e-3)


def test_ages_that_make_no_difference_give_the_logistic_schedule():
    fish = {"mortality": "1 + fish.total", "fertility": 2, "effort": "E", "initial": "exp(-a)"}
    model = Model(parameters={"E": 0}, populations={"fish": fish})
    options = {"until": 4, "intervals": 4, "final": {"fish.total": (0.5, None)}}
    for stated in (model, agepop.reduce(model)):
        best = best_effort(stated, "fish.catch", "E", (0, 1), **options)
        assert best.schedule["E"] == pytest.approx([1, 0.5, 0.5, 0.5], abs=1e-3)
        assert best.value == pytest.approx(np.log(2) + 0.75, rel=1e-7)


@pytest.mark.slow
def test_no_other_schedule_does_better_in_a_seasonal_fishery_with_ages():
    model = agepop.load("seasonal-harvest")
    best = best_effort(model, "fish.catch", "F", (0, 4), until=6, intervals=3)

    def catch(model, **options):
        return agepop.simulate(model, times=[0, 6], **options).accumulated("fish.catch")[0]

    assert catch(best.model, method="upwind") == pytest.approx(best.value, rel=1e-3)
    assert catch(model.with_parameters(**best.constant)) == pytest.approx(best.constant_value)
    constants = [catch(model.with_parameters(F=F)) for F in np.linspace(0, 4, 9)]
    assert max(constants) < best.value * (1 + 1e-6)  # the best may itself be constant
    for change in np.random.default_rng(1).normal(0, 0.3, (12, 3)):
        levels = np.clip(best.schedule["F"] + change, 0, 4)
        other = best.model.with_parameters(F_1=levels[0], F_2=levels[1], F_3=levels[2])
        assert catch(other, rtol=1e-10) <= best.value * (1 + 1e-9)


@pytest.mark.slow
def test_spraying_steers_the_pests_to_equilibrium_for_less_than_a_known_path():
    until, final = 12.046764, {"x": 3, "y": 2}
    best = best_effort(pests(), "cost", "spray", (0, 0.5), until=until, minimise=True, final=final)
    sprayed = best.schedule["spray"] @ np.diff(best.edges)
    damage = (np.log(2 / 3) + 0.75 * until) / 0.25  # the predator's equation fixes it
    assert best.converged
    assert best.constant is None
    assert best.constant_value is None
    assert best.value == pytest.approx(damage + sprayed, rel=1e-6)
    assert sprayed < 0.5 * (until - 2.4731)  # waiting until 2.4731, then spraying throughout
    assert "No constant effort" in str(best)


def test_two_controls_reach_the_equilibrium_by_another_solver(goh):
    def rates(_, state, spray, release):
        x, y, _ = state
        return [x * (1 - 0.5 * y - spray), y * (0.25 * x - 0.75) + release, x + spray + release]

    state = [3, 3, 0]
    for levels in zip(*goh.schedule.values(), strict=True):
        state = solve_ivp(rates, (0, 1), state, args=levels, rtol=1e-10, atol=1e-12).y[:, -1]
    assert state == pytest.approx([3, 2, goh.value - 0.3], rel=1e-6)
    assert goh.value < goh.constant_value


def test_a_summit_to_which_no_slope_leads_is_found():
    # Only a change of effort pays, and no slope leads away from a constant one.
    model = Model(
        parameters={"E": 0},
        define={"gain": "1 + 4 * x^3 * E * sign", "sign": "where(t < 1, 1, -1)"},
        variables={"x": {"rate": "E * sign", "initial": 0}},
    )
    best = best_effort(model, "gain", "E", (0, 1), until=2, intervals=2)
    assert (best.constant_value, best.value) == pytest.approx((2, 3), abs=1e-6)


def test_the_past_of_a_computed_start_is_kept():
    model = stock(0.1, rate="x * (1 - x) - delay(catch, 1)").with_parameters(E=0.2)
    later = model.starting_from(agepop.simulate(model, until=2, rtol=1e-10))
    best = best_effort(later, "catch", "E", (0, 0.3), until=3, intervals=1)
    assert best.run["x"][-1] == pytest.approx(agepop.simulate(later, until=3)["x"][-1], rel=1e-5)


@pytest.mark.slow
def test_trial_quotas_that_break_the_solver_are_avoided():
    model = stock(0.8, rate="x * (1 - x) - E + 1e-9 * log(x)")
    options = {"until": 5, "intervals": 3}
    best = best_effort(model, "E", "E", (0, 1), final={"x": (0.2, None)}, **options)
    assert best.converged
    assert best.failures > 0
    assert best.run["x"][-1] == pytest.approx(0.2)
    assert best.value > best.constant_value
    with pytest.warns(AgepopWarning, match="solver fails at schedules beside"):
        assert not best_effort(model, "E", "E", (0, 1), **options).converged


def test_a_trial_that_would_never_end_is_given_up():
    spin = "1e8 * (E > 0.99)"
    variables = {
        "x": {"rate": f"{spin} * y", "initial": 1},
        "y": {"rate": f"-{spin} * x", "initial": 0},
    }
    model = Model(parameters={"E": 0}, variables=variables)
    best = best_effort(model, "E", "E", (0, 1), until=1, intervals=1, minimise=True)
    assert (best.value, best.failures > 0) == (0, True)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(AgepopWarning, match="limit of iterations"):
        best = best_effort(stock(0.1), "catch", "E", (0, 1), intervals=5, max_iterations=1)
    assert not best.converged
    assert "did not converge" in str(best)
    assert best.value >= best.constant_value


def test_what_cannot_be_done_is_an_error():
    with pytest.raises(SolverError, match=r"nearest ends with x = 0\.99959"):
        best_effort(stock(0.1), "catch", "E", (0, 1), intervals=2, final={"x": 2})
    with pytest.raises(SolverError, match="no constant effort"):
        best_effort(stock(1, rate="sqrt(-1 - E)"), "catch", "E", (0, 1))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"initial": "c"}, "populations.n.initial"),
        ({"max_age": "c"}, "populations.n.max_age"),
        ({"mortality": "delay(n.total, c)"}, "the lag of a delay"),
        ({"fertility": "pulse(c)"}, "the age of a pulse"),
    ],
)
def test_a_control_that_cannot_vary_is_refused(keys, cause):
    model = Model(parameters={"c": 1}, populations={"n": {"max_age": 5, "initial": 1, **keys}})
    with pytest.raises(ModelError, match=f"(?s)c cannot vary in time.*{cause}"):
        best_effort(model, "n.total", "c", (1, 2), until=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "fishery"}, "takes a model"),
        ({"model": stock(1).frozen(0)}, "frozen"),
        ({"model": stock(1, run={})}, "no end"),
        ({"objective": "cath"}, "Did you mean 'catch'"),
        ({"parameter": "F"}, "unknown parameter"),
        ({"parameter": ["E", "E"]}, "different"),
        ({"parameter": ["E", "k"]}, "each parameter a span"),
        ({"span": (1, 0)}, "two rising numbers"),
        ({"until": -1}, "after the start"),
        ({"intervals": 0}, "whole number"),
        ({"intervals": 2.5}, "a count, or the rising edges"),
        ({"intervals": [1, 2]}, "must be the start"),
        ({"intervals": [0, 2], "until": 3}, "last edge"),
        ({"discount": -0.1}, "0 or more"),
        ({"final": 0.5}, "for a series"),
        ({"final": {"x": (2, 1)}}, "least and the most"),
        ({"final": {"y": 1}}, "no series 'y'"),
        ({"worth": {"x": np.nan}}, "worth of x"),
        ({"starts": 0}, "whole number"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"model": stock(1), "objective": "catch", "parameter": "E", "span": (0, 1)}
    with pytest.raises(ModelError, match=message):
        best_effort(**arguments | change)


def test_the_controlled_model_is_a_model_file(goh, tmp_path):
    (tmp_path / "controlled.toml").write_text(goh.model.to_toml())
    run = agepop.simulate(agepop.load(tmp_path / "controlled.toml"), times=np.arange(0.5, 8))
    assert run["spray"].tolist() == goh.schedule["spray"].tolist()
    assert goh.run.accumulated("cost").sum() + 0.3 == pytest.approx(goh.value)


def test_the_file_gives_it_back_whole(goh, tmp_path):
    goh.save(tmp_path / "best.h5")
    back = agepop.read(tmp_path / "best.h5")
    np.testing.assert_equal(back.summary(), goh.summary())
    assert (back.model, back.final, back.worth) == (goh.model, goh.final, goh.worth)
    assert str(back) == str(goh)
    assert back.run["y"].tolist() == goh.run["y"].tolist()
    with xarray.open_dataset(tmp_path / "best.h5", engine="h5netcdf") as data:
        assert data["release"].sel(t=2.5) == goh.schedule["release"][2]


@pytest.mark.slow
def test_a_span_far_too_wide_gives_the_same_constant_effort():
    narrow, wide = (
        best_effort(stock(0.5), "catch", "E", (0, top), until=30, intervals=1) for top in (1, 1e4)
    )
    assert wide.value == pytest.approx(narrow.value, rel=1e-6)


@pytest.mark.slow
def test_pulses_are_found_where_no_constant_effort_pays():
    model = stock(1, rate="0.1 * x * (1 - x) - catch")
    model = model._replace(define={**model.define, "profit": "catch - 0.3 * (E > 0)"})
    with warnings.catch_warnings(action="ignore", category=AgepopWarning):
        best = best_effort(model, "profit", "E", (0, 2), until=8, intervals=8)
    assert best.constant_value == 0
    assert best.value > 0.55  # a last interval at full effort alone gives 0.58
