"""Continuation and the Lyapunov coefficient, on equations with known answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agepop.numerics.continuation import Termination, follow
from agepop.numerics.implicit_curve import ImplicitCurve
from agepop.numerics.normal_form import first_lyapunov_coefficient
from agepop.numerics.roots import NotConverged


def traced(equation, start, **options):
    curve = ImplicitCurve(lambda u: np.array([equation(*u)]), np.array([0.2]), **options)
    return curve.trace(np.array(start, float))


def singular_points(path):
    return [(s.singularity, s.singular_point(), s) for s in path.segments if s.singularity]


class Sine:
    """A corrector for x = sin(3p) that takes no step longer than `longest`."""

    def __init__(self, longest):
        self.longest = longest

    def point(self, p):
        return SimpleNamespace(u=np.array([np.sin(3 * p), p]), tangent=np.array([0.0, 1.0]))

    def correct(self, here, guess, held):
        if guess[1] - here.u[1] > self.longest:
            raise NotConverged("too far")
        return self.point(guess[1]).u

    def accept(self, here, u, step):
        return self.point(u[1]), 2 * step

    def termination(self, points):
        return None


def test_any_corrector_is_led_to_the_end_of_the_span_in_steps_that_it_can_take():
    sine = Sine(longest=0.13)
    points, end = follow(
        sine, sine.point(0.1), parameters=1, step=0.5, min_step=1e-3, max_attempts=99
    )
    places = [point.u[1] for point in points]
    assert (end, places[-1]) == (Termination.BOUNDARY, 1)
    assert np.diff(places)[:-1] == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(("longest", "attempts"), [(1e-4, 99), (0.01, 9)])
def test_a_curve_is_given_up_when_the_steps_are_too_short_or_too_many(longest, attempts):
    sine = Sine(longest)
    _, end = follow(
        sine, sine.point(0.1), parameters=1, step=0.5, min_step=1e-3, max_attempts=attempts
    )
    assert end is Termination.STUCK


def test_a_parabola_has_one_fold_at_its_vertex():
    path = traced(lambda x, p: (x - 1) ** 2 - (p - 0.3), [1.5, 0.55])
    [(kind, u, _)] = singular_points(path)
    assert (kind, u) == ("fold", pytest.approx([1, 0.3], abs=1e-9))
    assert path.ends == (Termination.BOUNDARY, Termination.BOUNDARY)


def test_a_curve_is_cut_where_it_ceases_to_be_admissible():
    path = traced(lambda x, p: x - p + 0.3, [0.2, 0.5], admissible=lambda u: u[0] >= 0)
    assert path.ends[0] is Termination.INADMISSIBLE
    assert path.admissible_points()[0] == pytest.approx([0, 0.3], abs=1e-4)


@pytest.mark.slow
@settings(max_examples=15)
@given(radius=st.floats(0.01, 0.45), angle=st.floats(0.1, 3))
def test_a_circle_closes_after_its_two_folds(radius, angle):
    start = [1 + radius * np.sin(angle), 0.5 + radius * np.cos(angle)]
    path = traced(lambda x, p: (x - 1) ** 2 + (p - 0.5) ** 2 - radius**2, start)
    assert path.ends == (Termination.CLOSED, Termination.CLOSED)
    folds = sorted(u[1] for kind, u, _ in singular_points(path) if kind == "fold")
    assert folds == pytest.approx([0.5 - radius, 0.5 + radius], abs=1e-10)


def test_the_equations_are_never_asked_outside_the_span():
    def line(x, p):
        assert 0 <= p <= 1
        return x - 1 - p

    path = traced(line, [1.3, 0.3])
    assert [path.points[0].u[1], path.points[-1].u[1]] == [0, 1]


def test_two_curved_branches_that_cross_at_a_small_angle_are_told_apart():
    def gaps(x, p):
        return x - np.exp(p), x - np.exp(p) - 0.2 * np.sin(p - 0.6)

    path = traced(lambda x, p: np.prod(gaps(x, p)), [np.exp(0.1), 0.1])
    [(kind, u, segment)] = singular_points(path)
    assert (kind, u[1]) == ("branch", pytest.approx(0.6, abs=1e-8))
    beside = list(path.curve.crossing_branch(u, segment.chord))
    assert [gaps(*v)[1] for v in beside] == pytest.approx([0, 0], abs=1e-9)


def test_a_corner_is_walked_round():
    path = traced(lambda x, p: x - 1 - max(p - 0.6, 0), [1, 0.2])
    assert path.points[-1].u == pytest.approx([1.4, 1])


def test_a_branch_that_runs_off_to_infinity_ends():
    assert traced(lambda x, p: x * (0.7 - p) - 1, [2, 0.2]).ends == (
        Termination.BOUNDARY,
        Termination.UNBOUNDED,
    )


def test_a_plane_of_solutions_is_not_taken_for_a_curve():
    with pytest.raises(NotConverged):
        traced(lambda x, p: 0.0, [1, 0.5])


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
@pytest.mark.parametrize(("cubic", "expected"), [(-0.34, True), (-0.32, False), (-1 / 3, None)])
def test_the_direction_turns_where_quadratic_and_cubic_terms_balance(cubic, expected, unit):
    """For x' = -y + x^2 + xy + c x^3, y' = x, the coefficient is (3 c + 1) / 8."""

    def f(state):
        x, y, square = state / unit - 1
        return unit * np.array([-y + square + x * y + cubic * x**3, x, x**2 - square])

    found = first_lyapunov_coefficient(np.array([1.0, 1, 0]), f, np.full(3, float(unit)), 1.0)
    assert found.is_negative is expected
