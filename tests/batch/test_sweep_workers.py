import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import agepop
from agepop.cli import main

MODEL = agepop.load("logistic-renewal")
GRID = {"beta0": np.linspace(5, 9, 60)}
COUNT = {"mu0": np.arange(1.0, 41)}


def deadly(*, at, once=None):
    """A measure that ends its process at one point: always, or until the file `once` exists."""

    def measure(model):
        k = model.parameters["mu0"]
        if k == at and not (once and once.exists()):
            if once:
                once.touch()
            psutil.Process().kill()
        return {"k": k, "process": os.getpid()}

    return measure


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(n_workers=2, local_directory=folder, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_processes_and_threads_give_the_numbers_of_one_core():
    alone = agepop.sweep(MODEL, GRID, workers=1)["pop.total"]
    np.testing.assert_array_equal(agepop.sweep(MODEL, GRID, workers=2)["pop.total"], alone)
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(agepop.sweep(MODEL, GRID, None, threads)["pop.total"], alone)


def test_a_tiny_sweep_starts_no_process():
    assert (agepop.sweep(MODEL, COUNT, deadly(at=None))["process"] == os.getpid()).all()


@pytest.mark.slow
def test_only_the_point_that_kills_its_worker_fails_and_no_worker_is_left():
    before = set(psutil.Process().children())
    s = agepop.sweep(MODEL, COUNT, deadly(at=17), workers=2)
    assert list(s.failures) == [(16,)]
    assert "worker died" in s.failures[16,]
    np.testing.assert_array_equal(s["k"], np.where(s.failed, np.nan, COUNT["mu0"]))
    assert set(psutil.Process().children()) <= before


@pytest.mark.slow
def test_a_broken_process_pool_loses_no_point(tmp_path):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(agepop.AgepopWarning, match="broke the executor"),
    ):
        s = agepop.sweep(MODEL, COUNT, deadly(at=17, once=tmp_path / "died"), pool)
    np.testing.assert_array_equal(s["k"], COUNT["mu0"])


@pytest.mark.slow
def test_killing_a_dask_worker_loses_no_point(client, tmp_path):
    measure = deadly(at=17, once=tmp_path / "died")
    s = agepop.sweep(MODEL, COUNT, measure, client, tmp_path / "s.h5")
    assert (tmp_path / "died").exists()
    assert not s.failures
    np.testing.assert_array_equal(s["k"], COUNT["mu0"])
    assert os.getpid() not in s["process"][1:]


@pytest.mark.slow
def test_the_command_runs_on_a_scheduler(client, tmp_path):
    line = f"sweep logistic-renewal --vary beta0=5:9:60 --scheduler {client.scheduler.address} -o"
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert main([*line.split(), str(tmp_path / "s.h5")]) == 0
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    alone = agepop.sweep(MODEL, GRID, workers=1)
    np.testing.assert_array_equal(agepop.read(tmp_path / "s.h5")["pop.total"], alone["pop.total"])


@pytest.mark.slow
def test_an_ensemble_on_a_cluster_is_that_of_one_core(client):
    options = {"individuals": True, "scale": 20, "parameters": GRID, "until": 2}
    alone = agepop.ensemble(MODEL, 60, workers=1, **options)["pop.total"]
    shared = agepop.ensemble(MODEL, 60, executor=client, **options)["pop.total"]
    np.testing.assert_array_equal(shared, alone)


UNGUARDED = """
import os, time, agepop
print("script", flush=True)
parent = os.getpid()

def measure(model):
    if os.getpid() != parent:
        os.write(1, b"%d\\n" % os.getpid())
        time.sleep(60)
    return {"x": 1}

agepop.sweep(agepop.load("logistic-renewal"), {"mu0": range(1, 9)}, measure, workers=2)
"""


@pytest.mark.slow
def test_an_unguarded_script_runs_once_and_its_workers_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **pipes) as script:
        first, *workers = (script.stdout.readline() for _ in range(3))
        script.kill()
        rest, _ = script.communicate(timeout=30)  # the workers hold the pipe while they live
    assert (first.strip(), rest) == (b"script", b"")
    assert len(set(map(int, workers))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("killed", [True, False], ids=["killed", "closed"])
def test_a_sweep_that_loses_its_scheduler_says_that_it_can_be_resumed(killed, tmp_path):
    program = """
import sys, distributed
options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", local_directory=sys.argv[1])
with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    path, grid = tmp_path / "s.h5", {"mu0": np.arange(1.0, 401)}

    def measure(model):
        return {"k": model.parameters["mu0"]}

    def lose(share):
        if share > 0.1:
            cluster.kill() if killed else cluster.stdin.close()
            cluster.wait()

    with (
        subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as cluster,
        Client(cluster.stdout.readline().strip(), timeout=3, set_as_default=False) as client,
    ):
        with pytest.raises(agepop.SolverError, match=r"scheduler was lost.*s\.h5.*--resume"):
            agepop.sweep(MODEL, grid, measure, client, path, workers=1, progress=lose)
        with pytest.raises(agepop.ModelError, match="has no scheduler"):
            agepop.sweep(MODEL, grid, measure, client, path)
    assert 40 <= agepop.read(path).finished.sum() < 400
    np.testing.assert_array_equal(agepop.sweep(MODEL, grid, measure, out=path)["k"], grid["mu0"])
