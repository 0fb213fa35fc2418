"""The collocation and its error estimate are those that the page on theory states."""

from math import comb, factorial

import numpy as np
import pytest
from scipy.integrate import quad

from agepop import Model, simulate
from agepop_solvers.characteristics.polynomials import AT_END, GALERKIN, INTEGRATE, NODES


def pade(z, m, n):
    """The approximant of exp(z) with a numerator of degree m and a denominator of degree n."""

    def series(degree, x):
        return sum(comb(degree, k) * factorial(m + n - k) * x**k for k in range(degree + 1))

    return series(m, z) / series(n, -z)


@pytest.mark.parametrize("z", [-0.5, 3.0, 7j, -20 + 5j, -1e4])
def test_the_variables_stability_function_is_the_subdiagonal_pade_approximant(z):
    stages = np.linalg.solve(np.eye(8) - z * GALERKIN.T, np.ones(8))
    assert AT_END @ stages == pytest.approx(pade(z, 7, 8), rel=1e-10)


@pytest.mark.parametrize("degree", range(8))
def test_the_hazard_of_a_polynomial_mortality_is_exact_at_every_node(degree):
    exact = NODES ** (degree + 1) / (degree + 1)
    assert NODES**degree @ INTEGRATE == pytest.approx(exact, abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "mu", "rtol"), [(1e-3, 3, 1e-8), (1e-2, 3, 1e-6), (1e-4, 0.5, 1e-8)]
)
def test_a_weak_bend_under_a_smooth_weight_is_integrated_to_the_tolerance(share, mu, rtol):
    """Fast falling coefficients hide it, so they are no reason to trust Gauss's rule further."""
    smooth = "a * exp(-2 * a)"
    weights = {"root": f"{share} * a^0.5", "bend": f"{share} * sqrt((a - 1.3)^2 + 1e-4)"}
    model = Model(
        define={k: f"integral(({smooth} + {w}) * x.density)" for k, w in weights.items()},
        populations={
            "x": {"max_age": 6, "mortality": mu, "recruitment": 1, "initial": f"exp(-{mu} * a)"}
        },
    )

    run = simulate(model, until=6, every=0.25, rtol=rtol)

    def integrand(a, weak):
        return (a * np.exp(-2 * a) + share * weak(a)) * np.exp(-mu * a)

    for name, weak in ("root", np.sqrt), ("bend", lambda a: np.hypot(a - 1.3, 0.01)):
        exact = quad(integrand, 0, 6, (weak,), points=[1.3], epsabs=1e-13, epsrel=1e-11)[0]
        np.testing.assert_allclose(run[name], exact, rtol=10 * rtol)
