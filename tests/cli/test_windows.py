"""What Windows does differently, simulated."""

import os
import sys
import tempfile
from concurrent import futures
from pathlib import Path

import pytest
from support import oracle

import torchra
from torchra.cli import terminal
from torchra.sweeps import workers


@pytest.fixture
def saved(tmp_path):
    """A finished run, and another solution with which to replace it."""
    scenario = oracle.scenario(2)
    old, new = (torchra.solve(scenario, "random", seed=seed, effort=0.1) for seed in (0, 1))
    torchra.io.save_run(tmp_path, scenario, old)
    return scenario, old, new


def lock(monkeypatch, locked, *methods):
    """Windows refuses to move, delete or write a file that Excel has open."""
    for name in methods:
        method = getattr(Path, name)

        def refusing(path, *arguments, original=method, **named):
            if locked in (path, *arguments[:1]) and arguments[:1] not in [("rb",), ("r",)]:
                raise PermissionError(13, "The file is being used by another process")
            return original(path, *arguments, **named)

        monkeypatch.setattr(Path, name, refusing)


def test_a_file_that_is_opened_during_the_solve_loses_neither_result(saved, tmp_path, monkeypatch):
    scenario, old, new = saved
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    lock(monkeypatch, tmp_path / "boresights.csv", "replace", "unlink")
    with pytest.raises(torchra.InputError, match=r"boresights\.csv.*close any program") as refusal:
        torchra.io.save_run(tmp_path, scenario, new, force=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()} == before
    assert torchra.io.load_run(tmp_path).solution.pose.equal(old.pose)
    monkeypatch.undo()
    torchra.io.save_run(tmp_path, scenario, old, force=True)
    assert torchra.io.load_run(str(refusal.value).rpartition(" is in ")[2]).solution.pose.equal(new.pose)


def test_an_open_file_is_found_before_the_solve(saved, tmp_path, monkeypatch):
    lock(monkeypatch, tmp_path / "pose.csv", "open")
    with pytest.raises(torchra.InputError, match=r"pose\.csv.*close any program"):
        torchra.solve(saved[0], out=tmp_path, force=True, observer=lambda progress: pytest.fail("it was solved"))


def test_a_log_that_tensorboard_holds_does_not_stop_the_replacement(saved, tmp_path, monkeypatch):
    (log := tmp_path / "events.out.tfevents.1.torchra").touch()
    lock(monkeypatch, log, "replace", "unlink")
    with pytest.warns(torchra.InputWarning, match="close TensorBoard"):
        torchra.io.save_run(tmp_path, saved[0], saved[2], force=True)
    assert torchra.io.load_run(tmp_path).solution.pose.equal(saved[2].pose)


def test_a_folder_that_refuses_files_is_tried_once(saved, tmp_path, monkeypatch):
    tries = []

    def refuse(path, *arguments, **named):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        for name in "TemporaryFile", "mkstemp", "mkdtemp":
            patch.setattr(tempfile, name, lambda *arguments, **named: pytest.fail("this would try for hours"))
        with pytest.raises(torchra.InputError, match="Access is denied"):
            torchra.io.save_run(tmp_path / "other", *saved[:2])
    assert len(tries) == 1


def test_at_most_61_workers(monkeypatch):
    sizes = []
    monkeypatch.setattr(futures, "ProcessPoolExecutor", lambda count, *rest: sizes.append(count) or futures.Executor())
    monkeypatch.setattr(workers, "local_cores", lambda: 128)
    for platform in "linux", "win32":
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            with workers.open_workers():
                pass
    assert sizes == [128, 61]


@pytest.mark.parametrize(
    ("platform", "scripts", "program", "command"),
    [
        ("win32", "Scripts", "tensorboard.exe", 'Scripts/tensorboard.exe --logdir "my run"'),
        ("win32", "My Scripts", "tensorboard.exe", 'tensorboard --logdir "my run"'),
        ("darwin", "my bin", "tensorboard", "'my bin/tensorboard' --logdir 'my run'"),
    ],
)
def test_the_tensorboard_command(platform, scripts, program, command, tmp_path, monkeypatch, capsys):
    (tmp_path / scripts).mkdir()
    (tmp_path / scripts / program).touch()
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(sys, "executable", str(tmp_path / scripts / "python"))
        terminal.say_how_to_open(Path("my run"))
    assert capsys.readouterr().out.replace("\\", "/").endswith(f": {command}\n")
