import pickle

import pytest

from agepop.errors import ModelError
from agepop.expression import AGE, TIME, ZERO, evaluate, node, number, to_text
from agepop.model import Model, from_toml, load_file

FILES = {
    "ages.csv": "age,mx,lx\n0,0.1,1\n1,0.2,0.5\n2,0.4,0\n",
    "years.csv": "age,2000-2005,2005-2010\n0,0.1,0.2\n1+,0.3,0.4\n",
    "price.csv": "year,price\n2000,1\n2001,2\n2002,3\n",
}
UNSURE = {"file": "ages.csv", "column": "mx"}
OPEN, CLOSED = UNSURE | {"open": True}, UNSURE | {"open": False}
SURVIVORSHIP = {"file": "ages.csv", "column": "lx", "as": "survivorship"}
PULSES = CLOSED | {"as": "pulses"}
YEARS = {"file": "years.csv"}
PRICE = {"file": "price.csv"}


@pytest.fixture(autouse=True)
def _in_a_folder_of_tables(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


def deer(table, **keys):
    return Model(
        parameters={"k": 1.5},
        tables={"m": table},
        populations={"deer": {"initial": 1, **keys}},
        source="deer.toml",
    )


@pytest.mark.parametrize(
    ("table", "op", "args"),
    [
        (OPEN, "table", (AGE, ZERO)),
        (YEARS, "table", (AGE, TIME)),
        (PRICE, "table", (ZERO, TIME)),
        (PULSES, "pulses", (ZERO,)),
    ],
)
def test_a_table_depends_on_the_axes_that_it_has(table, op, args):
    model = deer(table, fertility="m")
    expected = node(op, *args, value=model.table_values["m"])
    assert model.equations.populations["deer"].fertility is expected


def test_survivorship_that_reaches_zero_ends_life_there():
    equations = deer(SURVIVORSHIP, mortality="m").equations.populations["deer"]
    assert equations.max_age is number(2)
    hazard = evaluate(equations.mortality, {AGE: [0.5, 1, 1.75]})
    assert hazard == pytest.approx([0.693147, 1, 4])


@pytest.mark.parametrize(("stated", "max_age"), [(1.5, "1.5"), (9, "2"), ("k", "min(k, 2)")])
def test_life_ends_at_the_sooner_of_the_table_and_max_age(stated, max_age):
    model = deer(SURVIVORSHIP, mortality="m", max_age=stated)
    assert to_text(model.equations.populations["deer"].max_age) == max_age


def test_survivorship_within_an_integral_ends_no_life():
    model = deer(SURVIVORSHIP, mortality="integral(m * deer.density)")
    assert model.equations.populations["deer"].max_age is None


@pytest.mark.parametrize(
    "mortality", ["m", "m * exp(a) * (k + deer.total)", "m + 0.1 * (a < 50)", "m + (k - 1.5)"]
)
def test_a_mortality_table_that_leaves_the_old_immortal_is_refused(mortality):
    with pytest.raises(ModelError, match=r"deer.mortality: .*open = true.*max_age = 3"):
        deer(CLOSED, mortality=mortality, effort=1)


@pytest.mark.parametrize(
    "keys",
    [
        {"mortality": "m", "max_age": 50},
        {"mortality": "m * exp(a) + k"},
        {"mortality": "where(a < 3, m, 1)"},
        {"mortality": "m + 0.1 * deer.total * (mod(t, 1) > 0.5)"},
    ],
)
def test_a_mortality_table_may_end_if_something_else_kills_the_old(keys):
    deer(CLOSED, **keys)


def test_parameters_that_leave_the_old_immortal_are_refused_too():
    with pytest.raises(ModelError, match="immortal"):
        deer(CLOSED, mortality="m + k").with_parameters(k=0)


@pytest.mark.parametrize("max_age", [None, 4, "k"])
def test_open_is_needed_if_the_model_may_pass_the_last_row(max_age):
    with pytest.raises(ModelError, match=r"(?s)^deer.toml: tables.m: .*open"):
        deer(UNSURE, mortality="m", max_age=max_age)


@pytest.mark.parametrize("keys", [{"max_age": 3}, {"max_age": "1 + 2"}, {"mortality": "hazard"}])
def test_open_is_moot_if_those_who_use_the_table_never_pass_it(keys):
    Model(
        tables={"m": UNSURE, "hazard": SURVIVORSHIP},
        define={"rate": "2 * m", "biomass": "integral(m * deer.density)"},
        populations={
            "deer": {"fertility": "rate", "initial": 1, **keys},
            "wolves": {"fertility": "biomass", "initial": 1},
        },
    )


def test_a_run_must_stay_within_the_years_of_a_table():
    model = deer(YEARS, mortality="m")
    model.check_span(2000, 2010)
    for span in [(1999, 2005), (2000, 2010.5)]:
        with pytest.raises(ModelError, match=r"deer.toml: tables.m: .* times 2000 to 2010"):
            model.check_span(*span)


def test_a_table_in_an_initial_value_need_only_cover_the_start():
    model = deer(YEARS, initial="m")
    model.check_span(2005, 2100)
    with pytest.raises(ModelError, match="read at the start, 0"):
        model.check_span(0, 2005)


def test_an_unused_table_limits_no_run():
    deer(YEARS).check_span(0, 1)


def test_a_variable_may_start_from_a_table_of_time_but_not_of_age():
    variables = {"y": {"rate": 0, "initial": "m"}}
    Model(tables={"m": PRICE}, variables=variables)
    with pytest.raises(ModelError, match="m varies with age"):
        Model(tables={"m": OPEN}, variables=variables)


def test_a_model_travels_without_its_files(tmp_path):
    model = deer(OPEN, mortality="m")
    (tmp_path / "ages.csv").unlink()
    for copy in (
        pickle.loads(pickle.dumps(model)),
        from_toml(model.to_toml(), table_values=model.table_values),
    ):
        assert copy == model
        mortality = copy.equations.populations["deer"].mortality
        assert mortality.value is copy.table_values["m"]
        assert evaluate(mortality, {AGE: 7}) == 0.4


def test_missing_table_values_are_named():
    with pytest.raises(ModelError, match=r"tables.m: table_values has no values"):
        from_toml(deer(OPEN).to_toml(), table_values={})


def test_models_differ_if_their_tables_values_do(tmp_path):
    before = deer(OPEN)
    (tmp_path / "ages.csv").write_text(FILES["ages.csv"].replace("0.4", "0.5"))
    assert deer(OPEN) != before


def test_a_written_model_finds_its_tables_from_another_folder(tmp_path):
    model = deer(OPEN, mortality="m")
    path = tmp_path / "models" / "deer.toml"
    path.parent.mkdir()
    relative = model.to_toml(folder=path.parent)
    assert 'm = { file = "../ages.csv", column = "mx", open = true }' in relative
    for text in (relative, model.to_toml()):
        path.write_text(text)
        assert load_file(path) == model
