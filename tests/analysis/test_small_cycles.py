"""The slopes of a small cycle's squared amplitude and period."""

import math

import numpy as np
import pytest

import agepop

pytestmark = pytest.mark.slow


def test_rosenzweig_and_macarthurs_cycles_have_their_closed_form(tmp_path):
    diagram = agepop.bifurcations(agepop.load("rosenzweig-macarthur"), "K", (2, 4))
    [small] = diagram.small_cycles
    assert small.squared_amplitude_slopes["N"] == pytest.approx(2, rel=1e-6)
    assert small.period_slope == pytest.approx(2 * math.pi * 6**0.5 * 55 / 288, rel=1e-6)
    assert "period +2.939; squared amplitude of N +2," in str(diagram)
    diagram.save(tmp_path / "diagram.h5")
    assert agepop.read(tmp_path / "diagram.h5").small_cycles == [small]


def normal_form(cubic, growth="p"):
    """r' = r (growth + cubic r²) and θ' = 2 + p + 3 r², about the point (5, 5)."""
    define = {"u": "x - 5", "v": "y - 5", "s": "u^2 + v^2", "turn": "2 + p + 3 * s"}
    define["g"] = f"{growth} + {cubic} * s"
    rates = {"x": "g * u - turn * v", "y": "g * v + turn * u"}
    variables = {name: {"rate": rate, "initial": 5} for name, rate in rates.items()}
    return agepop.Model(parameters={"p": 0}, define=define, variables=variables)


def test_subcritical_cycles_lie_before_the_point():
    [small] = agepop.bifurcations(normal_form(2), "p", (-0.3, 0.4)).small_cycles
    assert small.squared_amplitude_slopes["x"] == pytest.approx(-1 / 2, rel=1e-6)
    assert small.period_slope == pytest.approx(-math.pi / 2 * (1 - 3 / 2), rel=1e-6)


def test_a_degenerate_point_has_no_slopes():
    diagram = agepop.bifurcations(normal_form(0), "p", (-0.3, 0.4))
    assert ([point.kind for point in diagram.points], diagram.small_cycles) == (["hopf"], [])


def test_with_ages_the_slopes_are_those_of_orbits_found_by_shooting():
    model, names = agepop.load("blowflies"), ["flies.total", "flies.births", "adults"]
    [small] = agepop.bifurcations(model, "tau", (0.7, 1)).small_cycles

    def chords(step):
        orbit = agepop.cycle(model.with_parameters(tau=small.value + step))
        squares = [np.ptp(orbit.range(name)) ** 2 / 4 for name in names]
        return np.array([orbit.period - small.period, *squares]) / step

    slopes = [small.period_slope, *map(small.squared_amplitude_slopes.get, names)]
    assert slopes == pytest.approx(2 * chords(0.004) - chords(0.008), rel=2e-4)
