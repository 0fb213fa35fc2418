"""The log-likelihood as a function of a vector."""

import math
import pickle

import emcee
import numpy as np
import pytest
from scipy import optimize, stats

import agepop
from agepop import Model, ModelError, SolverError

pytestmark = pytest.mark.slow

T = np.arange(1.0, 9)
Y = np.array([41, 18, 20, 8, 11, 2, 5, 1])
DECAY = Model(parameters={"mu": 0.4, "q": 1}, variables={"x": {"rate": "-mu * x", "initial": 50}})
LAWS = {
    "normal": lambda m, sigma: stats.norm(m, sigma).logpdf(Y),
    "lognormal": lambda m, sigma: stats.lognorm(sigma, scale=m).logpdf(Y),
    "poisson": lambda m: stats.poisson(m).logpmf(Y),
    "negative-binomial": lambda m, k: stats.nbinom(k, k / (k + m)).logpmf(Y),
}


def differences(f, x):
    return [(f(x + step) - f(x - step)) / (2 * step.sum()) for step in 1e-4 * np.diag(x)]


@pytest.mark.parametrize("noise", LAWS)
def test_it_and_its_gradient_are_those_of_scipys_laws_about_the_closed_form(noise):
    def exact(x):
        mu, q, *size = x
        return LAWS[noise](q * 50 * np.exp(-mu * T) * math.expm1(mu) / mu, *size).sum()

    arguments = DECAY, {"t": T, "y": Y}, {"q * accumulated(x)": "y"}, ["mu", "q"]
    f = pickle.loads(pickle.dumps(agepop.log_likelihood(*arguments, noise=noise)))
    x = np.array([0.3, 0.8, 3.0])[: len(f.names)]
    assert f(x) == pytest.approx(exact(x), rel=1e-8)
    assert f.gradient(x) == pytest.approx(differences(exact, x), rel=1e-6)

    fit = agepop.fit(*arguments, noise=noise, starts=1)
    g = fit.log_likelihood_function()
    assert (g.names, g(x)) == (f.names, pytest.approx(f(x)))
    assert g(g.initial) == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert g.gradient(g.initial) * g.initial == pytest.approx(0 * x, abs=1e-2)


def test_ages_with_a_noise_for_each_series_in_scipys_optimiser():
    fish = {"mortality": "mu", "recruitment": "R", "initial": 0}
    model = Model(parameters={"mu": 0.4, "R": 30}, populations={"fish": fish})
    data = {
        "t": T,
        "young": [22, 31, 19, 24, 14, 35, 25, 20],
        "all": [25, 37, 52, 50, 60, 57, 66, 61],
    }
    arguments = model, data, {"fish[0:1]": "young", "fish.total": "all"}, ["mu", "R"]
    noise = {"young": "negative-binomial", "all": "lognormal"}
    f = agepop.log_likelihood(*arguments, noise=noise)
    assert f.names == ("mu", "R", "fish[0:1].dispersion", "fish.total.sigma")
    assert f.gradient(f.initial)[:2] == pytest.approx(differences(f, f.initial)[:2], rel=1e-5)

    def cost(logs):
        value, gradient = f.value_and_gradient(np.exp(logs))
        return -value, -gradient * np.exp(logs)

    found = optimize.minimize(cost, np.log(f.initial), jac=True, method="L-BFGS-B")
    best = agepop.fit(*arguments, noise=noise, starts=1).log_likelihood
    assert -found.fun == pytest.approx(best, abs=1e-5)


def test_it_is_minus_infinity_where_the_data_cannot_arise():
    model = Model(parameters={"r": 0.01}, variables={"x": {"rate": "r * x^2", "initial": 1}})
    data, bounds = {"t": T, "x": Y}, {"r": (-1, 0.5)}
    f = agepop.log_likelihood(model, data, ["x"], ["r", "x.initial"], bounds=bounds)
    assert f.bounds.tolist() == [[-1, 0.5], [0, math.inf], [0, math.inf]]
    assert math.isfinite(f([-1, 1, 1]))
    outside = [[-2, 1, 1], [0, -1, 1], [0, 1, 0], [0, 1, -1], [math.nan, 1, 1], [0, math.inf, 1]]
    for x in [*outside, [0.4, 1, 1], [0, 0, 1]]:  # then a run that blows up, and one that stays 0
        assert f(x) == f.value_and_gradient(x)[0] == -math.inf
        assert np.isnan(f.gradient(x)).all()
    with pytest.raises(ModelError, match=r"for each of r, x\.initial, sigma"):
        f([1, 2])
    with pytest.raises(SolverError):
        agepop.log_likelihood(model.with_parameters(r=0.4), data, ["x"], ["r"])


def test_the_gradient_holds_at_a_bound_of_zero():
    f = agepop.log_likelihood(DECAY, {"t": T, "x": Y}, ["x"], ["mu"], noise="poisson")
    assert f.gradient([0]) == pytest.approx([T @ (50 - Y)])


def test_counts_with_no_more_scatter_than_poissons_give_a_finite_start():
    data = {"t": T, "x": (50 * np.exp(-0.4 * T)).round()}
    fit = agepop.fit(DECAY, data, ["x"], ["mu"], noise="negative-binomial", starts=1)
    f = fit.log_likelihood_function()
    assert fit.dispersions["x"] == math.inf > f.initial[1]
    assert f(f.initial) == pytest.approx(fit.log_likelihood)


def test_emcee_finds_the_known_posterior_of_a_slope_and_its_noise():
    """Under the prior 1 / σ, the slope has Student's law and S / σ² that of χ², both with n - 1."""
    y = np.array([1.3, 1.7, 3.4, 3.8, 5.3, 5.6, 7.4, 7.7])
    model = Model(parameters={"b": 1}, variables={"x": {"rate": "b", "initial": 0}})
    f = agepop.log_likelihood(model, {"t": T, "x": y}, ["x"], ["b"], noise="normal")
    sampler = emcee.EnsembleSampler(10, 2, lambda x: f(x) - math.log(abs(x[1])))
    random = np.random.RandomState(0)
    start = emcee.State(
        f.initial * random.lognormal(0, 0.02, (10, 2)), random_state=random.get_state()
    )
    sampler.run_mcmc(start, 700)
    b, sigma = sampler.get_chain(discard=100, flat=True).T
    best = T @ y / (T @ T)
    squares = np.square(y - best * T).sum()
    student = stats.t(7).cdf((b - best) / math.sqrt(squares / 7 / (T @ T)))
    for shares in student, stats.chi2(7).cdf(squares / sigma**2):
        assert stats.kstest(shares, "uniform").statistic < 0.1  # of some 200 independent draws
