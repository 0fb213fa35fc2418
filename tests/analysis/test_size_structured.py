"""The examples of PSPManalysis. The figures come from one life as an ODE with events, in SciPy."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, fsolve

import agepop
from agepop.analysis.equilibria.completeness import completed
from agepop.analysis.equilibria.newton import refined
from agepop.analysis.stationary.system import StationaryProblem

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parents[1] / "cases" / "life"
CASES = json.loads((FOLDER / "expected.json").read_text("utf-8"))
PREY = 0.01 / (5000 * (0.5 - 0.01 * 0.1))


def close(expected, digits=9):
    return pytest.approx(expected, rel=10.0**-digits, abs=0)


def load(name="three-levels", **parameters):
    return agepop.load(FOLDER / f"{name}.toml").with_parameters(**parameters)


def start(problem, R, P, b):
    z = completed(problem, np.array([R, P, 2 * b, b]))
    z[2] += problem.residual(z)[2]
    return z


def polished(R, P, b, **parameters):
    """The equilibrium of three levels that Newton's method reaches from 0.1% off these values."""
    problem = StationaryProblem(load(**parameters))
    z = 1.001 * start(problem, R, P, b)
    return problem, refined(problem, z, z != 0)


def state(series):
    return series["R"], series["P"], series["fish.births"]


def biomass(problem, z, weight, low, high):
    [profile] = problem.profiles(z)
    density, size = np.moveaxis(profile.values, -1, 0)
    return np.sum(profile.mesh.weights * density * weight(size) * ((low <= size) & (size < high)))


@pytest.mark.parametrize(
    "case", [c for c in CASES if (c["kind"], c["feature"]) == ("equilibria", "thresholds")]
)
def test_every_positive_equilibrium_is_found(case):
    found = [e for e in agepop.equilibria(load(case["model"], **case["set"])) if e.positive]
    assert sorted(e["R"] for e in found) == close([e["value"] for e in case["positive"]])
    for e, expected in zip(found, case["positive"], strict=True):
        if "eigenvalue" in expected:
            assert e.eigenvalues[0] == close(complex(*expected["eigenvalue"]))


def test_the_diagram_of_three_levels():
    [case] = [c for c in CASES if (c["kind"], c["model"]) == ("bifurcations", "three-levels")]
    diagram = agepop.bifurcations(load(), "K", case["span"], searches=1)
    assert not diagram.notes
    assert len(diagram.points) <= len(case["points"]) + case["others"]
    points = []
    for expected in case["points"]:
        [point] = [p for p in diagram.points if p.value == close(expected["value"], 8)]
        assert point.kind == expected["kind"]
        points.append(point)
    _, invasion, fold, hopf = points
    assert invasion["fish.births"] == close(2.33333538e-6, 8)
    assert state(fold) == close((1.305617e-5, 3.772452e-5, 5.102539e-5), 6)
    assert (hopf["R"], 2 * np.pi / hopf.period) == close((1.62997548e-4, 0.0141718254), 8)
    assert hopf.supercritical


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"K": 3e-4}, (1.561273219e-4, 1.270329918e-4, 2.761304834e-4)),
        ({"K": 4.04225759e-4}, (2.533507256e-4, 1.335977985e-4, 2.943775001e-4)),
        ({"K": 2.51552996e-4}, (8.860457388e-6, 1.905605484e-7, 2.390382726e-6)),
        ({"K": 1.5e-4}, (9.283902741e-6, 1.196857458e-5, 9.146742237e-6)),
        ({"K": 1.5e-4}, (4.186696658e-5, 9.149024549e-5, 1.804919535e-4)),
        ({"K": 4.11072009e-4}, (8.856902972e-6, 0, 3.83460824e-6)),
        ({"K": 4.023751268e-4, "mu": 0.0810619333}, (2.754042484e-4, 0, 1.084133442e-5)),
    ],
)
def test_the_states_of_three_levels(parameters, expected):
    problem, z = polished(*expected, **parameters)
    series = problem.series(z)
    assert state(series) == close(expected, 8)
    if parameters["K"] != 4.11072009e-4:  # the predator is there, or can just invade
        assert series["prey"] == close(PREY, 8)


