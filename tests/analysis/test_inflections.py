"""The curve on which orbits inflect, against closed forms."""

import numpy as np
import pytest

import agepop
from agepop.analysis.phase_plane.vector_field import VectorField

pytestmark = pytest.mark.slow


def pair(x, y):
    return agepop.Model(variables={"x": {"rate": x, "initial": 2}, "y": {"rate": y, "initial": 1}})


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        ("x * (1 - y / 2)", "y * (x / 4 - 3 / 4)", [1 / 2, 1 / 16]),
        ("x * (1 - x / 4 - y / (1 + x))", "y * (x / (1 + x) - 0.5)", [5 / 108, 1 / 72]),
    ],
)
def test_the_turning_and_its_rate_have_their_closed_forms(x, y, expected):
    field = VectorField(pair(x, y), "this test")
    both = field.turning(), field.along_orbits(field.turning())
    assert [field.at(k, np.array([2.0, 1.0])) for k in both] == pytest.approx(expected)


def test_gaussian_orbits_inflect_at_one_standard_deviation(tmp_path):
    plane = agepop.phase_plane(pair("1", "-x * y"), window=((0, 3), (0, 2)), inflections=True)
    [line] = plane.inflections
    assert line[:, 0] == pytest.approx(1, abs=1e-4)
    assert np.ptp(line[:, 1]) > 1.99
    plane.save(tmp_path / "plane.h5")
    np.testing.assert_array_equal(agepop.read(tmp_path / "plane.h5").inflections, [line])


@pytest.mark.parametrize("rates", [("-0.3 * x", "-0.3 * y"), ("-x - y", "x - y")])
def test_straight_orbits_and_a_focus_have_no_inflections(rates):
    plane = agepop.phase_plane(pair(*rates), window=((-1, 1), (-1, 1)), inflections=True)
    assert not plane.inflections
