"""Equilibria and eigenvalues where thresholds move in age, against closed forms and runs."""

import numpy as np
import pytest
from scipy.linalg import eigvals
from scipy.optimize import brentq, newton

import agepop
from agepop import AgepopError, Model
from agepop.analysis.equilibria.newton import refined
from agepop.analysis.stationary.system import StationaryProblem

pytestmark = pytest.mark.slow


def fed(rate, gain, *, mortality=0.5, loss="2 * y", at_birth=0, end=None, more=None, **others):
    """One recruit in a unit of time, with a trait s. The variable y has this gain and loss."""
    fish = {"mortality": mortality, "recruitment": 1, "initial": "exp(-a)"}
    fish["traits"] = {"s": {"rate": rate, "at_birth": at_birth, "initial": "0.3 * a"}}
    return Model(
        populations={"fish": fish | ({"max_age": end} if end else {}), **(more or {})},
        variables={"y": {"rate": f"{gain} - {loss}", "initial": 1}},
        **others,
    )


def only(model):
    [e] = [e for e in agepop.equilibria(model) if e["y"] > 0]
    return e


def assert_is_a_root(delta, e):
    assert len(e.eigenvalues)
    for root in e.eigenvalues:
        assert newton(delta, root * 1.001, tol=1e-12) == pytest.approx(root, rel=1e-7)


def assert_a_run_agrees(e, until=3.0):
    """A run stays at the equilibrium, and its response to a push in y is that of Δ(λ)⁻¹.

    The responses are compared as Laplace transforms at λ = 6.
    """
    times, weights = np.polynomial.legendre.leggauss(60)
    times, weights = until * (times + 1) / 2, until * weights / 2
    up, down = (
        agepop.simulate(
            e.model.starting_from(e, scale={"y": 1 + x}), times=[0, *times, until], rtol=1e-9
        )["y"][1:-1]
        for x in (1e-4, -1e-4)
    )
    assert (up + down) / 2 == pytest.approx(e["y"], rel=1e-6)
    response = (up - down) / (2e-4 * e["y"])
    inverse = np.linalg.inv(StationaryProblem(e.model).characteristic(e.unknowns)(6.0))
    assert weights @ (response * np.exp(-6 * times)) == pytest.approx(inverse[0, 0].real, rel=1e-4)


def assert_the_moving_mesh_agrees(e):
    root = e.eigenvalues[0]
    mass, f, x = StationaryProblem(e.model).dynamics(e.unknowns, root.imag)
    assert np.abs(f(x)).max() < 1e-7
    roots = eigvals(f.jacobian(x, np.full(len(x), 1e-5)).toarray(), np.diag(mass))
    assert np.abs(roots[np.isfinite(roots)] - root).min() < 1e-5 * abs(root)


def test_an_age_limit_that_is_a_variable():
    e = only(fed(0, "6 * integral((a > y) * fish.density)", end=4))
    y = brentq(lambda y: 12 * (np.exp(-y / 2) - np.exp(-2)) - 2 * y, 0, 4, xtol=1e-14)
    assert e["y"] == pytest.approx(y, rel=1e-10)
    assert e.eigenvalues == pytest.approx([-2 - 6 * np.exp(-y / 2)], rel=1e-8)


def test_a_flow_at_a_size_is_a_delay_that_depends_on_the_state():
    """The flow is exp(-τ / 2) y(t) / y(t - τ), where y integrates to 1 over the last τ."""
    moulting = {"from": "fish", "to": "y", "when": "fish.s >= 1"}
    e = only(fed("y", 0.5, end=5, transitions={"moulting": moulting}))
    y = brentq(lambda y: 0.5 + np.exp(-0.5 / y) - 2 * y, 0.2, 2, xtol=1e-14)
    assert e["y"] == pytest.approx(y, rel=1e-10)
    gain = np.exp(-0.5 / y) / y
    assert_is_a_root(lambda x: x + 2 - gain * (1 - np.exp(-x / y)) * (1 + 0.5 / x), e)
    assert_the_moving_mesh_agrees(e)


def test_a_fast_oscillation_that_a_flow_at_a_size_sustains_is_found():
    """An oscillator has 64 periods in the time that growth takes."""
    model = Model(
        populations={
            "fish": {
                "max_age": 2,
                "mortality": 0,
                "recruitment": 1,
                "initial": 1,
                "traits": {"s": {"rate": "y", "at_birth": 0, "initial": "a"}},
            }
        },
        variables={
            "y": {"rate": "400 * (v - 1) - 1.6 * (y - 1) - 1", "initial": 1},
            "v": {"rate": "400 * (1 - y)", "initial": 1},
        },
        transitions={"moulting": {"from": "fish", "to": "y", "when": "fish.s >= 1"}},
    )
    problem = StationaryProblem(model)
    z = refined(problem, np.ones(len(problem.typical)))
    roots = [
        newton(lambda x: x + 400**2 / x + 0.6 + np.exp(-x), 1j * w, tol=1e-11, maxiter=200)
        for w in (398.9, 399.5, 400)
    ]
    assert z[:2] == pytest.approx([1, 1])
    assert problem.eigenvalues(z)[0] == pytest.approx(max(roots, key=np.real), rel=1e-9)