def test_the_ages_at_the_thresholds_and_the_biomass_between_them():
    problem, z = polished(1.56e-4, 1.27e-4, 2.76e-4)
    e = agepop.Equilibrium.of(problem, z)
    assert e.trait("fish.L", [12.99170927, 81.34666762]) == close([27, 110])
    masses = [biomass(problem, z, lambda L: 9e-6 * L**3, *x) for x in [(27, 110), (110, 300)]]
    assert masses == close([1.177416047e-5, 1.736452208e-4])


def test_the_consumer_alone():
    problem, z = polished(8.857e-6, 0, 3.83e-6, K=4.11072009e-4)
    profile = problem.profiles(z)[0]
    crossings = profile.mesh.edges[:-1][np.isin(profile.modes.triggers, [0, 1])]
    assert crossings == close([35.45304028, 721.5476834])
    assert problem.jacobian(z)[1, 1] == close(6.412900706e-3)


@pytest.mark.parametrize(
    ("R", "mu", "R0"), [(4.04757972e-4, 0.01, 4542.824598), (4.016516475e-4, 0.0827678949, 1)]
)
def test_the_consumers_offspring_in_a_life(R, mu, R0):
    problem = StationaryProblem(load(mu=mu))
    assert problem.series(start(problem, R, 0, 1e-6))["fish.births"] == close(R0 * 1e-6, 8)


def test_the_fold_at_another_mortality():
    problem = StationaryProblem(load(mu=0.0344585647))
    sizes = start(problem, 1.7e-5, 1e-7, 2e-6)
    sizes = start(problem, 1.7e-5, 1e-7, 2e-6 * PREY / problem.series(sizes)["prey"])

    def extended(x):
        moved, z = problem.with_parameters(K=x[-1] * 1e-4), x[:-1] * sizes
        residual, slopes = moved.residual(z) / sizes, moved.jacobian(z) * sizes / sizes[:, None]
        residual[1], slopes[1] = residual[1] / x[1], slopes[1] / x[1]
        return [*residual, np.linalg.det(slopes)]

    x = fsolve(extended, np.append(np.ones(len(sizes)), 1.13), xtol=1e-10)
    assert x[-1] * 1e-4 == close(1.127379829e-4)
    assert x[0] * sizes[0] == close(1.701702e-5, 6)
    assert x[1] * sizes[1] == close(-5.378e-8, 3)


@pytest.mark.parametrize(
    ("q", "p", "expected", "digits"),
    [
        (1, 1, (0.22, 3.553737896e-2, 0.5323023654, 0.2767885437), 9),
        (0.499855836, 1, (0.2418901865, 6.978587955e-3), 9),
        (0.9382664328, 1, (0.2155929775, 1.758901e-2, 0.4194419, 0.3916522), 6),
        (0.4949729, 0.532149192, (0.2132684726, 1.187078e-2), 5),
    ],
)
def test_growth_that_goes_on_after_maturity(q, p, expected, digits):
    problem = StationaryProblem(load("intake-scaling", q=q, p=p))
    R, b = expected[:2]
    z = refined(problem, 1.001 * completed(problem, np.array([R, 100 * b, b])))
    masses = [biomass(problem, z, lambda s: s, *x) for x in [(0, 1), (1, 3)]]
    assert [z[0], z[2], *masses][: len(expected)] == close(expected, digits)
    assert agepop.Equilibrium.of(problem, z).stable  # and no warning doubts it


def test_a_run_from_just_off_an_equilibrium_shows_the_leading_eigenvalue():
    e = agepop.Equilibrium.of(*polished(1.56e-4, 1.27e-4, 2.76e-4))
    t = np.arange(0, 2401, 20.0)
    run = agepop.simulate(e.model.starting_from(e, scale={"P": 1.0002}), times=t, rtol=1e-8)

    def mode(t, growth, frequency, x, y):
        return (complex(x, y) * np.exp(complex(growth, frequency) * t)).real

    late, root = t >= 1200, e.eigenvalues[0]
    fitted = curve_fit(mode, t[late], 1e4 * (run["P"][late] / e["P"] - 1), (0, 0.014, 1, 0))[0]
    assert fitted[0] == close(root.real, 2)
    assert fitted[1] == close(root.imag, 4)
