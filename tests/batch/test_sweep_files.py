import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import xarray

import agepop

MODEL = agepop.load("logistic-renewal")
GRID = {"beta0": np.linspace(5, 9, 10), "mu0": [0.5, 1]}


def interrupt(path, model=MODEL, grid=GRID, **options):
    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        agepop.sweep(model, grid, out=path, progress=stop, **options)


def test_a_streamed_or_saved_sweep_opens_with_its_coordinates(tmp_path):
    kept = agepop.sweep(MODEL, GRID, every=2)
    kept.save(tmp_path / "saved.h5")
    agepop.sweep(MODEL, GRID, every=2, out=tmp_path / "streamed.h5")
    for path in tmp_path.iterdir():
        back = agepop.read(path)
        assert (back.model, back.status, str(back)) == (MODEL, "complete", str(kept))
        with xarray.open_dataset(path, engine="h5netcdf") as data:
            assert data["pop.total"].dims == ("beta0", "mu0", "t")
            assert data["pop.total"].sel(beta0=9, mu0=1, t=2) == pytest.approx(0.880797)
            np.testing.assert_array_equal(data["pop.births"], kept["pop.births"])


@pytest.mark.slow
def test_points_with_one_mesh_are_run_together_and_land_in_their_places(tmp_path):
    grid, path, done = {"beta0": [5, 6, 7], "alpha": [1, 2]}, tmp_path / "s.h5", []
    interrupt(path, grid=grid, every=2)
    s = agepop.sweep(
        MODEL, grid, out=path, every=2, progress=lambda _: done.append(agepop.read(path).finished)
    )
    assert done[0].tolist() == [[True, False], [True, False], [False, False]]
    for i, j in np.ndindex(3, 2):
        run = agepop.simulate(MODEL.with_parameters(beta0=5 + i, alpha=1 + j), every=2)
        np.testing.assert_array_equal([s[name][i, j] for name in run], [run[name] for name in run])


def test_after_ctrl_c_no_finished_point_is_repeated(tmp_path):
    calls, path = [], tmp_path / "s.h5"

    def measure(model):
        calls.append(model.parameters["beta0"])
        if len(calls) == 8:
            raise KeyboardInterrupt
        return {"inverse": 1 / (model.parameters["beta0"] - 2)}

    with pytest.raises(KeyboardInterrupt):
        agepop.sweep(MODEL, {"beta0": range(20)}, measure, out=path, workers=1)
    assert "7 of 20 points finished, 1 failed" in str(agepop.read(path))
    s = agepop.sweep(MODEL, {"beta0": range(20)}, measure, out=path, workers=1)
    assert calls == [*range(8), *range(7, 20)]
    assert "ZeroDivisionError" in s.failures[2,]
    np.testing.assert_array_equal(s["inverse"][3:], 1 / np.arange(1, 18))
    agepop.sweep(MODEL, {"beta0": range(20)}, measure, out=path, resume=True)
    assert len(calls) == 21


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": MODEL.with_parameters(alpha=2)}, "model"),
        ({"grid": {**GRID, "mu0": [0.5, 2]}}, "grid"),
        ({"grid": dict(reversed(GRID.items()))}, "grid"),
        ({"until": 3}, "set of times"),
        ({"rtol": 1e-3}, "rtol"),
        ({"method": "upwind", "cells": 20}, "method"),
        ({"series": "pop.total"}, "choice of series"),
        ({"measure": lambda _: {"x": 1}}, "kind of answer"),
    ],
)
def test_another_sweeps_file_is_not_resumed_or_touched(change, named, tmp_path):
    interrupt(path := tmp_path / "s.h5")
    before, arguments = path.read_bytes(), {"model": MODEL, "grid": GRID, "out": path, **change}
    with pytest.raises(agepop.ModelError, match=f"another {named},"):
        agepop.sweep(**arguments)
    assert path.read_bytes() == before
    assert agepop.sweep(**arguments, resume=False).complete


def test_a_changed_measure_resumes_only_when_told_to(tmp_path):
    def constant(value):
        return lambda _: {"x": value}

    interrupt(path := tmp_path / "s.h5", measure=constant(1))
    with pytest.raises(agepop.ModelError, match="another measure"):
        agepop.sweep(MODEL, GRID, constant(2), out=path)
    with pytest.warns(agepop.AgepopWarning, match="measure has changed"):
        s = agepop.sweep(MODEL, GRID, constant(2), out=path, resume=True)
    assert s["x"].ravel().tolist() == [1] + [2] * 19


@pytest.mark.slow
def test_a_reduced_model_resumes(tmp_path):
    model = agepop.reduce(agepop.load("young-block"))
    grid = {next(iter(model.parameters)): [0.5, 0.6, 0.7]}
    interrupt(path := tmp_path / "s.h5", model, grid)
    resumed = agepop.sweep(model, grid, out=path)
    np.testing.assert_array_equal(resumed["pop.total"], agepop.sweep(model, grid)["pop.total"])


def test_a_foreign_file_is_kept(tmp_path):
    (path := tmp_path / "thesis.h5").write_text("mine")
    with pytest.raises(agepop.ModelError, match="not an agepop result"):
        agepop.sweep(MODEL, GRID, out=path)
    assert path.read_text() == "mine"


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    model = agepop.Model(parameters={"r": 1}, variables={"x": {"rate": "r", "initial": 0}})

    def peak(points):
        tracemalloc.start()
        agepop.sweep(model, {"r": range(points)}, out=path, until=1, every=2e-5, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    path = tmp_path / "s.h5"
    peak(2)  # imports and compiles
    assert peak(160) < 1.2 * peak(40)


SCRIPT = """
import agepop

def measure(model):
    k = int(model.parameters["mu0"])
    if k % 3 == 0:
        raise ValueError(f"{k} " * 100)
    return {"square": k * k, f"band{k // 500}": 1}

model = agepop.load("logistic-renewal")
agepop.sweep(model, {"mu0": range(1, 9001)}, measure, out="s.h5", workers=1,
             progress=lambda share: print(share, flush=True))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_the_file_opens_and_resumes_after_each_of_several_kills(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command, path, k = [sys.executable, "script.py"], tmp_path / "s.h5", np.arange(1, 9001)
    squares = np.where(k % 3, k * k, np.nan)
    for delay in (0, 0.03, 0.06, 0.1):
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as child:
            reported = float(child.stdout.readline() or 1)
            time.sleep(delay)
            child.kill()
        s = agepop.read(path)
        assert s.finished.sum() >= round(reported * len(k))
        np.testing.assert_array_equal(s["square"], np.where(s.finished, squares, np.nan))
        assert len(s.failures) == s.failed.sum()
        with xarray.open_dataset(path, engine="h5netcdf") as data:
            assert (data["agepop.progress"] > 0).sum() == s.finished.sum()
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=100)
    s = agepop.read(path)
    np.testing.assert_array_equal(s["square"], squares)
    assert s.failures == {(n - 1,): "ValueError: " + f"{n} " * 100 for n in range(3, 9001, 3)}
