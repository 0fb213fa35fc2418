"""The Lyapunov functions of Harrison and of Volterra, against closed forms."""

import pytest

import agepop
from agepop import ModelError, community

pytestmark = pytest.mark.slow


def web(**rates):
    variables = {x: {"rate": rate, "initial": 1} for x, rate in rates.items()}
    return community(agepop.Model(variables=variables))


def enriched(capacity):
    return community(agepop.load("rosenzweig-macarthur").with_parameters(K=capacity))


@pytest.mark.parametrize(("capacity", "holds"), [(1.01, True), (2, True), (2.001, False)])
def test_harrisons_test_holds_up_to_a_capacity_of_two(capacity, holds):
    found = enriched(capacity).harrison_test()
    assert found.holds == holds == ("no proof" in str(found))


def test_harrisons_function_rises_only_where_prey_are_few():
    pair = enriched(2.5)
    found = pair.harrison_test()
    assert 0.4 < found.point["N"] < 0.5
    assert found.rate(found.point) > 0
    assert (found.value((2, 2)), found.rate((2, 2))) == pytest.approx((0.3404357, -0.1))
    assert pair.harrison_test(window={"N": (0.51, 9)}).holds
    assert not pair.volterra_test().holds


def test_the_predator_may_come_first():
    found = web(y="y * (x / (1 + x) - 0.5)", x="x * (1 - x / 2.5 - y / (1 + x))").harrison_test()
    assert found.value({"x": 2, "y": 2}) == pytest.approx(0.3404357)


def test_volterras_weights_cancel_the_cross_terms_of_a_chain():
    found = community(agepop.load("food-chain")).volterra_test()
    assert (found.holds, found.neutral) == (True, False)
    assert list(found.weights.values()) == pytest.approx([1, 2, 4])
    assert found.rate((1, 2, 3)) == pytest.approx(-((1 - 3.5) ** 2) / 2)


def test_gohs_model_passes_with_his_weights():
    pair = community(agepop.load("goh"))
    assert pair.volterra_test(weights=(1, 1 + pair.equilibrium["prey"])).holds
    assert pair.volterra_test().holds
    wrong = pair.volterra_test(weights={"prey": 1, "predator": 100})
    assert wrong.rate(wrong.point) > 0


def test_closed_orbits_are_called_neutral_in_any_units():
    pair = web(x="x * (1 - 1e6 * y)", y="y * (1e-6 * x - 1)")
    volterra, harrison = pair.volterra_test(), pair.harrison_test()
    assert volterra.weights["y"] == pytest.approx(1e12)
    assert (volterra.neutral, harrison.neutral, harrison.holds) == (True, True, False)


@pytest.mark.parametrize(("a", "holds"), [(1.4999, True), (1.5001, False)])
def test_cyclic_competitors_pass_just_while_they_are_stable(a, holds):
    rates = {x: f"{x} * (1 - {x} - {a} * {y} - 0.5 * {z})" for x, y, z in ("xyz", "yzx", "zxy")}
    assert web(**rates).volterra_test().holds == holds


def test_other_forms_and_bad_arguments_are_refused():
    pair = web(x="x * (1 - x - y / (1 + x + y))", y="y * (x / (1 + x + y) - 0.2)")
    with pytest.raises(ModelError, match="no such product"):
        pair.harrison_test()
    with pytest.raises(ModelError, match="surround the equilibrium"):
        pair.volterra_test(window={"x": (5, 6)})
    with pytest.raises(ModelError, match="positive number for each"):
        pair.volterra_test(weights=(1, 0))
    with pytest.raises(ModelError, match="other's cost"):
        web(x="x * (1 - x - y / 2)", y="y * (1 - y - x / 2)").harrison_test()
    with pytest.raises(ModelError, match="delay"):
        web(x="x * (1 - delay(x, 1))").volterra_test()
