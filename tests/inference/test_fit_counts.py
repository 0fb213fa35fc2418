"""Counts as they are collected: totals, formulas, overdispersion, and a noise for each series."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import agepop
from agepop import AgepopWarning, ModelError
from agepop.batch.workers.ordered import in_order
from agepop.inference.fitting.driver import stated_problem
from agepop.inference.fitting.noise import noise_named

LIFE = Path(__file__).parents[1] / "cases" / "life"
DECAY = agepop.Model(
    time_unit="day",
    parameters={"mu": 0.2, "rho": 0.5},
    variables={"n": {"rate": "-mu * n", "initial": 2000}},
)
HERD = agepop.Model(
    parameters={"h": 0.3, "q": 0.5},
    populations={"deer": {"mortality": 0.1, "initial": "100 * exp(-a)"}},
    events={"cull": {"every": 1, "at": 1, "catch": {"deer": "h"}}},
)
DEATHS, T = "rho * accumulated(mu * n)", np.arange(1.0, 21)
NB = noise_named("negative-binomial")


def deaths(mu, rho, t=T, since=T - 1):
    return 2000 * rho * (np.exp(-mu * since) - np.exp(-mu * t))


def scattered(mean, k, seed=1):
    return stats.nbinom.rvs(k, k / (k + mean), random_state=seed)


def problem_of(model, data, observe, estimate, **options):
    unset = dict.fromkeys(("time", "sheet", "start", "bounds")) | {"noise": "normal"}
    return replace(stated_problem(model, data, observe, estimate, **unset | options)[0], rtol=1e-10)


def greatest(log_likelihood, guess):
    """By a search that knows nothing of least squares."""
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(
        lambda x: -log_likelihood(*np.exp(x)), np.log(guess), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


COUNTS = scattered(deaths(0.15, 0.3), 6)


def of_counts(mu, rho, k):
    return stats.nbinom.logpmf(COUNTS, k, k / (k + deaths(mu, rho))).sum()


@pytest.fixture(scope="module")
def reported():
    data = {"date": np.datetime64("2020-02-20") + T.astype(int), "y": COUNTS}
    options = {"noise": "negative-binomial", "start": "2020-02-20", "starts": 1}
    return agepop.fit(DECAY, data, {DEATHS: "y"}, ["mu", "rho"], **options)


@pytest.mark.slow
def test_the_reference_epidemic():
    cases = json.loads((LIFE / "expected.json").read_text("utf-8"))
    [case] = (case for case in cases if case["kind"] == "fit_counts")
    found = agepop.fit(
        agepop.load(LIFE / f"{case['model']}.toml"),
        {"t": case["t"], "cases": case["counts"]},
        {f"{case['factor']} * accumulated({case['series']})": "cases"},
        list(case["estimates"]),
        noise="negative-binomial",
        starts=1,
    )
    assert found.log_likelihood == pytest.approx(case["log_likelihood"], rel=1e-8)
    assert found.parameters == pytest.approx(case["estimates"], rel=1e-5)


@pytest.mark.parametrize("k", [1e-3, 0.7, 999, 1001, 1e5, np.inf])
def test_the_negative_binomial_density_and_its_slopes(k):
    y, m = np.array([0, 0, 1, 7, 400, 3000.0]), np.array([1e-9, 5, 0.2, 7, 350, 2e4])
    law = stats.poisson if np.isinf(k) else stats.nbinom

    def density(mean):
        return law.logpmf(y, mean) if np.isinf(k) else law.logpmf(y, k, k / (k + mean))

    assert NB.log_density(y, m, k) == pytest.approx(density(m), rel=1e-9, abs=1e-9)
    assert NB.residuals(y, m, k) ** 2 == pytest.approx(2 * (density(y) - density(m)), abs=1e-6)
    up, down = np.exp([1e-4, -1e-4])
    by_mean = (NB.log_density(y, m * up, k) - NB.log_density(y, m * down, k)) / 2e-4
    by_size = (NB.log_density(y, m, k * up) - NB.log_density(y, m, k * down)) / 2e-4
    assert m * NB.score(y, m, k) == pytest.approx(by_mean, rel=1e-5, abs=1e-6)
    assert NB.size_score(y, m, k) == pytest.approx(by_size, rel=1e-5, abs=1e-6)
    drawn = NB.draw(np.full(20_000, 7.0), k, np.random.default_rng(0))
    assert (drawn == 0).mean() == pytest.approx(
        np.exp(NB.log_density(y, m * 0 + 7, k)[0]), abs=0.01
    )


def test_a_mean_far_above_a_count_is_a_poor_fit():
    residual = noise_named("poisson").residuals(np.ones(1), np.array([1e20]), 1)
    assert residual == pytest.approx(-np.sqrt(2e20))


@pytest.mark.slow
def test_the_dispersion_is_estimated_with_the_parameters(reported):
    (mu, rho, k), height = greatest(of_counts, [0.15, 0.3, 6])
    assert reported.parameters == pytest.approx({"mu": mu, "rho": rho}, rel=1e-5)
    assert reported.dispersions[DEATHS] == pytest.approx(k, rel=1e-4)
    assert (reported.log_likelihood, reported.aic) == pytest.approx((height, 6 - 2 * height))
    for end in reported.dispersion_intervals[DEATHS]:
        assert 2 * (height - of_counts(mu, rho, end)) == pytest.approx(3.8415, abs=1e-3)

    mean, [adjusted] = deaths(mu, rho), reported.information.sizes
    slopes = np.column_stack([(deaths(mu + 1e-7, rho) - mean) / 1e-7, mean / rho])
    covariance = np.linalg.inv(slopes.T / (mean + mean**2 / adjusted) @ slopes)
    assert 0.7 * k < adjusted < k
    assert [*reported.standard_errors.values()] == pytest.approx(np.diag(covariance) ** 0.5, 1e-4)


@pytest.mark.slow
def test_a_profile_estimates_the_dispersion_anew(reported):
    drops = [
        reported.log_likelihood - greatest(lambda rho, k, mu=mu: of_counts(mu, rho, k), [0.3, 6])[1]
        for mu in reported.with_intervals("profile", workers=1).intervals["mu"]
    ]
    as_in_the_f_test = 20 * np.log1p(stats.t.ppf(0.975, 18) ** 2 / 18)
    assert 2 * np.array(drops) == pytest.approx(as_in_the_f_test, rel=0.05)
    assert drops[0] == pytest.approx(drops[1], rel=0.01)
    ends = reported.with_intervals("bootstrap", 0.8, samples=60, workers=1).intervals["mu"]
    wald = reported.with_intervals("wald", 0.8).intervals["mu"]
    assert ends == pytest.approx(wald, abs=0.25 * np.ptp(wald))


@pytest.mark.slow
def test_counts_no_more_scattered_than_poissons_give_poissons_fit():
    data = {"t": T, "y": np.round(deaths(0.15, 0.3) + (-1) ** T)}
    wide, plain = (
        agepop.fit(DECAY, data, {DEATHS: "y"}, ["mu", "rho"], noise=noise, starts=1)
        for noise in ("negative-binomial", "poisson")
    )
    assert wide.dispersions[DEATHS] == wide.dispersion_intervals[DEATHS][1] == np.inf
    assert wide.log_likelihood == pytest.approx(plain.log_likelihood)
    assert "no more scatter than Poisson's" in str(wide)
    for method in ("wald", "profile"):
        one, other = (x.with_intervals(method, workers=1).intervals["mu"] for x in (wide, plain))
        assert one == pytest.approx(other, rel=1e-4)


@pytest.mark.slow
def test_each_series_has_a_noise_of_its_own(tmp_path):
    random, surveyed = np.random.default_rng(2), T % 2 == 0
    survey = np.where(surveyed, 2000 * np.exp(-0.15 * T + random.normal(0, 0.2, 20)), np.nan)
    index = 2 * np.exp(-0.15 * T) + random.normal(0, 0.05, 20)

    def log_likelihood(mu, rho, k, sigma, spread):
        n = 2000 * np.exp(-mu * T)
        logs = stats.lognorm.logpdf(survey, sigma, scale=n)[surveyed]
        return of_counts(mu, rho, k) + logs.sum() + stats.norm.logpdf(index, n / 1000, spread).sum()

    (mu, rho, k, *sigmas), height = greatest(log_likelihood, [0.15, 0.3, 6, 0.2, 0.05])
    found = agepop.fit(
        DECAY,
        {"t": T, "y": COUNTS, "survey": survey, "index": index},
        {DEATHS: "y", "n": "survey", "n / 1000": "index"},
        ["mu", "rho"],
        noise={"n": "lognormal", "index": "normal", DEATHS: "negative-binomial"},
    )
    assert found.parameters == pytest.approx({"mu": mu, "rho": rho}, rel=1e-5)
    assert found.dispersions == pytest.approx({DEATHS: k}, rel=1e-4)
    assert found.aic == pytest.approx(10 - 2 * height)
    ratios = np.array([*found.sigmas.values()]) / sigmas
    assert ((ratios > 1) & (ratios < 1.05)).all()
    found.save(tmp_path / "fit.h5")
    assert str(agepop.read(tmp_path / "fit.h5")) == str(found)
    assert "n: lognormal noise, sigma" in str(found)


@pytest.mark.slow
def test_series_that_share_nothing_have_the_intervals_of_their_own_regressions():
    variables = {x: {"rate": f"-{mu} * {x}", "initial": 1} for x, mu in ("xp", "yq")}
    model, random = agepop.Model(parameters={"p": 1, "q": 1}, variables=variables), np.random
    logs = -0.3 * T + random.default_rng(0).normal(0, [[0.02], [0.5]], (2, 20))
    logs[1, 6:] = np.nan
    data, noise = {"t": T, "x": np.exp(logs[0]), "y": np.exp(logs[1])}, "lognormal"
    estimate = ["p", "q", "x.initial", "y.initial"]
    found = agepop.fit(model, data, ["x", "y"], estimate, noise={"x": noise, "y": noise}, starts=1)
    profiled = found.with_intervals("profile", workers=1)
    for name, y, n in zip("pq", logs, (20, 6), strict=True):
        line = stats.linregress(T[:n], -y[:n])
        reach = stats.t.ppf(0.975, n - 2) * line.stderr
        assert found.standard_errors[name] == pytest.approx(line.stderr, rel=1e-4)
        ends = line.slope - reach, line.slope + reach
        assert profiled.intervals[name] == pytest.approx(np.maximum(ends, 0), abs=0.01 * reach)


@pytest.mark.slow
def test_a_series_that_can_be_fitted_exactly_has_no_weight_to_estimate():
    data = {"t": T, "y": COUNTS, "n": np.where(T == 5, 900, np.nan)}
    noise = {"y": "negative-binomial", "n": "lognormal"}
    with pytest.warns(AgepopWarning) as heard:
        agepop.fit(DECAY, data, {DEATHS: "y", "n": "n"}, ["mu", "rho"], noise=noise, starts=1)
    assert any("nearly every observation of n" in str(w.message) for w in heard)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        (DEATHS, deaths),
        ("accumulated(rho * n) * mu", deaths),
        ("rho^2 * n + t", lambda mu, rho: rho**2 * 2000 * np.exp(-mu * T) + T),
        ("accumulated(n) / n^rho", lambda m, r: deaths(m, 1 / m) / (2000 * np.exp(-m * T)) ** r),
    ],
)
def test_formulas_have_exact_slopes(formula, exact, monkeypatch):
    problem = problem_of(DECAY, {"t": T, "y": T}, {formula: "y"}, ["mu", "rho"])
    monkeypatch.delattr(type(problem), "_differences")
    fitted, jacobian = problem.linearised(np.zeros(2), np.ones(2, bool), order=2)
    assert fitted == pytest.approx(exact(0.2, 0.5), rel=1e-8)
    assert problem.solve(np.zeros(2))[:, 0] == pytest.approx(fitted, rel=1e-8)
    slopes = [exact(0.2 + 0.2e-20j, 0.5), exact(0.2, 0.5 + 0.5e-20j)]
    assert pytest.approx(np.imag(slopes) * 1e20, rel=1e-6, abs=1e-6) == jacobian().T


@pytest.mark.slow
def test_a_total_holds_what_events_take_at_its_end():
    t = np.arange(1, 7)
    before = 100 * np.exp(-0.1 * t) * 0.8 ** (t - 1)
    data = {"t": t, "bag": 0.2 * before, "seen": 0.7 * 0.8 * before / np.e}
    data["seen"][1:] *= np.e
    observe = {"accumulated(deer.catch)": "bag", "q * deer[2:]": "seen"}
    found = agepop.fit(HERD, data, observe, ["h", "q"], starts=1)
    assert found.parameters == pytest.approx({"h": 0.2, "q": 0.7}, rel=1e-6)


@pytest.mark.slow
def test_a_total_follows_a_step_that_a_parameter_moves():
    model = agepop.Model(parameters={"s": 2.2}, variables={"n": {"rate": 0, "initial": 3}})
    problem = problem_of(model, {"t": T[:4], "y": T[:4]}, {"accumulated(n * (t > s))": "y"}, ["s"])
    fitted, jacobian = problem.linearised(np.zeros(1), np.ones(1, bool), order=2)
    assert fitted == pytest.approx([0, 0, 2.4, 3])
    assert jacobian()[:, 0] == pytest.approx([0, 0, -3 * 2.2, 0], abs=1e-5)


_ = None


def beginnings(t, y, other=None):
    data = {"t": t, "y": y, "other": other or [_] * len(t)}
    problem = problem_of(DECAY, data, {"accumulated(n)": "y"}, ["mu"])
    since = problem.since[:, 0]
    assert problem.solve(np.zeros(1))[:, 0] == pytest.approx(deaths(0.2, 5, problem.t, since), 1e-4)
    return since.tolist()


@pytest.mark.parametrize(
    ("t", "y", "other", "since"),
    [
        ([1, 2.5, 3, 7], [1, 1, 1, 1], None, [0, 1, 2.5, 3]),
        ([2, 1, 2, 3], [1, 1, 1, 1], None, [0, 1, 1, 2]),
        ([1, 2, 3, 4, 5, 6], [1, 1, _, 1, 1, 1], [1] * 6, [0, 1, 3, 4, 5]),
        ([1, 2, 3, 4, 5], [1, _, 1, 1, _], [1] * 5, [0, 2, 3]),
        ([1, 2, 3, 4, 5, 6], [_, 1, _, 1, _, 1], [1] * 6, [0, 2, 4]),
        ([1, 2, 3, 4, 5, 6], [_, 1, _, 1, _, 1], None, [0, 2, 4]),
        ([1, 2, 3, 4, 5, 6, 7, 8], [_, 1, _, _, _, 1, _, 1], [1] * 8, [0, 4, 6]),
        ([1, 2.5, 3, 7, 8.5], [1, _, 1, 1, 1], None, [0, 2.5, 3, 7]),
        ([0, 3, 4, 5], [_, _, 1, 1], None, [3, 4]),
        ([31, 59, 90, 120, 151], [1, 1, _, 1, 1], [1] * 5, [0, 31, 90, 120]),
    ],
)
def test_the_interval_that_a_count_covers(t, y, other, since):
    assert beginnings(t, y, other) == since


@pytest.mark.parametrize(
    ("t", "y", "message"),
    [
        ([1, 2, 4, 5, 6], [1] * 5, "row 3.*from 2 to 4, but most others cover 1"),
        ([5, 6, 7], [1] * 3, "from 0 to 5, but most others cover 1"),
        ([1, 2.5, 3, 7.7, 8.5], [1, _, 1, 1, 1], "from 1 to 3, but the column has an empty cell"),
    ],
)
def test_a_doubtful_interval_draws_a_warning(t, y, message):
    with pytest.warns(AgepopWarning, match=message):
        beginnings(t, y, [1] * len(t))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": {"q * n": "y"}}, r"(?s)observe: unknown name 'q'.*\[parameters\]"),
        ({"observe": {"accumulated(m)": "y"}}, "observe: unknown name 'm'"),
        ({"observe": {"2 * (n": "y"}}, "never closed"),
        ({"observe": {"2 * mu": "y"}}, "reads no series"),
        ({"observe": {"accumulated(accumulated(n))": "y"}}, "Move it outside"),
        ({"model": HERD, "observe": {"2 * deer.density": "y"}, "estimate": "h"}, "varies with age"),
        ({"start": 1}, "made at the start itself"),
        ({"noise": {"z": "poisson"}}, "'z' is not observed"),
        ({"noise": {}}, "no kind for rho"),
        ({"noise": {"y": "poisson", DEATHS: "normal"}}, "twice"),
        ({"noise": {"y": "gamma"}}, "unknown noise"),
        ({"noise": "negative-binomial", "data": {"t": T, "y": T / 2}}, "whole numbers"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_input(changes, message):
    sound = {"model": DECAY, "data": {"t": T, "y": T}, "observe": {DEATHS: "y"}, "estimate": ["mu"]}
    with pytest.raises(ModelError, match=message):
        agepop.fit(**sound | changes)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "starts"), [(0.2, None), (1e3, 3)])
def test_the_fit_does_not_depend_on_the_workers(mu, starts):
    arguments = DECAY.with_parameters(mu=mu), {"t": T, "y": COUNTS}, {DEATHS: "y"}, ["mu", "rho"]
    alone, shared = (
        agepop.fit(*arguments, noise="negative-binomial", starts=starts, workers=n) for n in (1, 2)
    )
    assert (alone.parameters, str(alone)) == (shared.parameters, str(shared))
    assert alone.log_likelihood == pytest.approx(greatest(of_counts, [0.15, 0.3, 6])[1])


@pytest.mark.slow
def test_tasks_after_the_first_go_to_workers_and_keep_their_errors():
    assert [pid == os.getpid() for pid in in_order(lambda k: os.getpid(), range(3), 2)] == [1, 0, 0]
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda k: 1 / (k - 1), range(3), 2))


@pytest.mark.slow
def test_the_file_text_and_figure_keep_dates_and_intervals(reported, tmp_path):
    reported.save(tmp_path / "fit.h5")
    back = agepop.read(tmp_path / "fit.h5")
    assert str(back) == str(reported)
    assert "from 2020-02-21 to 2020-03-11 (t = 1 to 20), with negative-binomial" in str(back)
    assert back.problem.solve(back.z) == pytest.approx(reported.fitted_table)
    assert back.columns()["date"][9] == "2020-03-01"
    curve, dots = back.plot().axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata()[20::40], reported.fitted[DEATHS])
    np.testing.assert_array_equal(dots.get_xdata(), reported.dates - np.timedelta64(12, "h"))
