import json
import math

import pytest

import agepop

COMMAND = "best-effort stock.toml catch --vary E=0:1 --until 4"


@pytest.fixture(autouse=True)
def stock(tmp_path):
    (tmp_path / "stock.toml").write_text("""
        parameters = { E = 0 }
        define = { catch = "E * x" }
        variables.x = { rate = "x * (1 - x) - catch", initial = 1 }
    """)


def test_it_reports_the_schedule_and_writes_its_files(cli, tmp_path):
    done = cli(f"{COMMAND} --intervals 0,1,4 --final x=0.5: --plot e.png --csv e.csv")
    assert (done.status, done.err) == (0, "")
    assert "is 1.443147" in done.out
    assert "It ends with x = 0.5." in done.out
    assert (tmp_path / "e.csv").read_text().splitlines()[0] == "t.start,t.end,E"
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
    best = agepop.read("stock-best-effort.h5")
    assert best.schedule["E"] == pytest.approx([1, 0.5], abs=1e-4)
    assert best.final == {"x": (0.5, math.inf)}


def test_json_has_the_figures(cli):
    done = cli(f"{COMMAND} --intervals 2 --minimise --worth x=-1 --discount 0.1 --json")
    facts = json.loads(done.out)
    assert facts["converged"]
    assert facts["schedule"] == {"E": [0, 0]}
    assert facts["value"] == pytest.approx(-math.exp(-0.4))


@pytest.mark.parametrize(
    "option",
    ["--intervals many", "--final x", "--final x=1:2:3", "--worth x=", "--final x=1 --final x=2"],
)
def test_a_bad_option_is_named(cli, option):
    done = cli(f"{COMMAND} {option}")
    assert done.status == 2
    assert option.split()[0] in done.err


def test_an_end_out_of_reach_is_a_failure(cli):
    done = cli(f"{COMMAND} --intervals 1 --final x=2")
    assert done.status == 1
    assert "nearest ends with x = 1" in done.err
