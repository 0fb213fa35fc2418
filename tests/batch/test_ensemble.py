"""Ensembles: their draws, their statistics against closed forms, and what they refuse."""

import numpy as np
import pytest
from scipy import stats

import agepop
from agepop import AgepopWarning, Model, ModelError, ensemble

pytestmark = pytest.mark.slow

GROWTH = Model(parameters={"r": 0, "x0": 1}, variables={"x": {"rate": "r * x", "initial": "x0"}})
VOLES = Model(
    parameters={"mu": 1, "beta": 1},
    populations={"v": {"mortality": "mu", "fertility": "beta", "initial": "3 * (a < 1)"}},
)
SPAN = {"until": 4, "every": 1}


def test_each_run_has_its_own_parameters_and_they_follow_their_distributions():
    given = {"r": stats.norm(0.1, 0.2), "x.initial": stats.poisson(4, loc=1)}
    e = ensemble(GROWTH, 2000, parameters=given, **SPAN)
    r, x0 = e.parameters["r"], e.parameters["x.initial"]
    assert e["x"] == pytest.approx(x0[:, None] * np.exp(np.outer(r, e.t)), rel=1e-5)
    assert stats.kstest(r, given["r"].cdf).pvalue > 0.01
    assert x0.mean() == pytest.approx(5, abs=4 * 2 / 2000**0.5)
    assert abs(np.corrcoef(r, x0)[0, 1]) < 4 / 2000**0.5
    table = e.columns()
    assert list(table) == ["run", "t", "r", "x.initial", "x"]
    assert table["x"] == pytest.approx(table["x.initial"] * np.exp(table["r"] * table["t"]), 1e-5)


def test_a_draw_depends_on_neither_the_other_parameters_nor_the_number_of_runs():
    def drawn(runs, seed=3, **given):
        return ensemble(GROWTH, runs, seed=seed, parameters=given, **SPAN).parameters

    both = drawn(9, x0=stats.expon(), r=stats.norm())
    assert (drawn(4, r=stats.norm())["r"] == both["r"][:4]).all()
    assert (drawn(4, r=[0, 1, 2, 3], x0=stats.expon())["x0"] == both["x0"][:4]).all()
    assert not np.isin(drawn(9, seed=4, r=stats.norm())["r"], both["r"]).any()


def test_the_statistics_of_a_lognormal_ensemble():
    runs, rate = 4000, stats.norm(-0.1, 0.2)
    e = ensemble(GROWTH, runs, parameters={"r": rate}, **SPAN)
    final = stats.lognorm(4 * 0.2, scale=np.exp(-0.4))
    assert e.quantiles("x")[:, -1] == pytest.approx(final.ppf([0.025, 0.5, 0.975]), rel=0.12)
    assert e.quantiles("x", 0.5).shape == e.t.shape
    mean, error = e.mean("x")
    assert error[-1] == pytest.approx(final.std() / runs**0.5, rel=0.15)
    assert mean[-1] == pytest.approx(final.mean(), abs=4 * error[-1])
    growth = e.growth_rate("x", since=1, until=3)
    assert growth.error == pytest.approx(0.2 / runs**0.5, rel=0.05)
    assert growth.value == pytest.approx(-0.1, abs=4 * growth.error)
    risk = e.risk("x", 0.6, since=1)
    assert (abs(risk.probability - rate.cdf(np.log(0.6) / risk.t)) < 4 * risk.error).all()
    interval = stats.binomtest(round(runs * risk.probability[-1]), runs).proportion_ci()
    assert (risk.low[-1], risk.high[-1]) == pytest.approx(interval)


def test_a_risk_remembers_a_fall_but_sees_only_the_outputs():
    swing = Model(parameters={"k": 1}, variables={"x": {"rate": "-k * cos(t)", "initial": 1}})
    given = {"k": [0.2, 0.6, 0.9, 0.1]}
    risk = ensemble(swing, 4, parameters=given, times=np.pi * np.array([0, 0.5, 1])).risk("x", 0.5)
    assert risk.probability.tolist() == [0, 0.5, 0.5]
    assert risk.first.tolist() == [np.inf, np.pi / 2, np.pi / 2, np.inf]
    coarse = ensemble(swing, 4, parameters=given, times=[0, np.pi]).risk("x", 0.5)
    assert (coarse.probability[-1], coarse.high[-1]) == (0, pytest.approx(1 - 0.025**0.25))
    assert "judged at the 2 outputs only" in str(coarse)


