"""Tables given as columns or as a data frame."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import agepop
from agepop.errors import ModelError
from agepop.model import from_toml
from agepop.tables import Table, read_table, to_arrays

LIFE = {"age": [0, 0.5, 5], "lx": [1.0, 1.234e-1, 1e-7]}


def arrays(table, folder=Path()):
    values = read_table(table, folder=folder, max_age=None)
    return {name: array.tolist() for name, array in to_arrays(values).items()}


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (LIFE, {"open": True}),
        (LIFE, {"as_": "counts", "interpolate": "pchip"}),
        (LIFE, {"as_": "survivorship"}),
        (LIFE, {"as_": "pulses", "open": False}),
        ({"age": [0, 1e-5, 2e-5], "mx": [1, 2, 0]}, {}),
        ({"age": ["0", "1-4", "5+"], "mx": [0.1, 0.01, 0.2]}, {}),
        ({"year": [2000.0, 2001.0], "rain": [3, 4]}, {}),
        ({"age": ["0-4", "5+"], 2020: [1, 2], 2025: [3, 4]}, {}),
        ({"sex": list("ffmm"), "x": [0, 1, 0, 1], "mx": [1, 0, None, 0]}, {"where": {"sex": "f"}}),
    ],
)
def test_data_mean_what_the_same_file_means(tmp_path, columns, options):
    frame = pd.DataFrame(columns)
    frame.to_csv(tmp_path / "a.csv", index=False)
    expected = arrays(Table("a.csv", **options), tmp_path)
    assert arrays(Table(data=columns, **options)) == expected
    assert arrays(Table(data=frame, **options)) == expected


def test_every_form_of_the_same_columns_is_the_same_table():
    frame = pd.DataFrame(LIFE)
    forms = [
        {name: np.array(column) for name, column in LIFE.items()},
        frame,
        frame.rename_axis("id"),
        frame.set_index("age"),
        frame.set_index("age", drop=False),
        frame.set_index("age")["lx"],
        frame.to_records(index=False),
        frame.convert_dtypes(),
    ]
    assert [Table(data=form) for form in forms] == [Table(data=LIFE)] * len(forms)
    assert Table(data=frame * 2) != Table(data=LIFE)


def test_a_level_of_the_index_that_is_asked_for_is_a_column():
    index = pd.MultiIndex.from_product([["f", "m"], [0, 1]], names=["sex", "stage"])
    table = Table(data=pd.Series([1, 0, 3, 0], index), where={"sex": "m"}, age="stage")
    assert arrays(table) == arrays(Table(data={"age": [0, 1], "mx": [3, 0]}))


def test_later_changes_to_the_arrays_do_not_reach_the_table():
    ages = np.array(LIFE["age"])
    table = Table(data={**LIFE, "age": ages})
    ages += 1
    assert table == Table(data=LIFE)


def test_a_model_with_data_survives_writing_pickling_and_saving(tmp_path):
    frame = pd.DataFrame({"age": [0, 1], "m x": [0.5, 0.5], "note": ['a "b"', np.nan]})
    model = agepop.Model(
        tables={"mx": Table(data=frame, column="m x", open=True)},
        populations={"x": {"mortality": "mx", "initial": "a < 2"}},
    )
    assert from_toml(model.to_toml()) == pickle.loads(pickle.dumps(model)) == model
    agepop.simulate(model, until=2).save(tmp_path / "run.h5")
    run = agepop.read(tmp_path / "run.h5")
    assert run.model.tables == model.tables
    assert run["x.total"][-1] == pytest.approx(2 / np.e, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": LIFE, "file": "a.csv"}, "either a file or data"),
        ({"file": pd.DataFrame(LIFE)}, "as data="),
        ({"data": [1, 2]}, "named columns"),
        ({"data": {}}, "no rows"),
        ({"data": {"age": [0, 1], "mx": [1]}}, "'age' has 2 and 'mx' has 1"),
        ({"data": {"age": [0, 1], "mx": 3}}, "column 'mx': expected a flat list"),
        ({"data": {"age": [0, 1], "mx": [[1], [2, 3]]}}, "flat list"),
        ({"data": pd.Series([1, 2])}, "name the index"),
        ({"data": pd.DataFrame([[0, 1, 2]], columns=["age", "mx", "mx"])}, "two columns"),
        ({"data": {"age": [0, 1], "mx": [1, np.nan]}}, "row 2, column 'mx': the value is missing"),
        ({"data": {"age": [0, 1], "mx": np.ma.array([1, 0], mask=[1, 0])}}, "row 1.*missing"),
        ({"data": {"age": [0, 1], "mx": [np.inf, 0]}}, "out of range"),
        ({"data": LIFE, "column": "lxx"}, "Did you mean 'lx'"),
    ],
)
def test_unfit_data_are_refused_with_the_cause(keys, message):
    with pytest.raises(ModelError, match=message):
        arrays(Table(**keys))
