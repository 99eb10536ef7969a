import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
from support import oracle
from torch.testing import assert_close

import torchra
from torchra.cli import flags, interrupts, main
from torchra.io import load_run, save_run
from torchra.io.output import write_csv
from torchra.report.board import Board
from torchra.report.curves import TAGS

SMALL = ("--set", "random.drops=3", "--effort", 0.2)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith("events")}


@pytest.mark.parametrize("method", ["search", "ao"])
def test_solve_writes_a_whole_run(cli, tmp_path, method):
    code, out, _ = cli("solve", *SMALL, "--method", method, "--out", "run", "--mat", "--seed", 4)
    run, board = load_run("run"), oracle.events("run")
    assert code == 0
    assert f"{run.summary['wsr_mean']:.2f}" in out
    assert "--logdir run" in out
    oracle.assert_sound(oracle.scenario(3), run.solution)
    assert [run.summary[key] for key in ("format", "method", "scheme", "seed")] == [3, method, "joint", 4]
    low, high = scipy.stats.ttest_1samp(run.solution.wsr, 0).confidence_interval()
    assert run.summary["wsr_ci95"] == pytest.approx((high - low) / 2)
    assert sum(run.summary["stop_reasons"].values()) == 3
    assert set(TAGS) <= set(board.Tags()["scalars"])
    assert board.Scalars("wsr/mean")[-1].value == pytest.approx(run.summary["wsr_mean"])
    assert board.Tags()["images"] == ["design"]
    assert board.PluginTagToContent("hparams")
    np.testing.assert_array_equal(scipy.io.loadmat("run/solution.mat")["beamformers"], run.solution.beamformers)
    assert float(oracle.table("run/pose.csv")[2]["downtilt_deg"]) == pytest.approx(
        -np.degrees(np.arcsin(run.solution.pose[2, 2, 2].item()))
    )
    assert len(oracle.table("run/boresights.csv")) == 27


def test_only_the_unchanged_scenario_is_called_the_papers(cli, tmp_path):
    band = ("--set", "radio.subcarriers=2", "--set", "radio.bandwidth_mhz=10")
    _, out, _ = cli("solve", *SMALL, "--set", "radio.link=uplink", *band, "--scheme", "fixed")
    assert out.startswith("Sum rate, uplink, 3 \N{MULTIPLICATION SIGN} 3 elements, 6 users, 2 subcarriers: search")
    assert [folder.name.split("-", 2)[2] for folder in (tmp_path / "runs").iterdir()] == ["custom-search-fixed"]
    assert flags.scenario_name(None, None, None) == "paper"


def test_curves_of_several_chunks_cover_all_drops(cli, monkeypatch):
    monkeypatch.setattr("torchra.methods.tiles.chunk_drops", lambda *size: 2)
    cli("solve", *SMALL, "--out", "run")
    board, run = oracle.events("run"), load_run("run")
    assert board.Scalars("wsr/mean")[-1].value == pytest.approx(run.summary["wsr_mean"])
    assert board.Scalars("live/wsr/mean")[-1].value == pytest.approx(run.solution.wsr[1:].mean().item())
    rho = torchra.model.correlation(run.scenario.batch().channel(run.solution.pose, run.solution.boresights)).abs()
    pairs = rho[:, *np.triu_indices(6, 1)]
    assert board.Scalars("correlation/max")[-1].value == pytest.approx(pairs.amax(1).mean().item())


