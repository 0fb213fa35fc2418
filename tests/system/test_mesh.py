"""The first mesh in age, for a run and for a stationary problem."""

import numpy as np
import pytest

import agepop
from agepop.expression import AGE, evaluate, parse, substitute
from agepop.model.equations import parameter_values
from agepop.numerics.legendre import Mesh
from agepop.system.lower import lower
from agepop.system.mesh.ages import AgeMesher
from agepop.system.mesh.breakpoints import Breakpoints
from agepop.system.mesh.layers import layers_of
from agepop.system.mesh.tails import extent, quadrature_edges
from agepop.system.mesh.times import TimeMesher

BOTH = pytest.mark.parametrize("problem", ["run", "stationary"])


def shape(text):
    return substitute(parse(text), {parse("a"): AGE})


def mesher(parameters=None, **keys):
    population = {"max_age": 10, "mortality": 0.1, "initial": 1, **keys}
    model = agepop.Model(parameters=parameters, populations={"x": population})
    return AgeMesher(lower(model.equations).groups[0]), parameter_values(model.parameters)


def first_mesh(problem, parameters=None, **keys):
    """The edges, and the warnings."""
    ages, values = mesher(parameters, **keys)
    if problem == "stationary":
        mesh = ages.stationary(values, 1e-8)
        return mesh.first_edges(), [found.message for found in mesh.singularities(values)]
    warnings = []
    mesh = ages.for_run(values, 10, 1e-8, warnings.append)
    return np.union1d(mesh.jumps, mesh.graded), warnings


def integral(text, edges):
    mesh = Mesh(edges, 16)
    return (evaluate(shape(text), {AGE: mesh.nodes}) * mesh.weights).sum()


@BOTH
def test_steps_kinks_and_pulses_are_edges(problem):
    keys = {"mortality": "(a^2 > 2) + min(a, k)", "fertility": "pulse(7)"}
    edges, warnings = first_mesh(problem, {"k": 3.3}, **keys)
    for age in (0, np.sqrt(2), 3.3, 7, 10):
        assert np.abs(edges - age).min() < 1e-14
    assert not warnings


@BOTH
@pytest.mark.parametrize("spike", ["exp(-((a - 3) / 1e-4)^2)", "exp(1e4 * (6 * a - a * a - 9))"])
def test_the_mesh_resolves_a_spike_however_it_is_written(problem, spike):
    width = 1e-4 if "1e-4" in spike else 1e-2
    edges, _ = first_mesh(problem, fertility=spike)
    assert integral(spike, edges) == pytest.approx(width * np.sqrt(np.pi), rel=1e-4)


@BOTH
@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"fertility": "abs(a - 3)^-0.9"}, "is infinite at age 3, and so steep"),
        ({"mortality": "0.1 / abs(a - 3)"}, "nobody outlives that age"),
    ],
)
def test_a_pole_that_no_mesh_resolves_is_warned_of(problem, keys, warning):
    assert warning in first_mesh(problem, **keys)[1][0]


@BOTH
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_age": "k"}, "populations.x.max_age: it comes to -1"),
        ({"fertility": "pulse(k)"}, "the age of a pulse comes to -1"),
    ],
)
def test_an_age_out_of_range_is_refused(problem, keys, message):
    with pytest.raises(agepop.ModelError, match=message):
        first_mesh(problem, {"k": -1}, **keys)


def test_a_mesh_is_kept_until_a_parameter_moves_an_edge():
    ages, _ = mesher({"size": 1, "place": 2}, mortality="size * (a > place)")
    first, resized, moved = (
        ages.stationary(parameter_values({"size": size, "place": place}), 1e-8)
        for size, place in ((1, 2), (5, 2), (1, 3))
    )
    assert resized is first
    assert moved.adopted(np.array([0, 1, 2, 6, 10.0]), first).tolist() == [0, 1.5, 3, 6.5, 10]


