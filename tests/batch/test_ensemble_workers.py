"""An ensemble is the same however its runs are shared out, stopped and resumed."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from scipy import stats

import agepop
from agepop import AgepopWarning, ModelError, ensemble
from agepop.batch.workers import scheduler

pytestmark = pytest.mark.slow

MODEL = agepop.Model(
    parameters={"mu": 1, "run": 1},
    populations={"v": {"mortality": "mu", "fertility": "run", "initial": "9 * (a < 1)"}},
)
NOISY = agepop.Model(
    parameters={"mu": 1},
    noise={"w": {"every": 0.5, "sd": "mu / 10"}},
    populations={"v": {"mortality": "mu * exp(w)", "fertility": "a > 1", "initial": "9 * (a < 1)"}},
)
OPTIONS = {"until": 2, "every": 1, "series": "v.total", "seed": 5}
DRAWN = {"parameters": {"mu": stats.uniform(1, 1)}}


@pytest.mark.parametrize(
    ("model", "chance"),
    [
        (MODEL, DRAWN),
        (MODEL, {"individuals": True}),
        (MODEL, {"individuals": True, **DRAWN}),
        (NOISY, {}),
        (NOISY, DRAWN),
        (NOISY, {"individuals": True}),
    ],
)
def test_a_run_depends_on_the_seed_and_its_number_alone(model, chance):
    def totals(runs, **how):
        return ensemble(model, runs, **{**OPTIONS, **chance, **how})["v.total"]

    alone = totals(40, workers=1)
    np.testing.assert_array_equal(totals(40, workers=3), alone)
    np.testing.assert_array_equal(totals(7), alone[:7])
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(totals(40, executor=threads), alone)
    assert (totals(7, seed=6) != alone[:7]).any()


def test_a_small_ensemble_starts_no_process(monkeypatch):
    monkeypatch.delattr(scheduler, "ProcessPool")
    assert ensemble(MODEL, 100, individuals=True, **OPTIONS).finished.all()


SCRIPT = """
import time, agepop
from scipy import stats

def report(share):
    if share > 0.1:
        print(flush=True)
        time.sleep(60)

agepop.ensemble(
    agepop.load("model.toml"), 200, individuals=True, parameters={"mu": stats.uniform(1, 1)},
    out="e.h5", workers=2, progress=report, **%r
)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_it_is_the_same_after_a_kill_and_a_resume(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL.to_toml())
    command, path = [sys.executable, "-c", SCRIPT % OPTIONS], tmp_path / "e.h5"
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        child.kill()
    part = agepop.read(path)
    assert 20 < part.finished.sum() < 200
    with pytest.warns(AgepopWarning, match="runs have finished"):
        assert part.mean("v.total").value[0] == 9

    options = {"runs": 200, "individuals": True, **OPTIONS, **DRAWN}
    others = {"seed": 6, "runs": 201, "scale": 2, "parameters": {"mu": stats.uniform(1, 2)}}
    for name, value in others.items():
        with pytest.raises(ModelError, match=f"another [a-z ]*{name}"):
            ensemble(MODEL, **{**options, name: value}, out=path)
    shares = []
    ensemble(MODEL, **options, out=path, progress=shares.append)
    assert shares[0] == (part.finished.sum() + 1) / 200
    resumed, unbroken = agepop.read(path), ensemble(MODEL, **options)
    np.testing.assert_equal(dict(resumed.columns()), dict(unbroken.columns()))
    assert str(resumed) == str(unbroken)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert (data["v.total"].dims, data["mu"].dims) == (("agepop.run", "t"), ("agepop.run",))
