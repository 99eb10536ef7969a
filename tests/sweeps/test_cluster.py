"""A Dask cluster that is empty, wrong or lost. It runs in threads of this process, on the loopback address."""

import sys
import warnings
from contextlib import suppress

import dask
import pytest
from distributed import Client, KilledWorker, LocalCluster

from torchra import InputError, InputWarning
from torchra.sweeps.grid import PreparedSweep
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep
from torchra.sweeps.workers import open_workers

DROPS = 8


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setattr("torchra.sweeps.cluster._POLL_SECONDS", 0.05)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, local_directory=tmp_path, **local)
    yield cluster
    # A scheduler that a test has cut off cannot confirm that it closes.
    with suppress(OSError):
        cluster.close()


@pytest.fixture
def run(cluster, tmp_path):
    configs, address = make_configs(["search"], ["fixed"], effort=0.02), cluster.scheduler_address
    sweep = Sweep({"random": {"drops": DROPS}}, {"radio.power_dbm": [0]}, configs, chunk_drops=1)

    def run(advance=lambda count: None, on_cluster=True):
        with open_workers(scheduler=address) if on_cluster else open_workers(1) as workers:
            return PreparedSweep(sweep, tmp_path / "sweep").run(workers, advance)

    return run


def test_an_empty_cluster_is_reported_and_waited_for(cluster, run):
    told, finished = [], []

    def remove_workers():
        cluster.scale(0)
        cluster.sync(cluster._correct_state)

    def start_a_worker(message, category, *details):
        if category is InputWarning:
            told.append(str(message))
            cluster.scale(1)

    def advance(count):
        finished.append(count)
        if sum(finished) == 1:
            remove_workers()

    remove_workers()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = start_a_worker
        run(advance)
    assert (["has no workers" in message for message in told], sum(finished)) == ([True, True], DROPS)


def test_a_lost_scheduler_leaves_a_sweep_that_resumes(cluster, run, monkeypatch):
    async def cut_off():
        cluster.scheduler.stop()
        for connection in list(cluster.scheduler._comms):
            connection.abort()

    def advance(count):
        if count:
            # Or every part of the cluster would try for a long time to reach the scheduler.
            monkeypatch.setattr("torchra.sweeps.cluster._CONNECT_SECONDS", 0.1)
            monkeypatch.setitem(dask.config.get("distributed.comm.timeouts"), "connect", "0.1s")
            Client.current().rpc.timeout = 0.1
            cluster.sync(cut_off)

    with pytest.raises(InputError, match=r"scheduler at .* was lost.*same command resumes"):
        run(advance)
    counts = []
    run(counts.append, on_cluster=False)
    assert (0 < counts[0] < DROPS, sum(counts)) == (True, DROPS)


@pytest.mark.parametrize("fault", ["other torchra source", "cannot import torchra", "workers died", "its own fault"])
def test_a_worker_that_cannot_solve(cluster, run, monkeypatch, fault):
    def fail(message, source_digest):
        if fault == "workers died":
            raise KilledWorker("chunk", next(iter(cluster.scheduler.workers.values())).clean(), 3)
        raise InputError(fault)

    def break_the_worker(count):
        if fault == "other torchra source":
            monkeypatch.delattr("torchra.version.SOURCE_DIGEST")
        elif fault == "cannot import torchra":
            monkeypatch.setitem(sys.modules, "torchra.sweeps.jobs", type(sys)("empty"))
            monkeypatch.setattr("torchra.sweeps.grid.Job.message", lambda job: b"")
        else:
            monkeypatch.setattr("torchra.sweeps.jobs.run_job", fail)

    with pytest.raises(InputError, match=f"^{fault}$" if "own" in fault else f"{fault}.*same command resumes"):
        run(break_the_worker)
