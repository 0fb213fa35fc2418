import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal

from agepop.errors import ModelError
from agepop.tables import Piecewise, Pulses, from_arrays, to_arrays

NONE = np.empty(0)
SURFACE = Piecewise(
    np.array([1.0, 2, np.inf]),
    np.array([10.0, 20, 30]),
    np.array([[[1.0, 2], [3, 0]], [[5, -2], [7, 0]]]),
)
MORTAL = Piecewise(np.array([0.0, 2]), NONE, np.array([[[0.1]]]), end_of_life=4.0)
SPAWNING = Pulses(np.array([1.0, 2]), NONE, np.array([[3.0, 4]]), spacing=1.0)


def test_ages_and_times_broadcast_and_classes_hold_their_lower_edge():
    values = SURFACE([0.5, 1, 1.5, 2, 1e9], [[10], [20]])
    assert_array_equal(values, [[0, 1, 2, 3, 3], [0, 5, 4, 7, 7]])


def test_the_last_period_includes_its_end_and_other_times_have_no_value():
    assert_array_equal(SURFACE(2, [9, 30, 31]), [np.nan, 7, np.nan])


def test_without_ages_the_polynomial_is_in_time():
    ramp = Piecewise(NONE, np.array([10.0, 20]), np.array([[[1.0, 0.5]]]))
    assert ramp(99, 14) == 3


def test_the_hazard_grows_without_bound_at_the_end_of_life():
    assert_array_equal(MORTAL([1, 2, 3.5, 4, 5]), [0.1, 0.5, 2, np.inf, np.inf])


@pytest.mark.parametrize("values", [SURFACE, MORTAL, SPAWNING, Pulses(NONE, NONE, np.ones((1, 0)))])
def test_arrays_lose_nothing(values):
    restored = from_arrays(to_arrays(values))
    assert type(restored) is type(values)
    assert_equal(vars(restored), vars(values))


@pytest.mark.parametrize(
    ("values", "name", "broken"),
    [
        (SURFACE, "age_edges", [2, 1, 3]),
        (SURFACE, "age_edges", [1]),
        (SURFACE, "age_edges", [[1], [2, 3]]),
        (SURFACE, "time_edges", [10, 20, np.inf]),
        (SURFACE, "coefficients", np.ones((2, 3, 1))),
        (SURFACE, "coefficients", np.ones((2, 2, 0))),
        (SURFACE, "coefficients", np.full((2, 2, 1), np.nan)),
        (SURFACE, "coefficients", "text"),
        (MORTAL, "end_of_life", 1),
        (SPAWNING, "masses", [3, 4]),
        (SPAWNING, "ages", [2, 2]),
        (SPAWNING, "spacing", 0),
    ],
)
def test_broken_arrays_are_refused_by_name(values, name, broken):
    with pytest.raises(ModelError, match=name):
        from_arrays({**to_arrays(values), name: broken})


def test_a_missing_array_is_named():
    with pytest.raises(ModelError, match="age_edges is missing"):
        from_arrays({})
