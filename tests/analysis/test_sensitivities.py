"""Derivatives of a run, against closed forms and against extrapolated differences of runs."""

import numpy as np
import pytest

import agepop
from agepop import Model, sensitivities

pytestmark = pytest.mark.slow
TIMES = np.array([0.437, 1.913, 3.771])
STOCK = {
    "max_age": 6,
    "mortality": "mu + 0.1 * x.total",
    "fertility": "b * (a >= 1.2)",
    "initial": "exp(-a)",
}


def stock(parameters=(), define=None, variables=None, events=None, **keys):
    return Model(
        parameters={"mu": 0.3, "b": 1.5, **dict(parameters)},
        populations={"x": STOCK | keys},
        **{"define": define, "variables": variables, "events": events},
    )


def logistic(parameters, rate="0", events=None, **keys):
    y = {"rate": f"r * y * (1 - y) + {rate}", "initial": 0.2, **keys}
    return Model(parameters={"r": 1.3, **parameters}, variables={"y": y}, events=events)


def two_states(parameters, second=(), **move):
    y = {"max_age": 6, "mortality": 0.2, "fertility": 0, "initial": 0, **dict(second)}
    x = STOCK | {"recruitment": "x.births + y.total"}
    return Model(
        parameters={"mu": 0.3, "b": 1.5, **parameters},
        populations={"x": x, "y": y},
        transitions={"move": {"from": "x", "to": "y", **move}},
    )


def gap_to_differences(model, found):
    """The largest, for the size of each derivative and of the series that it is taken of."""
    worst = 0.0
    for j, (name, value) in enumerate(found.parameters.items()):

        def central(h, name=name, value=value):
            models = (model.with_parameters(**{name: value + side * h}) for side in (1, -1))
            runs = [agepop.simulate(m, times=found.t, rtol=1e-11) for m in models]
            return np.column_stack([runs[0][y] - runs[1][y] for y in found.series]) / (2 * h)

        expected = (4 * central(1e-4 * value) - central(2e-4 * value)) / 3
        sizes = np.abs(expected).max(axis=0) + np.abs(found.values / value).max(axis=0) + 1e-300
        worst = np.maximum(worst, (np.abs(found.jacobian[..., j] - expected) / sizes).max())
    return worst


def test_logistic_growth_has_the_derivatives_of_its_closed_form():
    model = Model(
        parameters={"r": 0.7, "K": 5}, variables={"n": {"rate": "r*n*(1 - n/K)", "initial": "K/10"}}
    )
    found = sensitivities(model, ["r", "K", "n.initial"], times=TIMES)
    n, fall = 5 / (1 + 9 * np.exp(-0.7 * TIMES)), np.exp(-0.7 * TIMES)
    assert found.derivatives["n"]["r"] == pytest.approx(TIMES * n * (1 - n / 5), rel=1e-7)
    assert found.elasticities["n"]["K"] == pytest.approx(1, rel=1e-7)  # it moves the start too
    assert found.derivatives["n"]["n.initial"] == pytest.approx((2 * n) ** 2 * fall, rel=1e-7)
    assert found.parameters["n.initial"] == 0.5


def test_a_variable_that_starts_at_zero_has_a_derivative_by_its_start():
    model = Model(parameters={"r": 0.7, "n0": 1}, variables={"n": {"rate": "r*n", "initial": "n0"}})
    for start in (1, 0):
        found = sensitivities(model.with_parameters(n0=start), "n0", times=TIMES)
        assert found.derivatives["n"]["n0"] == pytest.approx(np.exp(0.7 * TIMES), rel=1e-7)


def test_ages_of_maturity_and_of_death_have_the_derivatives_of_the_steady_stock():
    x = {"max_age": "A", "mortality": "mu * (a >= tau)", "recruitment": 1, "initial": 1}
    model = Model(
        parameters={"A": 5, "tau": 2, "mu": 0.4},
        define={"adults": "integral(x.density * (a >= tau))"},
        populations={"x": x},
    )
    found = sensitivities(model, [*model.parameters, "x.initial"], times=[1, 7], series="adults")
    old = np.exp(-0.4 * 3)  # adults = (1 - old) / mu, once the founders have gone
    late = {name: slopes[1] for name, slopes in found.derivatives["adults"].items()}
    expected = {"A": old, "tau": -old, "mu": 3 * old / 0.4 - (1 - old) / 0.16, "x.initial": 0}
    assert late == pytest.approx(expected, abs=1e-8)
    assert found.elasticities["adults"]["x.initial"][0] == pytest.approx(1)
    assert set(found.methods.values()) == {"variational"}


