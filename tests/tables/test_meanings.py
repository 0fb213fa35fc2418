"""Rates, counts, survivorship and pulses."""

from math import inf, log

import pytest

from agepop.errors import ModelError

PLAIN = "age,v\n2,1\n4,3\n"


@pytest.mark.parametrize(
    ("labels", "open_", "edges"),
    [
        (("2", "4"), True, [2, 4, inf]),
        (("2", "4"), False, [2, 4, 6]),
        (("2-", "4+"), None, [2, 4, inf]),
        (("2", "4+"), False, [2, 4, 6]),
        (("2-3", "4-9"), None, [2, 4, 10]),
        (("2-4", "4-9"), None, [2, 4, 9]),
        (("2-3", "4-9"), True, [2, 4, inf]),
        (("0-0.5", "0.5-2.5"), None, [0, 0.5, 2.5]),
        (("14 and under", "15 to <20"), None, [0, 15, 20]),
    ],
)
def test_the_last_class_follows_open_or_else_its_label(read, labels, open_, edges):
    assert read("age,v\n{},1\n{},3\n".format(*labels), open=open_).age_edges.tolist() == edges


@pytest.mark.parametrize(("as_", "max_age"), [("rates", None), ("rates", 6.1), ("pulses", 6)])
def test_open_must_be_given_after_a_plain_age(read, as_, max_age):
    with pytest.raises(ModelError, match=r"row 3, column 'v'.*open = true.*open = false"):
        read(PLAIN, as_=as_, max_age=max_age)


def test_open_is_moot_after_a_zero_or_beyond_the_greatest_age(read):
    assert read(PLAIN + "6,0\n")([1, 2, 5, 7, 99]).tolist() == [0, 1, 3, 0, 0]
    assert read(PLAIN, max_age=6)([5, 6]).tolist() == [3, 3]
    assert read(PLAIN, as_="pulses", max_age=5.9).spacing is None


def test_equal_neighbours_merge_only_if_equal_in_every_period(read):
    table = read("age,2000,2001,2002\n0,1,1,2\n1,1,1,2\n2,1,1,3\n3+,1,1,3\n")
    assert table.age_edges.tolist() == [0, 2, inf]
    assert table.time_edges.tolist() == [2000, 2002, 2003]
    assert table.coefficients[..., 0].tolist() == [[1, 1], [2, 3]]


def test_counts_are_spread_over_their_classes_and_always_close(read):
    table = read("age,n\n0,3\n1-4,8\n5+,20\n", as_="counts")
    assert table([0, 1, 8.9, 9]).tolist() == [3, 2, 5, 0]


def test_counts_are_spread_over_periods_too(read):
    assert read("age,2000-2005,2005-2015\n0-1,10,-40\n", as_="counts")(1, 2010) == -2
    assert read("period,n\n2000-2005,10\n2005-2015,40\n", as_="counts")(0, 2001) == 2


def test_survivorship_is_scaled_by_its_first_row_and_its_last_hazard_holds(read):
    table = read("age,lx\n0,1000\n1,500\n3,400\n", as_="survivorship")
    assert table([0, 2, 99]) == pytest.approx([log(2), log(1.25) / 2, log(1.25) / 2])
    assert table.end_of_life is None


def test_survivorship_that_starts_late_is_one_at_birth(read):
    assert read("age,lx\n4,0.5\n", as_="survivorship")(0) == pytest.approx(log(2) / 4)


def test_survivorship_falls_linearly_to_zero_and_life_ends_there(read):
    table = read("age,lx\n0,1\n1,0.5\n3,0\n4,0\n", as_="survivorship")
    assert (table.age_edges.tolist(), table.end_of_life) == ([0, 1], 3)
    assert table(2.5) == 2


def test_survivorship_may_fall_to_zero_in_its_first_class(read):
    assert read("age,lx\n0,1\n4,0\n", as_="survivorship")([0, 2]).tolist() == [0.25, 0.5]


def test_an_interpolated_hazard_still_passes_through_each_row(read):
    table = read("age,lx\n0,1\n1,0.5\n2,0.4\n", as_="survivorship", interpolate="linear")
    assert table([0.25, 0.75]).mean() == pytest.approx(log(2))


def test_pulses_leave_out_zeros_and_repeat_at_the_last_spacing(read):
    pulses = read("age,m\n0,0\n1,2\n2,0\n5,3\n", as_="pulses", open=True)
    assert (pulses.ages.tolist(), pulses.masses.tolist(), pulses.spacing) == ([1, 5], [[2, 3]], 3)


def test_an_open_table_of_pulses_that_ends_in_zero_does_not_repeat(read):
    assert read("age,m\n1,2\n2,0\n", as_="pulses", open=True).spacing is None


def test_rates_are_interpolated_through_midpoints_along_age_and_not_time(read):
    table = read("age,2000,2010\n0-1,1,10\n2-3,3,30\n", interpolate="linear")
    assert table([0, 1, 2, 3, 3.9, 4], 2009).tolist() == [1, 1, 2, 3, 3, 0]


def test_a_table_of_time_alone_is_interpolated_along_time(read):
    table = read("year,v\n2000,1\n2002,3\n", interpolate="linear")
    assert table(0, [2000, 2001.5, 2004]).tolist() == [1, 1.5, 3]


def test_equal_ramps_do_not_merge(read):
    table = read("age,v\n0,0\n1,1\n2,0\n3,1\n4+,1\n", interpolate="linear")
    assert table([1, 2, 3, 50]) == pytest.approx([0.5, 0.5, 0.5, 1])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("age,l\n0,9\n1,5\n2,6\n", {"as_": "survivorship"}, "row 4, column 'l'.*rises, from 5"),
        ("age,l\n1,900\n2,500\n", {"as_": "survivorship"}, "row 2.*rises, from 1 at age 0"),
        ("age,l\n0,1\n1,-1\n", {"as_": "survivorship"}, "row 3.*out of range"),
        ("age,l\n0,0\n1,0\n", {"as_": "survivorship"}, "0 at birth"),
        ("age,l\n0,1\n", {"as_": "survivorship"}, "no hazard"),
        ("age,2000,2001\n0,9,9\n1,1,0\n", {"as_": "survivorship"}, "row 3, column '2001'.*sooner"),
        ("age,n\n3,1\n", {"as_": "counts"}, "no width"),
        ("age,n\n3,1\n", {"as_": "pulses", "open": True}, "no spacing"),
        ("age,n\n0,1e300\n1e-300,1\n", {"as_": "counts"}, "out of range"),
    ],
)
def test_numbers_that_cannot_mean_what_is_said_are_refused(read, text, keys, message):
    with pytest.raises(ModelError, match=message):
        read(text, **keys)
