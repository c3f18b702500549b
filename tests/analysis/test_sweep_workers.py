"""Other processes and a Dask cluster give the numbers of this process."""

import os
import socket
import time
from contextlib import closing

import numpy as np
import pytest

from levitangle.analysis.sweeps import cluster, sweep, workers
from levitangle.analysis.sweeps.grid import Grid
from levitangle.analysis.sweeps.point import PointSolver
from levitangle.controller import InputError, LevitangleError, load_lab
from support.tagged import Tagged

LAB = "paper-attractive"
VARY = ["coupling.g1=0:0.1:6 Omega0", "detectors.efficiency=0:1:5"]


def test_a_small_grid_starts_no_process(monkeypatch):
    monkeypatch.setattr(workers.subprocess, "Popen", lambda *_, **__: pytest.fail("started a process"))
    monkeypatch.setattr(workers.time, "perf_counter", iter(np.arange(1000) * 0.005).__next__)
    assert sweep(LAB, VARY, workers=8).conditional.mean.shape == (6, 5)


def test_a_worker_gives_the_same_numbers_and_its_death_loses_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "_START_SECONDS", 1e-9)
    solver = PointSolver(Grid(load_lab(LAB).text, VARY), regulated=True)
    job, found = Tagged(solver, fatal=7, mark=tmp_path / "died"), {}
    with closing(workers.spread(job, range(1, 30), workers=2)) as portions:
        for finished in portions:
            found.update(finished)
            deadline = time.monotonic() + 120
            while not job.mark.exists() and time.monotonic() < deadline:  # leave the work to the other process
                time.sleep(0.02)
    assert sorted(found) == list(range(1, 30))
    assert found[7][0] == os.getpid() != found[2][0]
    assert [repr(found[point][1]) for point in range(1, 30)] == list(map(repr, solver(range(1, 30))))


@pytest.fixture
def local_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running


def test_a_cluster_gives_the_same_numbers(local_cluster):
    there, here = sweep(LAB, VARY, scheduler=local_cluster.scheduler_address), sweep(LAB, VARY)
    assert sum(worker.state.executed_count for worker in local_cluster.workers.values()) > 1
    np.testing.assert_array_equal(there.conditional.mean, here.conditional.mean)
    np.testing.assert_array_equal(there.unconditional.peak, here.unconditional.peak)
    assert there.failures == here.failures != {}


def test_a_cluster_without_workers_is_reported(local_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.1)
    local_cluster.scale(0)
    local_cluster.sync(local_cluster._correct_state)
    with pytest.raises(LevitangleError, match="has no workers"):
        sweep(LAB, VARY, scheduler=local_cluster.scheduler_address)


def test_a_scheduler_that_is_not_there_is_reported(monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(LevitangleError, match="no Dask scheduler answers"):
            sweep(LAB, VARY, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path / "map.h5")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="not an address"):
        sweep(LAB, VARY, scheduler="")