@pytest.mark.parametrize("source", ["random", "sliced", "uneven", "table", "traced"])
def test_the_saved_scenario_runs_again_to_the_last_bit(tmp_path, monkeypatch, source):
    monkeypatch.setattr("torchra.io.scenarios.resolved._MOST_LISTED_USERS", 2 if source == "table" else 100)
    keys = {"radio.power_dbm": 13.7, "array.roll_deg": 12.3, "array.max_steer_deg": 33.3}
    problem = {
        "random": lambda: torchra.load_scenario({"random": {"drops": 2}}, keys),
        "sliced": lambda: oracle.scenario(5)[:2],
        "uneven": lambda: torchra.load_scenario(oracle.ROOT / "examples/campus.toml", keys),
        "table": lambda: torchra.load_scenario(oracle.ROOT / "examples/campus.toml"),
        "traced": lambda: oracle.traced(tmp_path, padding=0.3, array__polarization="vertical"),
    }[source]()
    solution = torchra.solve(problem, effort=0.1)
    save_run(tmp_path / "run", problem, solution)
    run = load_run(shutil.move(tmp_path / "run", tmp_path / "moved"))
    assert torch.equal(torchra.solve(run.scenario, **run.solution.settings).wsr, solution.wsr)


def test_a_custom_pattern_is_never_replaced_silently(tmp_path):
    def pattern(direction):
        return 1 + direction[..., 2]

    problem = oracle.scenario(1).with_pattern(pattern)
    save_run(tmp_path, problem, torchra.solve(problem, effort=0.1))
    with pytest.raises(torchra.InputError, match="pattern=your_function"):
        load_run(tmp_path)
    run = load_run(tmp_path, pattern=pattern)
    oracle.assert_sound(run.scenario, run.solution)


@pytest.mark.parametrize("name", ["format-1/random", "format-1/traced", "format-2/uplink"])
def test_every_format_still_opens(name):
    run, saved = (
        load_run(oracle.ROOT / "tests/data" / name),
        np.load(oracle.ROOT / "tests/data" / name / "solution.npz"),
    )
    for array in saved:
        np.testing.assert_allclose(getattr(run.solution, array), saved[array], rtol=1e-14)
    assert run.solution.objective.mean().item() == pytest.approx(
        run.summary.get("objective_mean", run.summary["wsr_mean"])
    )
    oracle.assert_sound(run.scenario, run.solution)
    assert run.solution.wsr.mean().item() == pytest.approx(run.summary["wsr_mean"])
    assert run.solution.feasible.all()


def test_format_3_opens_with_its_roles_requirements_and_marks():
    run = load_run(oracle.ROOT / "tests/data/format-3/secrecy")
    assert run.solution.feasible.tolist() == [True, False]
    assert run.solution.objective[0].item() == pytest.approx(run.summary["objective_mean"])
    batch, solution = run.scenario.batch(), run.solution
    assert batch.has_role("target")[0].tolist() == [False, False, True] and batch.requirements.rate == 2
    assert_close(batch.rates(solution.pose, solution.boresights, solution.beamformers), solution.rates)


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("summary.json", lambda data: data.replace(b'"format": 1', b'"format": 4'), "upgrade"),
        ("summary.json", lambda data: data[:50], "damaged"),
        ("solution.npz", lambda data: data[:-50], "damaged"),
        ("scenario.json", lambda data: data.replace(b'"users": 6', b'"users": 5'), "shape"),
    ],
)
def test_damaged_runs(tmp_path, file, damage, message):
    folder = shutil.copytree(oracle.ROOT / "tests/data/format-1/random", tmp_path / "run")
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    with pytest.raises(torchra.InputError, match=message):
        load_run(folder)


