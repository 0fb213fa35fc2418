import numpy as np
import pytest
from scipy.linalg import eigvals

import agepop
from agepop.analysis.equilibria import equilibria
from agepop.analysis.stationary.system import StationaryProblem
from agepop.expression import evaluate, parse
from agepop.expression.derivative import derivative

MODELS = ["blowflies", "delayed-fertility", "peer-competition", "quota-harvest", "size-structure"]


def differences(f, x, sizes):
    steps = np.diag(1e-6 * sizes)
    return np.array([(f(x + h) - f(x - h)) / (2 * h.sum()) for h in steps]).T


@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_is_the_slope_of_the_residual(name):
    steady = StationaryProblem(agepop.load(name))
    z = 1.3 * np.abs(steady.typical)
    slopes = differences(steady.residual, z, steady.scales(z))
    assert steady.jacobian(z) == pytest.approx(slopes, abs=1e-7 * np.abs(slopes).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blowflies", "cannibalism", "delayed-fertility", "daphnia"])
def test_the_collocated_model_rests_and_has_the_leading_eigenvalue(name):
    model = agepop.load(name)
    e = equilibria(model)[0]
    mass, f, x = StationaryProblem(model).dynamics(e.unknowns, e.eigenvalues[0].imag)
    assert np.abs(f(x)).max() < 1e-9
    slopes = f.jacobian(x, np.full(len(x), 1e-5)).toarray()
    assert slopes == pytest.approx(differences(f, x, np.ones(len(x))), rel=1e-4, abs=1e-5)
    roots = eigvals(slopes, np.diag(mass))
    assert np.abs(roots - e.eigenvalues[0]).min() < 1e-6


@pytest.mark.slow
def test_the_characteristic_matrix_is_singular_at_each_eigenvalue():
    steady = StationaryProblem(agepop.load("selective-predation"))
    e = equilibria(steady.model)[0]
    for root in e.eigenvalues:
        values = np.linalg.svd(steady.characteristic(e.unknowns)(root), compute_uv=False)
        assert values[-1] < 1e-10 * values[0]


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("blowflies", "tau"), ("delayed-fertility", "lag"), ("one-breeding-age", "spawning_age")],
)
def test_a_parameter_may_move_an_edge(name, parameter):
    steady = StationaryProblem(agepop.load(name))
    z = steady.typical
    for value in (1.1, 0.3, 1.9):
        steady.residual(z)
        steady = steady.with_parameters(**{parameter: value})
        assert steady.residual(z) == pytest.approx(
            StationaryProblem(steady.model).residual(z), abs=1e-12
        )


@pytest.mark.slow
def test_the_residual_is_smooth_through_extinction():
    steady = StationaryProblem(agepop.load("host-parasitoid"))
    z = equilibria(steady.model)[1].unknowns
    slopes = differences(steady.residual, z, steady.scales(z))
    assert steady.jacobian(z) == pytest.approx(slopes, abs=1e-6)
    assert steady.admissible(z)
    assert not steady.admissible(z - 1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "x^x / (1 + x) - sqrt(x) * log(x)",
        "sin(x) * cos(2 * x) + tan(-x) * tanh(x)",
        "erf(x) + gamma(3 * x) + exp(-x^2)",
        "abs(1 - x) + min(x, 1) * max(x^2, 1) + mod(5 * x, x + 0.3) + where(x > 1, x, floor(x))",
    ],
)
def test_derivatives_match_difference_quotients(text):
    expr, x, at = parse(text), parse("x"), np.array([0.4, 1.3])
    slope = (evaluate(expr, {x: at + 1e-6}) - evaluate(expr, {x: at - 1e-6})) / 2e-6
    assert evaluate(derivative(expr, x), {x: at}) == pytest.approx(slope, rel=1e-7)