BIG = {"big": {"max_age": 4, "mortality": 0.3, "recruitment": 0, "initial": 0}}
AT_A_SIZE = {"from": "fish", "when": "fish.s >= 1"}
WEIGHED = "3 * integral(fish.s * fish.density)"
LIVES = {
    "mortality past an age": fed(
        0, "3 * fish.total", mortality="0.2 + 2 * (a > 3 / (1 + y))", end=4
    ),
    "growth that slows": fed("where(fish.s < 1, 2, 0.5) / (1 + y)", WEIGHED, end=4),
    "crossing back": fed(
        "(2 - a) * 2 / (1 + y)", "3 * integral((fish.s > 1) * fish.density)", end=4
    ),
    "coming to rest": fed("(fish.s < 1.3) * 3 / (1 + y)", WEIGHED, end=4),
    "kinks": fed(
        "min(2 / (1 + y), 0.3 + fish.s)",
        "integral((abs(fish.s - 1) + max(fish.s, y)) * fish.density)",
        end=4,
    ),
    "a share that keeps its age": fed(
        "2 / (1 + y)",
        "5 * big.total",
        end=4,
        more=BIG,
        transitions={"moulting": AT_A_SIZE | {"to": "big", "share": 0.6}},
    ),
    "an age that is reset": fed(
        "2 / (1 + y)",
        "5 * big.total",
        end=4,
        more=BIG,
        transitions={"moulting": AT_A_SIZE | {"to": "big", "age": "reset"}},
    ),
    "a trait that is set": fed(
        "2 / (1 + y)",
        WEIGHED,
        end=4,
        transitions={"division": AT_A_SIZE | {"set": {"s": "0.4 * fish.s"}}},
    ),
}


@pytest.mark.parametrize("name", LIVES)
def test_a_run_has_the_same_rest_and_the_same_linear_response(name):
    problem = StationaryProblem(LIVES[name])
    z = refined(problem, np.ones(len(problem.typical)))
    e = agepop.Equilibrium.of(problem, z)
    assert_a_run_agrees(e)
    assert_the_moving_mesh_agrees(e)


def test_a_threshold_that_is_never_reached_changes_nothing():
    model = fed("1 - fish.s", "fish.total", mortality="0.5 + (fish.s > 1 + y)")
    e = only(model)
    assert e["y"] == pytest.approx(1, rel=1e-10)
    assert e.stable
    assert e.density("fish", [1, 9]) == pytest.approx(np.exp([-0.5, -4.5]), rel=1e-9)


def test_sliding_along_a_threshold_is_refused():
    with pytest.raises(AgepopError, match="push a cohort to the other side"):
        agepop.equilibria(fed("where(fish.s < 1, 1, -1)", "fish.total", end=4))


def test_sliding_in_other_states_earns_a_warning():
    model = fed("where(fish.s < 1, 1, y - 0.2)", "fish.total", end=4)
    with pytest.warns(agepop.AgepopWarning, match="may be missing.*other side"):
        assert only(model)["y"] == pytest.approx(1 - np.exp(-2))


def oscillator(old, cubic):
    """Liénard's equation. `old` is exp(-y) - exp(-3), so there is a Hopf point at k = exp(-c)."""
    return Model(
        parameters={"k": 0.3, "c": 1.0},
        populations={
            "fish": {"max_age": 3, "mortality": 1, "recruitment": 1, "initial": "exp(-a)"}
        },
        variables={
            "y": {"rate": f"v - 2 - {old} - k * y + {cubic} * (y - c)^3", "initial": 1},
            "v": {"rate": "c - y", "initial": 2},
        },
    )


OLD = "integral((a > y) * fish.density)"


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_direction_of_a_hopf_point_turns_where_the_third_derivative_does(factor):
    model = oscillator(OLD, -factor * np.exp(-1) / 6)
    [hopf] = agepop.bifurcations(model, "k", (0.3, 0.45), searches=1).points
    assert (hopf.value, hopf.period) == pytest.approx((np.exp(-1), 2 * np.pi), rel=1e-8)
    assert hopf.supercritical is (factor > 1)
