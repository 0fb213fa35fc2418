"""The characteristic matrix against closed forms, and the count that guards followed roots."""

import numpy as np
import pytest
from scipy.special import lambertw

import agepop
from agepop.analysis.stationary.system import StationaryProblem
from agepop.analysis.stationary.winding import roots_right_of

pytestmark = pytest.mark.slow


def delayed_births(beta, **more):
    """Its roots solve λ + 1 = β exp(-2 (λ + 1))."""
    flies = {"mortality": 1, "fertility": f"{beta} * (a >= 2)", "initial": "exp(-a)"}
    problem = StationaryProblem(agepop.Model(populations={"flies": flies}, **more))
    roots = np.array([lambertw(2 * beta, k) / 2 - 1 for k in range(-30, 31)])
    return problem.characteristic(0 * problem.typical), roots[np.argsort(-roots.real)]


def test_the_determinant_is_the_euler_lotka_equation_at_slow_and_fast_rates():
    matrix, _ = delayed_births(30)
    rates = np.add.outer([-0.9, -0.3, 0, 2, 400], [0, 0.7j, 9j, 80j]).ravel()
    expected = 1 - 30 * np.exp(-2 * (rates + 1)) / (rates + 1)
    assert np.linalg.det(matrix.at(rates)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("line", "known"), [(1.0, 0), (0.0, 0), (0.0, 1), (-0.3, 3), (-0.6, 0)])
def test_the_roots_right_of_a_line_are_counted_but_for_the_known(line, known):
    matrix, roots = delayed_births(60)
    count = roots_right_of(line, matrix.at, roots[:known], np.empty(0), 0.02)
    assert count == np.sum(roots[known:].real > line)


def test_a_root_that_was_not_followed_is_found():
    matrix, roots = delayed_births(60)
    growing = np.sort_complex(roots[roots.real > 0].round(9))
    for near in (roots[:1], roots[1:3], 1.02 * roots[:7], roots[:0]):
        found = matrix.roots(near=near)
        assert np.sort_complex(found[found.real > 0].round(9)) == pytest.approx(growing)


@pytest.mark.parametrize("frequency", [0.01, 7.3, 5000])
def test_a_barely_growing_oscillator_is_not_missed_beside_the_followed_roots(frequency):
    rates = {"x": f"1e-6 * x - {frequency} * y", "y": f"1e-6 * y + {frequency} * x"}
    variables = {name: {"rate": rate, "initial": 1} for name, rate in rates.items()}
    matrix, roots = delayed_births(2, variables=variables)
    assert matrix.roots(near=roots[:1])[0] == pytest.approx(1e-6 + 1j * frequency, abs=1e-9)


def test_a_real_root_beside_the_essential_bound_is_found():
    """With survival exp(-a) and fertility β a, the root is √β - 1."""
    flies = {"mortality": 1, "fertility": "0.0405^2 * a", "initial": "exp(-a)"}
    [state] = agepop.equilibria(agepop.Model(populations={"flies": flies}))
    assert state.eigenvalues == pytest.approx([0.0405 - 1], rel=1e-9)
