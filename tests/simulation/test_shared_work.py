"""Work that the stepper shares between cohorts, sweeps and steps must not change its answers."""

import numpy as np
import pytest

import agepop
from agepop.simulation.characteristics.problem import compiled

LINES = [
    "a",
    "-a",
    "1 - a",
    "a - 2",
    "2 + a",
    "-(a - k) / 3",
    "0.3 - k * (a + 1)",
    "(1 - a / k) * 2",
]


def _stages(mortality="where(a < 1.5, 0.1, 1)"):
    flies = {"mortality": mortality, "fertility": "40 * exp(-adults) * (a >= 1.5)"}
    return agepop.Model(
        define={"adults": "integral(flies.density * (a >= 1.5))"},
        populations={"flies": flies | {"initial": "where(a < 1.5, 0, exp(1.5 - a))"}},
    )


@pytest.mark.parametrize("line", [*LINES, "-a * a", "k / (a + 1)"])
def test_a_weight_that_is_an_exponential_of_age(line):
    model = agepop.Model(
        parameters={"k": 1.5},
        define={"weighed": f"integral(exp({line}) * x.density)"},
        populations={"x": {"max_age": 3, "mortality": 0, "recruitment": 1, "initial": 1}},
    )
    nodes, weights = np.polynomial.legendre.leggauss(40)
    values = eval(line, {"a": 1.5 * (nodes + 1), "k": 1.5})
    run = agepop.simulate(model, until=2, every=0.5, rtol=1e-10)
    assert run["weighed"] == pytest.approx(1.5 * weights @ np.exp(values), rel=1e-9)
    assert len(compiled(model.equations).records["exponentials"]) == (line in LINES)


@pytest.mark.slow
def test_stages_sleep_and_agree_with_panels_that_stay_awake():
    asleep, awake = _stages(), _stages("where(a < 1.5, 0.1, 1) + 1e-30 * a")
    first, second = (agepop.simulate(m, until=20, every=1, rtol=1e-8) for m in (asleep, awake))
    panels = [compiled(m.equations).idle[-1].groups["panels"][0] for m in (asleep, awake)]
    assert 2 * panels[0] < panels[1]
    assert first["adults"] == pytest.approx(second["adults"], rel=1e-7)
    ages = np.linspace(0.05, 10.05, 101)
    expected = second.density("flies", ages=ages)
    assert first.density("flies", ages=ages) == pytest.approx(expected, abs=1e-7 * expected.max())


def test_the_sleepers_of_a_dropped_tail_are_used_again():
    model = _stages()
    run = agepop.simulate(model, until=600, every=600)
    assert compiled(model.equations).idle[-1].now["sleepers"] < run.stats["steps"] / 5


def test_what_the_iteration_learns_saves_sweeps_and_ends_with_the_run():
    rates = {"mortality": "0.2 + 0.3 * x.total * exp(-a)", "fertility": "2 * a * exp(-a)"}
    model = agepop.Model(populations={"x": rates | {"max_age": 8, "initial": "exp(-a)"}})
    first, again = (agepop.simulate(model, until=20, rtol=1e-8) for _ in range(2))
    assert np.array_equal(first["x.total"], again["x.total"])
    problem = compiled(model.equations)
    problem.learns, problem.idle = False, []
    try:
        plain = agepop.simulate(model, until=20, rtol=1e-8)
    finally:
        problem.learns, problem.idle = True, []
    assert first.stats["iterations"] < 0.9 * plain.stats["iterations"]
    assert first["x.total"] == pytest.approx(plain["x.total"], rel=1e-8)