def test_a_finished_run_survives_until_its_replacement_is_whole(cli, tmp_path, monkeypatch):
    cli("solve", *SMALL, "--out", "run", "--mat")
    (tmp_path / "run/notes.txt").write_text("mine")
    foreign = tmp_path / "run/events.out.tfevents.1.mine"
    foreign.touch()
    before = contents(tmp_path / "run")
    code, _, error = cli("solve", *SMALL, "--out", "run")
    assert (code, "--force" in error) == (2, True)

    def full_disk(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("torchra.io.runs.run.write_scenario", full_disk)
        code, _, error = cli("solve", *SMALL, "--out", "run", "--force", "--scheme", "pose")
    assert (code, "No space left" in error) == (2, True)
    assert contents(tmp_path / "run") == before
    assert cli("solve", *SMALL, "--out", "run", "--force", "--scheme", "pose")[0] == 0
    assert set(before) - set(contents(tmp_path / "run")) == {"solution.mat"}
    assert foreign.exists()
    assert len([point for point in oracle.events("run").Scalars("wsr/mean") if point.step == 0]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.toml"], "absent.toml: no such file"),
        (["solve", "--device", "cuda:64"], "use device cpu"),
        (["solve", "--set", "radio.power=3"], "power_dbm"),
        (["solve", "--set", "power"], "KEY=VALUE"),
        (["solve", "--option", "lr=1"], "no option 'lr'"),
        (["solve", "--out", "scenario.json/run"], "cannot be written"),
        (["solve", "--out", ".", "--force"], "scenario.json is not part of a finished run"),
        (["compare", "--methods", "search,two-user"], "2 users"),
        (["compare", "--option", "ao.lr=1"], "none of the chosen methods"),
        (["sweep", "--vary", "array.max_steer_deg=10,100", "--out", "sweep"], "max_steer_deg = 100"),
        (["sweep", "--vary", "radio.power_dbm=1", "--out", "."], "other work"),
        (["sweep", "--vary", "array.position_m=[0,0,50],[9,0,50]", "--out", "s"], "move with it"),
        (["reproduce", "1"], "from 2 to 9"),
        (["evaluate", "."], "not a finished run"),
    ],
)
def test_mistakes_get_one_message_and_write_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "scenario.json").write_text("{}")
    code, out, error = cli(*arguments)
    assert (code, out, len(error.splitlines())) == (2, "", 1)
    assert message in error
    assert contents(tmp_path) == {"scenario.json": b"{}"}