def test_densities_are_not_said_to_be_safe_from_extinction():
    e = ensemble(VOLES, 2, parameters={"mu": [3, 4]}, **SPAN)
    with pytest.warns(AgepopWarning, match="without reaching 0"):
        e.risk("v.total")


def test_a_growth_rate_that_has_not_settled_warns():
    model = agepop.load("logistic-renewal")
    e = ensemble(model, 40, parameters={"beta0": stats.uniform(9, 7)}, until=60, every=10)
    with pytest.warns(AgepopWarning, match="no long-run rate"):
        e.growth_rate("pop.total")
    assert e.growth_rate("pop.total", since=40).value == pytest.approx(0, abs=1e-6)


def test_failed_runs_are_named_and_every_statistic_that_lacks_them_warns():
    model = Model(parameters={"r": 1}, variables={"x": {"rate": "r * x^2", "initial": 1}})
    with pytest.warns(AgepopWarning, match=r"1 of 3 runs did not finish. At run 1 \(r = 2\)"):
        e = ensemble(model, 3, parameters={"r": [0.5, 2, -1]}, times=[0, 1])
    assert (list(e.failures), e.failed.tolist()) == ([1], [False, True, False])
    for statistic in (e.mean, e.quantiles, e.growth_rate):
        with pytest.warns(AgepopWarning, match="1 of 3 runs lack values"):
            statistic("x")
    assert e.summary()["final"]["x"]["mean"] == pytest.approx(1.25, rel=1e-4)
    assert e.summary()["final"]["x"]["missing"] == 1
    assert "biases" in str(e)
    assert "Biased" in e.plot().axes[0].texts[0].get_text()


def test_a_run_that_outgrows_its_limit_keeps_what_it_has_and_the_risk_is_bracketed():
    options = {"individuals": True, "series": "v.total", **SPAN}
    whole = ensemble(VOLES, 500, **options)
    with pytest.warns(AgepopWarning, match="outgrew 6 individuals"):
        cut = ensemble(VOLES, 500, max_individuals=6, **options)
    known = np.isfinite(cut["v.total"])
    assert known[:, 0].all()
    assert (known[:, -1] == ~cut.failed).all()
    assert (cut["v.total"][known] == whole["v.total"][known]).all()
    with pytest.warns(AgepopWarning, match="may be that much higher"):
        risk = cut.risk("v.total")
    true = whole.risk("v.total")
    assert risk.probability[-1] < true.probability[-1] < risk.probability[-1] + risk.unknown[-1]
    assert (risk.high >= true.high).all()
    assert (np.isnan(risk.first) == cut.failed).all()
    assert "at least" in str(risk)
    assert true.probability[-1] == pytest.approx(0.8**3, abs=4 * true.error[-1])
    with pytest.raises(ModelError, match="no mean logarithm"):
        whole.growth_rate("v.total")


def test_individuals_take_each_runs_parameters_and_give_the_models_units():
    mu = np.array([0.1, 0.1, 0.5, 0.3])
    model = VOLES.with_parameters(beta=0)
    e = ensemble(model, 4, individuals=True, scale=5000, parameters={"mu": mu}, **SPAN)
    assert e["v.total"] == pytest.approx(3 * np.exp(-np.outer(mu, e.t)), abs=0.05)
    assert (e["v.total"][0] != e["v.total"][1]).any()


def test_chance_that_changes_nothing_is_refused_or_warned_of():
    with pytest.raises(ModelError, match="only variables"):
        ensemble(GROWTH, 3, individuals=True, **SPAN)
    with pytest.warns(AgepopWarning, match="All runs are the same"):
        ensemble(agepop.load("good-and-bad-years").with_parameters(spread=0), 3)


