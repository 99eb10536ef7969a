"""compare, sweep and evaluate from Python, and users' methods in the commands."""

import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from own_channel import Rician
from support import oracle
from torch.testing import assert_close

import torchra
from torchra.sweeps.portable import fingerprint, pack

MODULE = """
import torchra
import helper

class Tilted(torchra.Method):
    def __init__(self, share=1.0):
        self.share = share

    def __call__(self, problem):
        return helper.blend(problem, self.share)
"""
HELPER = """
from torchra.model import mrt

def blend(problem, share):
    design = problem.aimed()
    return {**design, "beamformers": mrt(problem.channel(design), FACTOR * share * problem.batch.power)}

FACTOR = 1.0
"""


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine.py").write_text(MODULE)
    Path("helper.py").write_text(HELPER)
    yield "mine:Tilted"
    forget()


def forget():
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)


def aimed(problem, share=1.0):
    design = problem.aimed()
    return {**design, "beamformers": torchra.model.mrt(problem.channel(design), share * problem.batch.power)}


def test_compare_returns_data_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = oracle.scenario(3)
    results = torchra.compare(scenario, {"ours": "search", "theirs": aimed}, options={"share": 0.5}, effort=0.05)
    frame, expected = pd.DataFrame(results), torchra.solve(scenario, aimed, options={"share": 0.5})
    assert frame.groupby("method").wsr.mean()["theirs"] == pytest.approx(expected.wsr.mean().item())
    assert frame["drop"].tolist() == [0, 1, 2] * 2
    assert torch.equal(results.solutions["theirs"].pose, expected.pose)
    assert f"{expected.wsr.mean():.2f} ±" in repr(results)
    assert f"{expected.wsr.mean():.2f} ±" in repr(expected)
    assert "<td>theirs</td>" in results._repr_html_()
    figure = results.plot()
    assert figure.axes[0].lines[1].get_ydata()[-1] == pytest.approx(expected.wsr.mean().item())
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [bar.get_height() for bar in expected.plot(drop=2).axes[2].patches] == expected.rates[2].tolist()
    assert not list(tmp_path.iterdir())


def test_a_method_that_fails_leaves_the_finished_ones(tmp_path):
    with pytest.raises(ZeroDivisionError):
        torchra.compare(oracle.scenario(1), [aimed, lambda problem: 1 / 0], out=tmp_path)
    assert [row["method"] for row in oracle.table(tmp_path / "results.csv")] == ["aimed"]


@pytest.mark.parametrize("source", ["random", "slice", "traced", "own channel"])
def test_sweep_varies_a_loaded_scenario(source, tmp_path):
    def load(**keys):
        scenario = oracle.traced(tmp_path, **keys) if source == "traced" else oracle.scenario(3, **keys)
        return {"slice": scenario[1:], "own channel": scenario[1:].with_channel(Rician())}.get(source, scenario)

    frame = pd.DataFrame(torchra.sweep(load(), {"radio.power_dbm": range(0, 30, 20)}, aimed))
    found = frame[frame["radio.power_dbm"] == 20].wsr
    assert found.tolist() == torchra.solve(load(radio__power_dbm=20), aimed).wsr.tolist()


def test_evaluate_takes_a_solution(tmp_path):
    solution = torchra.solve(oracle.scenario(2), aimed)
    assert_close(torch.from_numpy(torchra.evaluate(solution)["wsr"]), solution.wsr)
    others = {"random": {"drops": 2, "seed": 4}}
    with pytest.raises(torchra.InputError, match="method="):
        torchra.evaluate(solution, others)
    results = torchra.evaluate(solution, others, method=aimed, out=tmp_path)
    assert results["wsr"].tolist() == torchra.solve(torchra.load_scenario(others), aimed).wsr.tolist()
    assert pd.read_csv(tmp_path / "results.csv").columns.tolist() == list(results)
    results.plot().savefig(io.BytesIO(), dpi=20)


def test_an_own_method_in_the_commands(cli, own_module, monkeypatch):
    for module in ("comparison_report", "sweep_report"):
        monkeypatch.setattr(
            f"torchra.experiments.{module}.save_figure", lambda figure, stem, formats: stem.with_suffix(".png").touch()
        )
    flags = ["--method", own_module, "--option", "share=0.5", "--set", "random.drops=2"]
    expected = torchra.solve(oracle.scenario(2), aimed, options={"share": 0.5}).wsr.tolist()
    sweep = ["sweep", *flags, "--vary", "radio.power_dbm=10", "--workers", 1, "--out", "s"]
    assert [cli("solve", *flags, "--out", "r")[0], cli("compare", *flags, "--out", "c")[0], cli(*sweep)[0]] == [0] * 3
    assert torchra.io.load_run("r").solution.wsr.tolist() == expected
    for folder in "cs":
        assert [float(row["wsr"]) for row in oracle.table(f"{folder}/results.csv")] == expected
    forget()
    assert cli(*sweep)[2] == ""
    # An edit of code that the method only calls must not bring back the old numbers.
    forget()
    Path("helper.py").write_text(HELPER.replace("FACTOR = 1.0", "FACTOR = 0.5"))
    assert "computed again" in cli(*sweep)[2]
    assert float(oracle.table("s/results.csv")[0]["wsr"]) < expected[0]


def test_a_packed_method_needs_no_copy_of_its_module(tmp_path):
    (tmp_path / "alone.py").write_text("def twice(x):\n    return 2 * x\n")
    sys.path.append(str(tmp_path))
    try:
        message = pack(__import__("alone").twice)
    finally:
        sys.path.remove(str(tmp_path))
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read())(21))"
    assert subprocess.run([sys.executable, "-c", code], input=message, capture_output=True).stdout == b"42\n"


def test_a_fingerprint_follows_state_and_code():
    def closure(value):
        return lambda problem: value

    network = torch.nn.Linear(2, 2)
    things = [Rician(1), Rician(2), closure(1), closure(2), lambda problem: 1, closure(torch.ones(2)), network]
    before = list(map(fingerprint, things))
    assert len(set(before)) == len(things)
    assert [fingerprint(Rician(1)), fingerprint(closure(torch.ones(2)))] == [before[0], before[5]]
    network.bias.data += 1
    assert fingerprint(network) != before[-1]