def test_a_log_that_cannot_be_written_does_not_stop_the_solve(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(torchra.InputWarning, match="log is incomplete"):
        board = Board(tmp_path / "file" / "log")
    solution = torchra.solve(oracle.scenario(1), effort=0.1, observer=board)
    assert board.curves.merged()[2][-1, 0] == pytest.approx(solution.wsr.item())


def test_a_strangers_summary_is_not_a_run(cli, tmp_path):
    (tmp_path / "summary.json").write_text('{"mine": 1}')
    assert "not written by torchra" in cli("solve", "--out", ".", "--force")[2]


def test_names_stay_text(cli, tmp_path):
    name = "[bold]$\\frac{$\x1b[31m"
    (tmp_path / f"{name}.json").write_text('{"random": {"drops": 1}}')
    code, out, _ = cli("solve", f"{name}.json", "--effort", 0.1)
    assert code == 0
    assert "[bold]$\\frac{$?[31m" in out
    write_csv(tmp_path / "a.csv", ["=cmd"], [["@SUM(A1)"], [-1.5]])
    assert (tmp_path / "a.csv").read_text() == "'=cmd\n'@SUM(A1)\n-1.5\n"


def test_help_does_not_import_torch():
    for arguments in (["--help"], ["solve", "--help"]):
        command = [sys.executable, "-X", "importtime", "-m", "torchra", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "Usage" in done.stdout
        assert not {"torch", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_ctrl_c_saves_the_best_so_far_and_curves_are_live(tmp_path, ctrl_c):
    command = [
        sys.executable,
        "-m",
        "torchra",
        "solve",
        "--method",
        "adam",
        "--effort",
        "1000",
        "--set",
        "random.drops=2",
    ]
    with subprocess.Popen([*command, "--out", tmp_path], stdout=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 120
            while not any(b"fw_gap/mean" in file.read_bytes() for file in tmp_path.glob("events.*")):
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            assert not (tmp_path / "summary.json").exists()
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130
        finally:
            process.kill()
    run = load_run(tmp_path)
    assert run.summary["interrupted"]
    assert run.summary["stop_reasons"] == {"interrupted": 2}
    oracle.assert_sound(run.scenario, run.solution)


def test_ctrl_c_is_acknowledged_before_the_work_ends(ctrl_c, capfd):
    with interrupts.acknowledged_interrupt(), interrupts.gentle_interrupt() as stop:
        signal.raise_signal(signal.SIGINT)
        assert stop.is_set() and "Stopping, and saving" in capfd.readouterr().err
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert capfd.readouterr().err == "Stopping.\n"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_kills_a_command_that_only_waits_for_its_threads(ctrl_c):
    with interrupts.acknowledged_interrupt(owns_process=True):
        assert callable(signal.getsignal(signal.SIGINT))
    assert signal.getsignal(signal.SIGINT) == signal.SIG_DFL


def test_ctrl_c_before_the_solve_is_acknowledged_too(ctrl_c, capfd, monkeypatch):
    monkeypatch.setattr(torchra.Scenario, "batch", lambda *arguments: signal.raise_signal(signal.SIGINT))
    with pytest.raises(SystemExit, match="130"):
        main(["solve"])
    assert "Stopping." in capfd.readouterr().err


@pytest.mark.parametrize(("options", "used"), [({}, "zf"), ({"precoder": "mrt", "power": "water-filling"}, "mrt")])
def test_a_two_user_run_records_its_precoder_and_replays(options, used, tmp_path):
    scenario = oracle.scenario(2, random__users=2)
    solution = torchra.solve(scenario, "two-user", options=options, effort=0.2)
    save_run(tmp_path, scenario, solution)
    settings = load_run(tmp_path).solution.settings
    assert settings["precoder"] == used
    for recorded in used, "optimal":
        again = torchra.solve(scenario, **settings | {"precoder": recorded})
        assert torch.equal(again.beamformers, solution.beamformers)
    with pytest.raises(torchra.InputError, match="its own option precoder"):
        torchra.solve(scenario, **settings | {"precoder": "rzf"})


def test_compare(cli, tmp_path):
    code, out, _ = cli(
        "compare", *SMALL, "--methods", "search,ao", "--schemes", "joint,fixed", "--option", "rounds=10", "--out", "c"
    )
    assert code == 0
    rows, table = oracle.table("c/results.csv"), oracle.table("c/table.csv")
    wsr = np.array([float(row["wsr"]) for row in rows]).reshape(4, 3)
    assert_close(torch.from_numpy(wsr[2]), torchra.solve(oracle.scenario(3), "ao", options={"rounds": 2}).wsr)
    low, high = scipy.stats.ttest_rel(wsr[2], wsr[0]).confidence_interval()
    assert float(table[2]["difference_mean"]) == pytest.approx((low + high) / 2)
    assert float(table[2]["difference_ci95"]) == pytest.approx((high - low) / 2)
    assert f"{wsr[0].mean():.2f} ±" in out
    assert oracle.events("c/tensorboard/ao-fixed").Scalars("wsr/mean")[-1].value == pytest.approx(wsr[3].mean())
    assert json.loads((tmp_path / "c/compare.json").read_text())["runs"]["ao-joint"]["options"]["rounds"] == 10
    assert (tmp_path / "c/convergence.png").stat().st_size > 10_000


def test_a_run_from_before_the_option_start_began_unmoved(tmp_path):
    folder = shutil.copytree(oracle.ROOT / "tests/data/format-1/random", tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text()) | {"method": "ao", "options": {"rounds": 70}}
    (folder / "summary.json").write_text(json.dumps(summary))
    assert load_run(folder).solution.settings["options"] == {"start": "unmoved", "rounds": 70}


def test_a_users_file_is_kept_beside_a_leftover_and_if_it_appears_during_the_solve(tmp_path):
    scenario, own = oracle.scenario(1), tmp_path / "pose.csv"
    (tmp_path / ".partial-0.csv").touch()
    for observer in (lambda progress: not own.write_text("mine"), lambda progress: pytest.fail("it was solved")):
        with pytest.raises(torchra.InputError, match=r"pose\.csv is not part of"):
            torchra.solve(scenario, "random", out=tmp_path, force=True, observer=observer)
        assert own.read_text() == "mine"
    assert len(torchra.io.load_run(*tmp_path.glob("unsaved-*")).solution) == 1
