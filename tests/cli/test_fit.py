import json
import math
from pathlib import Path

import pytest

import agepop

FIT = "fit decay.toml counts.csv --observe n=Count --estimate mu,n.initial"
COUNTS = "year,count\n2000,64\n2001,33\n2002,\n2003,8\n2004,4\n"


@pytest.fixture(autouse=True)
def files(tmp_path):
    model = 'parameters = {mu = 1}\nvariables.n = {rate = "-mu * n", initial = 9}'
    (tmp_path / "decay.toml").write_text(model)
    (tmp_path / "counts.csv").write_text(COUNTS)


def test_a_fit_with_its_files(cli):
    options = "--start 2000 --bounds mu=:3 --intervals profile --save-model best.toml --csv f.csv"
    status, out, err = cli(f"{FIT} {options} --json")
    assert (status, err) == (0, "")
    said = json.loads(out)
    assert said["estimates"]["mu"] == pytest.approx(0.6962, abs=1e-4)
    assert said["interval_method"] == "profile"
    assert said["files"] == {"result": "decay-fit.h5", "csv": "f.csv", "model": "best.toml"}
    assert agepop.read("decay-fit.h5").model == agepop.load("best.toml")
    assert Path("f.csv").read_text("utf-8-sig").startswith("t,n.observed,n.fitted,n.residual")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--start 2000"),
        ("--bounds mu=3", "as in mu=0.1:2"),
        ("--intervals profil", "profile"),
        ("--csv counts.csv", "holds the observations"),
        ("--save-model counts.csv --force", "holds the observations"),
        ("--save-model decay-fit.h5", "two outputs"),
        ("--save-model decay.toml", "--force"),
    ],
)
def test_refusals_write_nothing(cli, options, message):
    status, _, err = cli(f"{FIT} {options}")
    assert status != 0
    assert message in err
    assert sorted(path.name for path in Path().iterdir()) == ["counts.csv", "decay.toml"]
    assert Path("counts.csv").read_text() == COUNTS


@pytest.mark.slow
def test_dated_totals_with_a_noise_for_each_column(cli):
    model = Path("decay.toml").read_text().replace("initial = 9", "initial = 1024")
    Path("decay.toml").write_text(f'time_unit = "week"\n{model}')
    Path("counts.csv").write_text(
        "Date;Dead;Left\n08.01.2021;512;530\n15.01.2021;256;250\n22.01.2021;;125\n29.01.2021;64;66\n"
    )
    observed = "--observe accumulated(mu*n*(t>=0))=Dead --observe n=Left"
    options = "--noise Dead=negative-binomial --noise lognormal --start 2021-01-01 --workers 1"
    status, out, err = cli(f"fit decay.toml counts.csv {observed} --estimate mu {options} --json")
    assert (status, err) == (0, "")
    said = json.loads(out)
    assert said["estimates"]["mu"] == pytest.approx(0.693, abs=0.01)
    assert list(said["noise"].values()) == ["negative-binomial", "lognormal"]


@pytest.mark.slow
def test_a_forecast_from_a_fits_file(cli):
    cli(f"{FIT} --start 2000")
    status, out, err = cli("forecast decay-fit.h5 --until 2006 --runs 50 --series n/2 --json")
    assert (status, err) == (0, "")
    said, (mu, first) = json.loads(out), agepop.read("decay-fit.h5").parameters.values()
    assert said["best"]["n/2"] == pytest.approx(first * math.exp(-6 * mu) / 2)
    assert said["files"] == {"result": "decay-fit-forecast.h5"}
    for other in ("counts.csv", "decay-fit-forecast.h5"):
        status, _, err = cli(f"forecast {other}")
        assert (status, "is not a fit" in err) == (2, True)
