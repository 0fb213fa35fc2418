"""`where` drops no row whose label is a slip, and takes no true group for one."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agepop.errors import ModelError
from agepop.tables import Table, read_table

AGES = ["0", "1", "2", "3+"]


def rates(labels, wanted, axis="age", places=AGES * 3):
    data = {"group": labels, axis: places[: len(labels)], "v": range(1, len(labels) + 1)}
    table = read_table(Table(data=data, where={"group": wanted}), folder=None, max_age=None)
    return table.coefficients.ravel().tolist()


@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize(
    ("wanted", "slip"),
    [
        *[("female", slip) for slip in ("femal", "femlae", "famale", "females", "F", "fe male")],
        ("f", "F"),
        ("f", "female"),
        ("New Guinea", "New-Guinae"),
        (2019, 2091),
        (2019, "2O19"),
    ],
)
def test_a_misspelt_label_is_refused_in_any_row(wanted, slip, row):
    labels = [slip if i == row else wanted for i in range(4)]
    with pytest.raises(ModelError, match=f"row {row + 1}, column 'group'.*may not belong"):
        rates(labels, wanted)


def test_a_spelling_that_changes_half_way_is_refused():
    with pytest.raises(ModelError, match=r"row 3, column 'group': 'Females' seems.*lack '2'"):
        rates(["Female", "Female", "Females", "Females"], "female")


@given(st.integers(0, 3), st.text("abfmx?", max_size=3).filter(lambda label: label != "f"))
def test_beside_a_whole_group_any_wrong_label_is_refused(row, slip):
    labels = [slip if i == row else label for i, label in enumerate("ffffmmmm")]
    with pytest.raises(ModelError, match="may or may not belong to 'f'"):
        rates(labels, "f")


def test_a_slip_is_found_among_the_rows_that_the_other_conditions_keep(read):
    text = "sex,year,age,v\nfemale,1,0,1\nfemale,1,1+,2\nfemal,2,0,3\nfemale,2,1+,4\n"
    assert read(text, where={"sex": "female", "year": 1})([0, 1]).tolist() == [1, 2]
    with pytest.raises(ModelError, match="row 4, column 'sex'"):
        read(text, where={"sex": "female", "year": 2})


def test_merged_cells_in_two_columns_are_refused(read):
    with pytest.raises(ModelError, match="row 3, column 'isle': the value is missing"):
        read("isle,sex,age,v\nA,f,0,1\n,,1+,2\n", where={"isle": "A", "sex": "f"})


@pytest.mark.parametrize(
    ("wanted", "other"),
    [("mature", "immature"), ("Niger", "Nigeria"), ("Site 1", "Site 12"), ("A", "B"), (1, -1)],
)
def test_another_group_may_have_other_years(wanted, other):
    years = [2000, 2001, 2002, 2003]
    assert rates([wanted, wanted, other, other], wanted, "year", years) == [1, 2]
    assert rates([wanted, wanted, other, wanted], wanted, "year", years) == [1, 2, 4]


def test_a_group_with_a_like_name_may_have_more_ages():
    labels, ages = ["Iran"] * 2 + ["Iraq"] * 3, ["0", "1+", "0", "1", "2+"]
    assert rates(labels, "Iran", places=ages) == [1, 2]
