import json
from pathlib import Path

import numpy as np
import pytest

COMMAND = "isoclines pelts.csv --prey hare --predator lynx"


@pytest.fixture(autouse=True)
def pelts(tmp_path):
    """Ten cycles of 12 years about 50 hares and 20 lynx, with semicolons and decimal commas."""
    years = np.arange(1900, 2020)
    noise = np.random.default_rng(0).normal(0, 0.01, (2, len(years)))
    phase = 2 * np.pi * (years - 1900) / 12
    hare, lynx = np.exp(noise + np.array([np.cos(phase), np.sin(phase)])) * [[50], [20]]
    rows = [f"{t};{x:.2f};{y:.2f}" for t, x, y in zip(years, hare, lynx, strict=True)]
    (tmp_path / "pelts.csv").write_text("\n".join(["Year;Hare;Lynx", *rows]).replace(".", ","))


def test_it_reports_warns_and_writes_its_files(cli):
    status, out, err = cli(f"{COMMAND} --plot pelts.png --csv turns.csv")
    assert status == 0
    assert "hare maxima: 9, at 1912, 1924" in out
    assert "warning: The prey's turning points form two tight clusters" in err
    assert Path("pelts.png").read_bytes().startswith(b"\x89PNG")
    table = np.loadtxt("turns.csv", delimiter=",", skiprows=1)
    assert table[table[:, 3] == 1, 0].tolist() == list(range(1912, 2009, 12))
    assert out.startswith(cli("show pelts-isoclines.h5").out)
    assert "holds no model" in cli("show pelts-isoclines.h5 --model").err


def test_json_has_the_options_and_the_estimates(cli):
    options = "--time year --window 3 --smooth --settled 1970 --variance 0.002 --pooled --level 0.1"
    found = json.loads(cli(f"{COMMAND} {options} --json").out)
    names = ("window", "smooth", "settled", "variance", "pooled", "level")
    assert [found[name] for name in names] == [3, True, 1970, 0.002, True, 0.1]
    ratios = found["estimates"]["lotka_volterra"]["parameters"]
    assert ratios == pytest.approx({"alpha/beta": 20, "delta/gamma": 50}, rel=0.01)


def test_the_counts_are_never_overwritten(cli):
    before = Path("pelts.csv").read_text()
    status, _, err = cli(f"{COMMAND} --csv pelts.csv --force")
    assert status != 0
    assert "holds the observations" in err
    assert Path("pelts.csv").read_text() == before
