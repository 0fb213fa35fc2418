"""Whole individuals against the theory of their Markov processes, to four standard errors."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import logm
from scipy.optimize import brentq

import agepop
from agepop import catalog
from agepop.model import from_toml

pytestmark = pytest.mark.slow

STOP_AT_THE_FIRST_LOSS = """
[variables]
lasted = { rate = 0, initial = 0 }
prey_first = { rate = 0, initial = 0 }

[events.loss]
when = "prey.total * predators.total < 0.5"
set = { lasted = "t", prey_first = "prey.total < 0.5" }
kill = { prey = 1, predators = 1 }
"""


def whole(model, runs, **options):
    return agepop.ensemble(model, runs, individuals=True, seed=1, workers=1, **options)


def assert_estimates(statistic, by_run, expected, *, within):
    """The error is the jackknife's, over 40 groups of runs. It must be `within` a given share."""
    groups = np.arange(len(by_run)) % 40
    without_one = np.array([statistic(by_run[groups != k]) for k in range(40)])
    found, error = statistic(by_run), np.sqrt(39) * without_one.std(axis=0)
    report = f"{found} ± {error} for {expected}"
    assert np.all(np.abs(np.subtract(found, expected)) < 4 * error), report
    assert np.all(error < within * np.abs(expected)), report


def test_bartletts_pair_dies_out_as_the_backward_equations_say():
    model = from_toml(catalog.text("bartlett") + STOP_AT_THE_FIRST_LOSS)
    runs = whole(model, 20_000, until=200, every=200, series=["lasted", "prey_first"])
    lasted, prey_first = runs["lasted"][:, -1], runs["prey_first"][:, -1]
    assert lasted.min() > 0
    assert_estimates(np.mean, prey_first, 0.620993, within=0.01)
    assert_estimates(np.mean, lasted, 11.37943, within=0.01)
    assert_estimates(np.std, lasted, 7.351715, within=0.015)


class TestNoiseDrivenCycles:
    """In the linear noise approximation the counts have covariance W C, with JC + CJ' + N = 0.

    Its relative error is of order 1 / W: here about 1% in C, and 0.4% in the spectral peak.
    """

    SCALE, EVERY = 300, 0.5

    @pytest.fixture(scope="class")
    @classmethod
    def swings(cls):
        """By run, time and species: the distance from the mean, times the root of the scale."""
        model, times = agepop.load("noise-driven-cycles"), np.arange(30, 600, cls.EVERY)
        runs = whole(model, 40, scale=cls.SCALE, times=times)
        totals = np.stack([runs["prey.total"], runs["predators.total"]], axis=-1)
        return np.sqrt(cls.SCALE) * (totals - totals.mean(axis=(0, 1)))

    @staticmethod
    def covariance(later, earlier):
        return np.einsum("rti,rtj->ij", later, earlier) / later[..., 0].size

    def test_their_covariance_solves_the_lyapunov_equation(self, swings):
        expected = [[20.28807, -2.057613], [-2.057613, 3.652263]]
        assert_estimates(lambda z: self.covariance(z, z), swings, expected, within=0.04)

    def test_the_preys_spectrum_peaks_at_the_predicted_frequency(self, swings):
        """The spectrum is G N G*, with G = (iw - J)^-1, and J and N fitted to the runs alone."""
        frequencies = np.linspace(0.4, 1.1, 3501)

        def peak(z):
            now, next_ = self.covariance(z[:, :-1], z[:, :-1]), self.covariance(z[:, 1:], z[:, :-1])
            drift = logm(next_ @ np.linalg.inv(now)) / self.EVERY
            noise = -(drift @ now + now @ drift.T)
            gain = np.linalg.inv(1j * frequencies[:, None, None] * np.eye(2) - drift)[:, 0]
            return frequencies[np.einsum("wi,ij,wj->w", gain, noise, gain.conj()).real.argmax()]

        assert_estimates(peak, swings, 0.734777, within=0.01)


def share_of_lines_lost(mortality, fertility):
    """By run, whether a newborn's line dies out. One that reaches 30 is safe, and is ended."""
    model = agepop.Model(
        populations={"line": {"mortality": mortality, "fertility": fertility, "initial": 0}},
        variables={"safe": {"rate": 0, "initial": 0}},
        events={
            "birth": {"at": 0, "add": {"line": "pulse(0)"}},
            "escape": {"when": "line.total >= 30", "set": {"safe": 1}, "kill": {"line": 1}},
        },
    )
    runs = whole(model, 20_000, until=150, every=150, series=["line.total", "safe"])
    assert not runs["line.total"][:, -1].any()
    return 1 - runs["safe"][:, -1]


def test_a_line_that_matures_at_one_age_dies_out_by_the_closed_form():
    lost = share_of_lines_lost(0.5, "2 * (a >= 1)")
    assert_estimates(np.mean, lost, 1 - np.exp(-0.5) + 0.5 / 2, within=0.01)


def test_a_line_with_smooth_rates_dies_out_at_the_least_root_of_its_generating_function():
    def generating(q):
        """The integral of mu pi exp(-(1 - q) int beta), with mu = 0.2 + 0.4 a and beta = a."""

        def dying_at(a):
            return (0.2 + 0.4 * a) * np.exp(-0.2 * a - 0.2 * a**2 - (1 - q) * a**2 / 2)

        return quad(dying_at, 0, np.inf)[0]

    root = brentq(lambda q: generating(q) - q, 0, 0.9)
    assert_estimates(np.mean, share_of_lines_lost("0.2 + 0.4 * a", "a"), root, within=0.01)
