"""The return map of Johnstone's (1981) ramped rotation, and Thompson's (1979) yearly map."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import agepop

pytestmark = pytest.mark.slow


def one_turn(**parameters):
    """The ramped rotation's period, its height on return to prey = 3, and the range of r."""
    model = agepop.load("ramped-rotation").with_parameters(**parameters)
    run = agepop.simulate(model, until=8, every=0.001, rtol=1e-10)
    period = CubicSpline(run.t, run["prey"]).solve(3, extrapolate=False)[-1]
    return period, np.interp(period, run.t, run["predator"]), run["r"].min(), run["r"].max()


@pytest.mark.parametrize("w", [0, 0.1])
def test_the_ring_just_holds_one_closed_orbit_and_spares_it(w):
    expected = (7.280158, 2.4, 0.3528760, 0.6993410)
    assert one_turn(w=w, predator0=2.4) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(
    ("sign", "height", "image"),
    [(-1, 3, 2.866873), (1, 3, 2.866873), (-1, 2.1, 2.115797), (1, 2.1, 2.086296)],
)
def test_one_turn_leads_inwards_outside_the_ring_and_as_the_sign_says_inside(sign, height, image):
    assert one_turn(sign=sign, predator0=height)[1] == pytest.approx(image, abs=5e-7)


def years(count, start=(20, 20)):
    """Thompson's prey and predators, with a row for each year from 0."""
    model = agepop.load("thompson-map").with_parameters(prey0=start[0], predator0=start[1])
    run = agepop.simulate(model, until=count, every=1)
    return np.column_stack([run["prey"], run["predator"]])


def test_thompsons_map_reads_the_old_values_and_turns_negative_in_year_25():
    orbit = years(25)
    first = [(20, 20), (20, 25), (17.5, 31.25), (12.578125, 37.109375)]
    np.testing.assert_allclose(orbit[:4], first, rtol=1e-13)
    assert np.argwhere(orbit < 0).tolist() == [[25, 0]]


def test_thompsons_fixed_point_is_an_unstable_focus():
    """The map is quadratic, so central differences give its Jacobian exactly."""
    rest = np.array([10.0, 20.0])
    assert years(1, rest)[1] == pytest.approx(rest, rel=1e-13)
    jacobian = [(years(1, rest + step)[1] - years(1, rest - step)[1]) / 2 for step in np.eye(2)]
    multipliers = sorted(np.linalg.eigvals(jacobian), key=np.imag)
    assert multipliers == pytest.approx([1 - 1j / np.sqrt(8), 1 + 1j / np.sqrt(8)], abs=1e-12)
