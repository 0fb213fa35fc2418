import pickle
from pathlib import Path

import pytest

from agepop.errors import ModelError
from agepop.tables import Table

KEYS = {
    "file": "life.csv",
    "column": "n",
    "sheet": "Females",
    "where": {"sex": "f", "Year": 2019},
    "age": "years",
    "time": "when",
    "as": "counts",
    "open": False,
    "interpolate": "pchip",
}


def test_keys_come_back_as_given_and_without_defaults():
    assert Table.from_mapping(KEYS).to_mapping() == KEYS
    assert Table("life.csv", as_="rates", where=None).to_mapping() == {"file": "life.csv"}


def test_a_table_can_be_pickled_and_hashed():
    table = Table.from_mapping(KEYS)
    assert {pickle.loads(pickle.dumps(table))} == {table}


def test_a_table_does_not_change_with_the_dict_it_was_given():
    where = {"sex": "f"}
    table = Table("life.csv", where=where)
    where["sex"] = "m"
    assert table.where == {"sex": "f"}


def test_a_path_and_a_bare_year_become_text():
    assert Table(Path("life.csv"), 2020) == Table("life.csv", "2020")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"colum": "mx"}, "no key 'colum'. Did you mean 'column'"),
        ({"as_": "rates"}, "Did you mean 'as'"),
        ({"as": "count"}, "Did you mean 'counts'"),
        ({"as": ["rates"]}, "as cannot be"),
        ({"interpolate": True}, "'linear', 'pchip'"),
        ({"open": "true"}, "without quotes"),
        ({"file": 3}, "must be a path"),
        ({"column": ["mx"]}, "must name a column"),
        ({"sheet": True}, "must name a worksheet"),
        ({"where": "sex = f"}, "pairs columns with values"),
        ({"where": {"Year": [1, 2]}}, "one text or number"),
        ({"as": "counts", "open": True}, "Remove open"),
        ({"as": "survivorship", "open": False}, "max_age"),
        ({"as": "pulses", "interpolate": "linear"}, "Remove interpolate"),
    ],
)
def test_a_wrong_key_is_refused_with_its_remedy(keys, message):
    with pytest.raises(ModelError, match=message):
        Table.from_mapping({"file": "life.csv", **keys})


@pytest.mark.parametrize("mapping", [{}, "life.csv"])
def test_a_table_without_a_file_key_is_shown_one(mapping):
    with pytest.raises(ModelError, match='file = "life'):
        Table.from_mapping(mapping)
