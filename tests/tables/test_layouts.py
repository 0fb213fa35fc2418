"""Ages across the header, headers of two rows, packed keys, and files too long to hold."""

import gzip

import pytest

from agepop.errors import AgepopWarning, ModelError
from agepop.tables import Table, read_sheet, splitting, text


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Region,Year,0-4,5-9,10+\nA,2020,1,2,3\nA,2021,11,21,31\n", {"where": {"Year": 2021}}),
        ("Region,Total,0-4,5-9,10+\nA,63,11,21,31\n", {}),
        ("Region,0-4,5-9,10+,Yhteensä\nA,11,21,31,63\n", {}),
        ("Catch\nyear 0 5 10\n2020 1 2 3\n2021 11 21 31\n", {"where": {"year": 2021}}),
        ("age,0,5,10\nn,11,21,31\nweight,1,2,3\n", {"column": "n"}),
        ("ISO3,pop_0_4,pop_5_9,pop_10_plus\nXYZ,11,21,31\n", {}),
        ('"","X0.4","X5.9","X10."\n"1",11,21,31\n', {}),
        ("id,age0,age5,age10\n7,11,21,31\n", {}),
        ("0-4,5-9,10+\n11,21,31\n", {}),
    ],
)
def test_ages_may_run_across_the_header(read, content, keys):
    density = read(content, as_="counts", **keys)
    assert density([0, 5, 14.9, 15]) * 5 == pytest.approx([11, 21, 31, 0])


def test_ages_across_the_header_may_have_years_down_the_side(read):
    rates = read("year,0,1,2+,Fbar\n2000,1,2,3,9\n2001,4,5,6,9\n")
    assert rates([0, 1, 7], [[2000], [2001]]).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_column_of_counts_that_is_no_age_draws_a_warning(read):
    with pytest.warns(AgepopWarning, match="column 'rest'.*count of 7"):
        read("id,0-4,5+,rest\nA,1,2,7\n", as_="counts")


SEXES = "Age,Males,,,Females,\nx,n,share,,n,share\n0,10,0.3,,12,0.3\n1+,20,0.7,,24,0.7\n"


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (SEXES, ["Females", "n"]),
        ("Table 1\n" + SEXES.replace("x,", ","), ["females", "N"]),
        (",Males,Males,Females,Females\nage,p,n,p,n\n0,1,2,3,12\n1+,4,5,6,24\n", ["Females", "n"]),
        ("Males,,Females\nage,n,age,n\n0,1,0,12\n5+,2,1+,24\n", ["Females", "n"]),
        ("Age,M,,F,\n,2019,2020,2019,2020\n0,1,2,3,12\n1+,4,5,6,24\n", ["F", 2020]),
        (",Town,,Land,\n,M,F,M,F\nage,n,n,n,n\n0,1,2,12,3\n1+,4,5,24,6\n", ["Land", "M", "n"]),
    ],
)
def test_a_column_under_a_heading_is_named_by_both(read, content, column):
    assert read(content, column=column)([0, 1]).tolist() == [12, 24]


def test_a_list_of_names_is_written_as_it_was_given():
    keys = {"file": "a.csv", "column": ["Females", "n"]}
    assert Table.from_mapping(keys).to_mapping() == keys


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (SEXES, "n", r"Give its heading too, as in \['Males', 'n'\]"),
        (SEXES, "Females", r"a heading over 'n', 'share'"),
        (SEXES, ["Women", "n"], "there is no column"),
        (",,M,,,F,\nage,p,n,q,p,n,q\n0+,1,2,3,4,5,6\n", ["M", "p"], "not clear which columns"),
        ("year,site1,site2\n2000,1,2\n2001,3,4\n", None, "any of 'site1', 'site2'"),
        ("sex,0-4,5+\nf,1,2\nm,3,4\n", None, "differ in 'sex'"),
    ],
)
def test_a_column_that_is_in_doubt_is_refused(read, content, column, message):
    with pytest.raises(ModelError, match=message):
        read(content, column=column)