def test_pulses_put_their_masses_on_their_edges():
    ages, values = mesher(fertility="pulse(2)")
    mesh = ages.stationary(values, 1e-8)
    masses = [m.tolist() for m in mesh.masses(mesh.knots(10)).values()]
    assert masses == [[0, 1, 0], [0, 0, 1]]  # the second counts those who reach max_age


@pytest.mark.parametrize(
    ("text", "least", "most"),
    [
        ("exp(-a)", 27, 31),
        ("a^400 * exp(-a) * (a < 3)", 3, 3.001),
        ("exp(-a) + (1000 < a < 1000.01)", 1000.01, 1000.02),
        ("0 * a", 0, 0),
        ("1 / (1 + a)", np.inf, np.inf),
    ],
)
def test_the_extent_of_a_shape_is_where_it_has_died_away(text, least, most):
    assert least <= extent([shape(text)], {}, 1e-10) <= most


def test_the_edges_for_a_quadrature_hold_every_step():
    edges = quadrature_edges(shape("exp(-floor(a))"), {}, 40)
    assert integral("exp(-floor(a))", edges) == pytest.approx(1 / (1 - np.exp(-1)), rel=1e-14)


def test_steps_in_time_end_at_each_turn_of_a_season():
    model = agepop.Model(variables={"y": {"rate": "mod(t, 1) < 0.25", "initial": 0}})
    stops = TimeMesher(lower(model.equations))({}, 0, 2, 1e-8, pytest.fail)
    np.testing.assert_allclose(stops, [0.25, 1, 1.25], rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "a * exp(-3 * a)",
        "0.05^a + exp(2 * a - 20)",
        "(1 - exp(-4 * a))^3 * (a > 1)",
        "exp(4 * (5 - a)) * (a > 5)",
        "1 / (1 + exp(-4 * (a - 6.1)))",
        "exp(-a) * (1 + tanh(2 * (a - 3.3)))",
    ],
)
def test_a_mesh_by_formula_resolves_its_shape(text):
    cuts = [0.0, *Breakpoints([shape(text)], AGE, {}, 0, 10).listed, 10.0]
    edges = layers_of((shape(text),)).edges({}, cuts, at_birth=0, elsewhere=0)
    mesh = Mesh(np.union1d(cuts, edges), 8)
    found = (evaluate(shape(text), {AGE: mesh.nodes}) * mesh.weights).sum()
    assert found == pytest.approx(integral(text, np.linspace(0, 10, 201)), rel=1e-7)


@pytest.mark.parametrize(
    "text",
    ["exp(-(a - 3)^2)", "1 / (exp(a) - 2)", "1 / (-2 + exp(a))", "sqrt(a)", "exp(-a) * sin(a)"],
)
def test_what_may_hide_a_feature_gets_no_mesh_by_formula(text):
    assert layers_of((shape(text),)) is None


@pytest.mark.parametrize("k", [1.0, 30.0, 90.0, 1e3, 1e6])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("k * where(a > 3, exp(k * (3 - a)), 0)", lambda k: 1 - np.exp(-7 * k)),
        ("k * exp(-k * a)", lambda k: 1 - np.exp(-10 * k)),
        ("k^2 * a * exp(-k * a)", lambda k: 1 - (1 + 10 * k) * np.exp(-10 * k)),
        ("k * exp(k * (a - 10))", lambda k: 1 - np.exp(-10 * k)),
        ("k * (1 - tanh(k * (a - 4))^2)", lambda k: np.tanh(6 * k) + np.tanh(4 * k)),
    ],
)
@pytest.mark.slow
def test_a_layer_is_seen_however_narrow_a_parameter_makes_it(text, exact, k):
    stock = {"max_age": 10, "recruitment": 1, "initial": 1}
    model = agepop.Model(
        parameters={"k": 1}, define={"y": f"integral({text} * x.density)"}, populations={"x": stock}
    )
    run = agepop.simulate(model.with_parameters(k=k), until=12, every=0.1)
    assert run["y"] == pytest.approx(exact(k), rel=1e-5)
