import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import oracle

import torchra
from torchra.experiments.paper import multiuser
from torchra.sweeps.grid import Cell, PreparedSweep
from torchra.sweeps.jobs import Job
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep
from torchra.sweeps.workers import open_workers

SWEEP = ["sweep", "--vary", "radio.power_dbm=0,20", "--vary", "array.shape=2x2,[1,3]", "--set", "random.drops=6"]
SWEEP += ["--schemes", "joint,fixed", "--effort", "0.2", "--chunk-drops", "2"]


def test_sweep_has_the_numbers_of_solve(cli):
    assert cli(*SWEEP, "--out", "s", "--workers", 1)[0] == 0
    rows = oracle.table("s/results.csv")
    assert len(rows) == 2 * 2 * 2 * 6
    found = [
        float(row["wsr"])
        for row in rows
        if (row["radio.power_dbm"], row["array.shape"], row["scheme"]) == ("20", "1x3", "joint")
    ]
    problem = oracle.scenario(6, radio__power_dbm=20, array__shape=[1, 3])
    assert found[2:4] == torchra.solve(problem[2:4], effort=0.2).wsr.tolist()
    assert oracle.events("s/tensorboard/point3-search-joint").Scalars("result/wsr")[0].value == pytest.approx(
        np.mean(found)
    )
    assert Path("s/sweep.png").exists()
    before = Path("s/results.csv").read_bytes()
    code, _, error = cli(*SWEEP, "--out", "s", "--seed", 1)
    assert (code, "another sweep" in error) == (2, True)
    assert "holds a sweep" in cli("solve", "--out", "s", "--force")[2]
    next(Path("s/chunks").iterdir()).write_bytes(b"PK damaged")
    assert cli(*SWEEP, "--out", "s", "--workers", 1)[0] == 0
    assert Path("s/results.csv").read_bytes() == before


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_resumes_to_the_same_numbers(cli, stop, ctrl_c):
    sweep = [*SWEEP, "--schemes", "joint"]
    command = [sys.executable, "-m", "torchra", *sweep, "--out", "broken", "--workers", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while process.poll() is None and len(list(Path("broken/chunks").glob("[!.]*"))) < 2:
            time.sleep(0.01)
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        # The pipe closes only when the workers have gone too.
        error = process.communicate(timeout=120)[1]
    if stop == signal.SIGINT:
        assert (process.returncode, "Traceback" in error, "resumes" in error) == (130, False, True)
    assert not Path("broken/results.csv").exists()
    saved = {path: path.stat().st_mtime_ns for path in Path("broken/chunks").glob("[!.]*")}
    for folder in ("broken", "whole"):
        assert cli(*sweep, "--out", folder, "--workers", 1)[0] == 0
    assert Path("broken/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_a_dask_cluster_gives_the_same_numbers_when_a_worker_dies(tmp_path):
    from distributed import Client, LocalCluster

    np.savez(tmp_path / "a.npz", **oracle.path_arrays(drops=3))
    configs = make_configs(["search", lambda problem: problem.aimed()], ["joint"], effort=0.05)
    sweep = Sweep(
        {"paths": {"file": str(tmp_path / "a.npz")}}, {"radio.power_dbm": [0, 10, 20]}, configs, chunk_drops=1
    )
    with open_workers(1) as workers:
        PreparedSweep(sweep, tmp_path / "local").run(workers)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path / "dask"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim, finished = next(iter(client.run(os.getpid).values())), []

        def advance(count):
            finished.append(count)
            if len(finished) == 5:
                os.kill(victim, signal.SIGKILL)

        with open_workers(scheduler=cluster.scheduler_address) as workers:
            PreparedSweep(sweep, tmp_path / "cluster").run(workers, advance)
    assert sum(finished) == 18
    assert (tmp_path / "cluster/results.csv").read_bytes() == (tmp_path / "local/results.csv").read_bytes()


def test_two_user_figures_bear_out_the_paper(cli):
    assert cli("reproduce", 2, "fig3", 4, "--out", "f", "--workers", 1)[0] == 0
    claims = oracle.table("f/claims.csv")
    assert [claim["verdict"] for claim in claims] == ["holds"] * 7
    assert {path.name for path in Path("f").glob("fig3*")} == {
        f"fig3{p}.{kind}" for p in "ab" for kind in ("png", "pdf", "csv")
    }
    assert "other settings" in cli("reproduce", 2, "--out", "f", "--quick")[2]


def test_multiuser_figures(cli):
    assert (
        cli("reproduce", 5, 6, 7, 8, 9, "--quick", "--drops", 2, "--method", "search", "--out", "f", "--workers", 1)[0]
        == 0
    )
    point = next(row for row in oracle.table("f/fig7.csv") if (row["curve"], row["directivity"]) == ("Joint", "4"))
    assert float(point["wsr"]) == pytest.approx(torchra.solve(oracle.scenario(2)).wsr.mean().item())
    assert float(point["ci95"]) > 0
    verdicts = {row["claim"]: row["verdict"] for row in oracle.table("f/claims.csv")}
    assert verdicts["At a cap of 0, joint equals pose-only"] == "holds"
    assert verdicts["At p = 0, joint equals pose-only"] == "does not hold"


@pytest.mark.parametrize(
    ("curve", "never_falls", "figures"),
    [
        ([1, 9, 10, 10, 10, 10, 10, 10], True, "100.0% of its final WSR after 5 rounds, and 99% after 2"),
        ([1, 2, 3, 4, 5, 6, 7, 8], True, "75.0% of its final WSR after 5 rounds, and 99% after 7"),
        ([1, 9, 8, 9, 9, 9, 9, 9], False, "100.0% of its final WSR after 5 rounds, and 99% after 1"),
    ],
)
def test_convergence_claims_follow_the_data(curve, never_falls, figures):
    # A trace ends with the finished design, which repeats the last round.
    trace = np.outer([*curve, curve[-1]], [1.0, 2.0])
    results = {"iterations": np.arange(9), "trace": trace, "wsr": np.ones(2)}
    _, claims = multiuser.STUDIES[5].read([Cell({}, make_configs(["ao"], ["joint"])[0], results)])
    assert [claim.holds for claim in claims] == [never_falls, None]
    assert figures in claims[1].evidence


def test_the_convergence_figure_has_one_point_for_each_round_of_ao():
    scenario = oracle.scenario(2)
    config = make_configs(["ao"], ["joint"], options={"rounds": 3})[0]
    results = Job.of(scenario, config, trace=True).run()
    (plot,), _ = multiuser.STUDIES[5].read([Cell({}, config, results)])
    assert list(plot.curves[0].x) == [0, 1, 2, 3]
    assert plot.curves[0].y[-1] == pytest.approx(results["wsr"].mean())


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("ao", {}, "AO from the aimed start, 2 drops"),
        ("adam", {"start": "unmoved"}, "Riemannian Adam from the unmoved start, 2 drops"),
        ("search", {}, "Search, 2 drops"),
    ],
)
def test_a_figure_of_the_paper_names_the_start(method, options, words):
    results = {"iterations": np.arange(3), "trace": np.ones((3, 2)), "wsr": np.ones(2)}
    (plot,), _ = multiuser.STUDIES[5].read([Cell({}, make_configs([method], ["joint"], options)[0], results)])
    assert words in plot.title