PACKED = "unit,age,geo\\TIME\t2019 \t2020 \n" + "".join(
    f"NR,{age},XX\t{n} \t{n} p\nNR,{age},YY\t{n} \t: \n"
    for age, n in {"TOTAL": 600, "Y1": 200, "Y2": 100, "Y_LT1": 300}.items()
)


@pytest.mark.parametrize("content", [PACKED, PACKED.replace(",", "|").replace("\t", ",")])
@pytest.mark.parametrize("column", ["2020", None])
def test_keys_may_be_packed_in_one_column(read, content, column):
    counts = read(content, column=column, where={"geo": "XX"}, as_="counts")
    assert counts([0, 1, 2], 2020).tolist() == [300, 200, 100]


def test_ages_without_a_title_are_known_by_their_labels(read):
    content = (
        "Tabelle: 00000-0000\nBevölkerung;;\n;Stichtag;Stichtag\n;31.12.2020;31.12.2021\n"
        "unter 1 Jahr;500;510\n1-Jährige;400;410\n2 Jahre und mehr;200;210\nInsgesamt;1100;1130\n"
        '_____\n"Erste Anmerkung\n\nZweite."\n© Niemand, 2022\nStand: 01.02.2023 / 10:00:00\n'
    )
    counts = read(content.encode("cp1252"), column="31.12.2021", as_="counts")
    assert counts([0, 1, 2, 3]).tolist() == [510, 410, 210, 0]


def test_years_lived_above_an_age_are_not_times(read):
    assert read("x,m(x),T(x)\n0,0.1,90\n1+,0.2,50\n", column="m(x)")([0, 1]).tolist() == [0.1, 0.2]


def test_a_group_without_a_code_may_follow_one_with_a_code(read):
    groups = {"": "World", "NER": "Niger", " ": "Africa"}
    rows = [f"{code},{name},{age},{len(name)}" for code, name in groups.items() for age in (0, 1)]
    content = "\n".join(["ISO3_code,Location,age,mx", *rows])
    assert read(content, where={"ISO3_code": "NER"}, open=True)(0) == 5


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("1\n1 2 3\n4\t5\t6\n", [[1, 2, 3], [4, 5, 6]]),
        ("2\n1, 2, 3\n", [[1, 2, 3]] * 2),
        ("3\n0.2\n", [[0.2] * 3] * 2),
        ("5\n1\n2\n", [[1] * 3, [2] * 3]),
    ],
)
def test_a_lowestoft_file_is_read_by_its_ranges(read, rest, expected):
    weights = read("Weights at age, kg\n1 4\n1990 1991\n1 3\n" + rest, open=True)
    assert weights([1, 2, 9], [[1990], [1991]]).tolist() == expected


def test_a_lowestoft_file_with_a_row_too_few_is_refused(read):
    with pytest.raises(ModelError, match=r"row 3: .* call for 3 rows, not 1"):
        read("Catch\n1 2\n1990 1992\n1 2\n1\n5 6\n")


@pytest.mark.slow
def test_a_long_file_is_filtered_while_it_is_read(read, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_ROWS_KEPT_WHOLE", 50)
    monkeypatch.setattr(text, "_BLOCK", 100)
    monkeypatch.setattr(splitting, "_CHUNK", 16)
    monkeypatch.setattr(text, "MOST_BYTES", 4000)
    places = [*(f"P{i}" for i in range(20)), "Côte", ""]
    rows = [f"{x},{t},{a},{t + a}" for x in places for t in range(2000, 2005) for a in range(10)]
    content = gzip.compress("\n".join(["place,year,age,n", *rows, "Source: us"]).encode("cp1252"))
    where = {"place": "Côte", "year": 2004}
    assert read(content, where=where, open=True)([0, 9]).tolist() == [2004, 2013]
    assert len(read_sheet(tmp_path / "life.csv", where=where).rows) < 100
    with pytest.raises(ModelError, match=r"column 'year': no row has the value 2014.*'2004'"):
        read(content, where=where | {"year": 2014})
    with pytest.raises(ModelError, match=r"over the limit.*Choose rows with where"):
        read(content)