def test_white_noise_gives_the_growth_rate_and_the_risk_of_a_random_walk():
    x = {"rate": "(r + w) * x", "initial": 1}
    noise = {"w": {"every": 1, "sd": 0.3}}
    model = Model(parameters={"r": 0}, noise=noise, variables={"x": x})
    e = ensemble(model, 2000, until=10, every=1)
    growth, risk = e.growth_rate("x"), e.risk("x", 1, since=1)
    assert growth.error == pytest.approx(0.3 / (10 * 2000) ** 0.5, rel=0.05)
    assert growth.value == pytest.approx(0, abs=4 * growth.error)
    # Sparre Andersen: a symmetric walk stays positive for n steps with chance C(2n, n) / 4^n.
    stays = stats.binom.pmf(risk.t, 2 * risk.t, 0.5)
    assert (abs(risk.probability - (1 - stays)) < 4 * risk.error).all()


def test_run_0_is_the_run_that_simulate_gives():
    model = agepop.load("good-and-bad-years")
    e = ensemble(model, 30, seed=7, until=8, every=1)
    alone = agepop.simulate(model, seed=7, until=8, every=1)
    np.testing.assert_array_equal(e["birds.total"][0], alone["birds.total"])
    assert f"growth rate of birds.total: {e.growth_rate('birds.total').value:.4g}" in str(e)


def test_parameters_can_come_from_a_fit():
    t = np.arange(1.0, 13)
    counts = 2 * np.exp(0.2 * t + 0.05 * np.random.default_rng(0).normal(size=len(t)))
    model = Model(parameters={"r": 0.1}, variables={"x": {"rate": "r * x", "initial": 1}})
    fit = agepop.fit(model, {"t": t, "x": counts}, observe={"x": "x"}, estimate=["r", "x.initial"])
    e = ensemble(fit.model, 50, seed=2, parameters=fit, times=[12])
    np.testing.assert_equal(e.parameters, fit.draws(50, seed=2))
    assert e.mean("x").value == pytest.approx(2 * np.exp(2.4), rel=0.1)
    with pytest.raises(ModelError, match=r"fit\.model"):
        ensemble(model, 50, parameters=fit, times=[12])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing is random.*individuals=True"),
        ({"parameters": {}}, "nothing is random"),
        ({"scale": 10}, "scale is for whole individuals"),
        ({"max_individuals": 10}, "max_individuals is for whole individuals"),
        ({"individuals": 100}, "give scale"),
        ({"individuals": True, "scale": 0}, "must be positive"),
        ({"individuals": True, "method": "upwind"}, "method has no effect"),
        ({"individuals": True, "series": "v.totl"}, "Did you mean"),
        ({"individuals": True, "seed": -1}, "seed is -1"),
        ({"individuals": True, "runs": 0}, "runs is 0"),
        ({"parameters": {"mu": [1, 2]}}, "2 values for 3 runs"),
        ({"parameters": {"mu": [1, 2, np.nan]}}, "finite numbers"),
        ({"parameters": {"mu": 2}}, "with_parameters"),
        ({"parameters": {"m": stats.norm()}}, "unknown parameter"),
        ({"parameters": {"mu": stats.norm(1, -1)}}, "Check its arguments"),
        ({"parameters": {"mu": stats.gamma}}, "Check its arguments"),
        ({"parameters": {"mu": stats.multivariate_normal([1, 1])}}, "of one variable"),
        ({"parameters": ["mu"]}, "must be a Fit"),
    ],
)
def test_a_bad_request_is_refused_with_its_remedy(options, message):
    with pytest.raises(ModelError, match=message):
        ensemble(VOLES, **{"runs": 3, **SPAN, **options})


def test_a_bad_question_is_refused():
    e = ensemble(GROWTH, 2, parameters={"r": [0, 1]}, **SPAN)
    with pytest.raises(ModelError, match="probabilities"):
        e.quantiles("x", [5, 95])
    with pytest.raises(ModelError, match="at least 2 of the outputs"):
        e.growth_rate("x", since=3.5)
    with pytest.raises(ModelError, match="the ensemble has no 'y'"):
        e.risk("y")