def test_a_lag_has_the_derivative_of_the_method_of_steps():
    model = Model(parameters={"L": 1}, variables={"y": {"rate": "-delay(y, L)", "initial": 1}})
    found = sensitivities(model, times=[0.5, 1.5, 2.5])
    # y = 1 - t + (t - L)² / 2 - (t - 2L)³ / 6, each term from where it is 0
    assert found.derivatives["y"]["L"] == pytest.approx([0, -0.5, -1.5 + 0.25], abs=1e-8)
    assert found.methods == {"L": "variational"}


def test_a_threshold_event_has_the_derivatives_of_its_sawtooth():
    model = Model(
        parameters={"r": 1, "top": 3, "kept": 0.5},
        variables={"y": {"rate": "r * y", "initial": 1}},
        events={"cull": {"when": "y > top", "set": {"y": "kept * y"}}},
    )
    found = sensitivities(model, times=[2])  # y = kept² exp(r t) after two culls
    final = {name: x[0] for name, x in found.elasticities["y"].items()}
    assert final == pytest.approx({"r": 2, "top": 0, "kept": 2}, abs=1e-6)
    assert set(found.methods.values()) == {"variational"}


SIZE = {"L": {"rate": "g * (3 - x.L) / (1 + x.total)", "at_birth": "L0", "initial": "L0 + a / 3"}}
BELL = "exp(-(a - other(a))^2 / w)"
VARIATIONAL = {
    "maturity at a length": stock({"k": 0.4}, fertility="b * (1 - exp(-k * a) > 0.45)"),
    "a window of ages": stock({"s": 1.7}, effort="0.5 * (s <= a < 2 * s)"),
    "a step beside a fixed one": stock({"s": 2}, mortality="mu * (a > s) + 0.1 * floor(a)"),
    "classes of age": stock({"w": 1.3}, mortality="mu * floor(a / w)"),
    "founders that end at maturity": stock(
        {"s": 1.4}, fertility="b * (a >= s)", initial="where(a < s, 0.2, exp(s - a))"
    ),
    "founders with a trait": stock(
        {"s": 2.2, "g": 0.5, "L0": 0.3}, traits=SIZE, fertility="b * x.L^2", initial="a < s"
    ),
    "unbounded ages": stock({"s": 1.4}, max_age=None, effort="0.3 * (a > s)"),
    "a lag in a total": stock({"lag": 0.83}, recruitment="2 / (1 + delay(x.births, lag))"),
    "a lag in a lag": logistic({"s": 0.6}, "0.3 * delay(y * delay(y, s), 0.45)"),
    "an open season": stock({"s": 0.35}, effort="0.8 * (mod(t, 1) < s) * (a > 1)"),
    "the length of the year": logistic({"P": 1.1}, "-0.4 * y * (mod(t + 0.1, P) < 0.5)"),
    "a rule with a trigger": logistic({"c": 0.5}, "-0.2 * y * (y > c)"),
    "a trigger in a stock": stock({"c": 1.1}, effort="0.05 * (x.total > c)"),
    "a kink in the state": logistic({"c": 0.5}, "-0.4 * max(y - c, 0)"),
    "dates that move": logistic(
        {"d": 0.3, "P": 0.9}, events={"e": {"at": "d", "every": "P", "set": {"y": "y^2 + t / 9"}}}
    ),
    "a cull and a release": stock(
        {"h": 0.3},
        events={"e": {"at": 1, "every": 1, "catch": {"x": "h * (a > 1)"}, "add": {"x": "h * a"}}},
    ),
    "a quota that is met": stock({"q": 0.002}, quota="q * (1 < a < 2)", inflow="q * a"),
    "a pulse of births": stock(fertility="b * pulse(1.5)"),
    "a total that reads itself": stock(fertility="b / (1 + x.births)"),
    "shading": stock(mortality="mu * older(x.density)"),
    "a kernel": stock({"w": 30}, mortality=f"mu * integral(other(x.density) * {BELL})"),
    "a transition": two_states({"k": 0.6, "s": 0.7}, rate="k * (a > s)"),
    "a transition at an age": two_states({"k": 0.6}, when="a >= 2", share="k", age="reset"),
    "a shorter life": two_states({"k": 0.6}, {"max_age": 2.5}, rate="k"),
}  # fmt: skip


@pytest.mark.parametrize("name", VARIATIONAL)
def test_the_variational_equations_agree_with_differences(name):
    found = sensitivities(VARIATIONAL[name], times=TIMES)
    assert found.reasons == {}
    assert gap_to_differences(VARIATIONAL[name], found) < 1e-6


