import json
from pathlib import Path

import pytest

import agepop

pytestmark = pytest.mark.slow

ENSEMBLE = "ensemble logistic-renewal --runs 50 --until 30 --every 10"


def test_ensemble_gives_a_risk_and_a_file_that_can_be_shown_and_drawn(cli):
    line = f"{ENSEMBLE} --draw beta0=uniform:9:7 --risk pop.total=0.4 -o e.h5"
    done = cli(f"{line} --csv e.csv")
    assert done.status == 0
    assert "50 of 50 runs made, 0 failed" in done.out
    assert Path("e.csv").read_text().startswith("run,t,beta0,pop.total,")
    e = agepop.read("e.h5")
    assert e["pop.total"][:, -1] == pytest.approx(e.parameters["beta0"] ** 0.5 - 2, rel=1e-4)
    again = json.loads(cli(f"{line.replace('0.4', '0.6')} --resume --json --plot e.png").out)
    assert again["risks"]["pop.total"]["probability"] == [1, 1, 1, 1]
    assert json.loads(cli("show e.h5 --json").out)["final"] == again["final"]
    assert cli("plot e.h5 pop.births").status == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "nothing is random"),
        ("--scale 3", "--individuals"),
        ("--draw beta0=normal:1:2", "scipy.stats"),
        ("--draw beta0=norm:1:2:3", "scipy.stats"),
        ("--individuals --risk pop=1", "pop.total"),
    ],
)
def test_bad_options_are_refused_before_the_work(cli, options, message):
    done = cli(f"{ENSEMBLE} {options}")
    assert (done.status, list(Path().glob("*.h5"))) == (2, [])
    assert message in done.err
