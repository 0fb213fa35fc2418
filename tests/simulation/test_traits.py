import numpy as np
import pytest
from scipy.integrate import quad

import agepop
from agepop import Model, simulate


def herd(traits, define=None, **keys):
    keys = {"mortality": 1, "recruitment": 1, "initial": "exp(-a)", "traits": traits} | keys
    return Model(populations={"x": keys}, define=define)


def trait(rate, at_birth=0, initial=0):
    return {"rate": rate, "at_birth": at_birth, "initial": initial}


@pytest.mark.parametrize("speed", [0.5, 300])
def test_growth_towards_a_limit(speed):
    length = trait(f"{speed} * (2 - x.L)", 0, f"2 - 2 * exp(-{speed} * a)")
    run = simulate(herd({"L": length}, {"sum": "integral(x.L * x.density)"}), until=4, rtol=1e-9)
    np.testing.assert_allclose(run["sum"], 2 - 2 / (1 + speed), rtol=1e-8)


def test_a_nonlinear_trait_feeds_another_and_sets_mortality():
    traits = {
        "L": trait("1 - x.L^2", 0, "tanh(a)"),
        "R": trait("x.L", 0, "a + log(1 + exp(-2 * a)) - log(2)"),
    }
    define = {"sum": "integral(x.R * x.density)"}
    model = herd(traits, define, mortality="2 * x.L", initial="1 - tanh(a)^2", max_age=12)
    run = simulate(model, until=15, every=1, rtol=1e-9)
    expected = quad(lambda a: np.log(np.cosh(a)) / np.cosh(a) ** 2, 0, 12, epsabs=1e-13)[0]
    np.testing.assert_allclose(run["sum"], expected, rtol=1e-8)
    ages = np.array([0.3, 2, 5])
    np.testing.assert_allclose(run.trait("x.L", t=15, ages=ages), np.tanh(ages), atol=1e-7)


def test_a_trait_may_be_negative_and_set_at_birth_by_the_time():
    model = herd({"born": trait(0, "t - 1", "-1 - a")}, {"sum": "integral(x.born * x.density)"})
    run = simulate(model, until=4, rtol=1e-9)
    np.testing.assert_allclose(run["sum"], run.t - 2, atol=1e-8)


def test_arrivals_take_on_the_trait_of_their_cohort():
    define = {"sum": "integral(x.L * x.density)"}
    model = herd({"L": trait(1, 0, "a")}, define, inflow="exp(-a)", initial="(1 + a) * exp(-a)")
    np.testing.assert_allclose(simulate(model, until=5, rtol=1e-9)["sum"], 3, rtol=1e-8)


def test_a_trait_that_is_not_a_number_is_named():
    with pytest.raises(agepop.SolverError, match=r"the rate of x\.L is not a number at age"):
        simulate(herd({"L": trait("sqrt(1 - t)")}), until=2)


def test_the_steps_with_a_trait_grow_as_for_order_eight():
    model = agepop.load("size-structure")
    loose, tight = (simulate(model, rtol=rtol).stats["steps"] for rtol in (1e-7, 1e-11))
    assert 4 / np.log10(tight / loose) > 6.5