DIFFERENCED = {
    "a flow is read": stock({"s": 1.5}, fertility="b * pulse(s)"),
    "travels with the cohorts": stock({"s": 0.6}, recruitment="x.births * (t < s)"),
    "no fixed age": stock({"s": 0.9, "g": 0.5, "L0": 0.3}, traits=SIZE, fertility="x.L > s"),
    "fell short": stock({"s": 0.1}, quota="s * (a > 2)", mortality=0.3),
    "reached its floor": logistic({"s": 0.3}, "-s * (t < 2.5) + 0.1 * (t > 2.5)", floor=0),
}


@pytest.mark.parametrize("reason", DIFFERENCED)
def test_what_they_cannot_follow_is_called_a_difference_and_has_its_error(reason):
    found = sensitivities(DIFFERENCED[reason], "s", times=TIMES)
    assert found.methods == {"s": "differences"}
    assert reason in str(found)
    assert gap_to_differences(DIFFERENCED[reason], found) < 1e-6
    assert 0 < found.jacobian_error.max() < 1e-5


def test_only_the_series_that_reads_a_moving_age_is_a_difference():
    model = stock({"A": 4.3}, max_age="A")
    found = sensitivities(model, "A", times=TIMES)
    assert found.methods == {"A": "mixed"}
    assert [y for y, error in found.errors.items() if error["A"][0] > 0] == ["x.deaths"]
    assert gap_to_differences(model, found) < 1e-6


def test_a_computed_start_and_its_past_do_not_move():
    model = stock(recruitment="2 * b / (1 + delay(mu * x.total, 0.8))")
    model = model.starting_from(agepop.simulate(model, until=2))
    found = sensitivities(model, times=2 + TIMES)
    assert found.reasons == {}
    assert gap_to_differences(model, found) < 1e-6


def test_an_output_on_a_moving_jump_has_no_derivative():
    model = agepop.load("blowflies")
    with pytest.warns(agepop.AgepopWarning, match="by tau does not exist for adults at t = 1.5,"):
        found = sensitivities(model, ["tau", "p"], until=2, every=0.5, series="adults")
    assert np.isnan(found.derivatives["adults"]["tau"]).tolist() == [0, 0, 0, 1, 0]
    assert np.isfinite(found.derivatives["adults"]["p"]).all()
    assert found.methods["tau"] == "variational"


@pytest.mark.parametrize(
    "model",
    [
        stock({"s": 2}, fertility="(a > s) * (a > 2)"),
        logistic({"s": 1}, "-0.1 * y * max(s, 1)"),
        logistic({"s": 1}, "-0.1 * y * (mod(t, 1) < s)"),
        logistic({"s": 1.913}, events={"e": {"at": "s", "set": {"y": "y / 2"}}}),
    ],
)
def test_a_parameter_at_a_kink_has_no_derivative(model):
    with pytest.warns(agepop.AgepopWarning, match="by s does not exist"):
        found = sensitivities(model, "s", times=TIMES)
    assert np.isnan(found.jacobian[1, 0, 0])


def test_the_equations_follow_steps_that_part_or_leave():
    model = stock({"s": 2.5, "u": 2.5}, effort="(a > s) + (a > u) + (a > 2 * s)")
    for s in (2.5, 2.7, 3.4):
        moved = model.with_parameters(s=s)
        found = sensitivities(moved, "s", times=TIMES)
        assert found.reasons == {}
        assert gap_to_differences(moved, found) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "nu"}, "parameters: unknown parameter 'nu'.*mu"),
        ({"parameters": []}, "parameters must be a list of names"),
        ({"parameters": 3}, "parameters must be a list of names"),
        ({"series": "x.totl"}, "unknown series.*x.total"),
        ({"rtol": 2}, "rtol is 2"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(agepop.ModelError, match=message):
        sensitivities(stock(), until=1, **options)


def test_its_file_and_its_table_have_every_derivative(tmp_path):
    found = sensitivities(stock({"A": 4.3}, max_age="A"), ["A", "x.initial"], times=TIMES)
    found.save(tmp_path / "found.h5")
    again = agepop.read(tmp_path / "found.h5")
    assert str(again) == str(found)
    table = again.columns()
    rows = (table["series"] == "x.deaths") & (table["parameter"] == "A")
    assert table["derivative"][rows].tolist() == found.derivatives["x.deaths"]["A"].tolist()
    assert set(table["method"][rows]) == {"differences"}
    assert set(table["method"][~rows]) == {"variational"}
