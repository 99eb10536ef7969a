import csv
import json
import re
import runpy
import sys

import numpy as np
import pytest
from support import network, oracle

import torchra
from torchra.io.tracers import sionna_check

EXAMPLES = oracle.ROOT / "examples"


def each(pattern):
    files = sorted(EXAMPLES.glob(pattern))
    assert files, pattern
    return pytest.mark.parametrize("file", files, ids=lambda path: path.name)


def run_script(path, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")
    return [
        [float(number) for number in re.findall(r"\d+\.\d\d", line)] for line in capsys.readouterr().out.splitlines()
    ]


def shorten_the_tilt_plan(monkeypatch):
    """One drop and a low effort. The common downtilts are all the first one."""
    load, solve, solved = torchra.load_scenario, torchra.solve, {}

    def quickly(scenario, scheme, **named):
        if scheme not in solved:
            solved[scheme] = solve(scenario, scheme=scheme, **named | {"effort": 0.001})
        return solved[scheme]

    monkeypatch.setattr(torchra, "load_scenario", lambda *given: load(*given)[:1])
    monkeypatch.setattr(torchra, "solve", quickly)


@each("*.py")
@pytest.mark.filterwarnings("ignore:the search has not converged")
def test_example_scripts(file, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if file.name == "sionna_round_trip.py":
        request.getfixturevalue("rt")
        # The fixture has made the trial already.
        monkeypatch.setattr(sionna_check, "_TRIAL", "")
        _, aware, blind, unmoved = run_script(file, ["--drops", "1", "--samples", "50000"], monkeypatch, capsys)
        assert aware[1] == pytest.approx(aware[0], rel=0.02)
        assert aware[1] > max(blind[1], unmoved[1])
    elif file.name == "sensing_trade_off.py":
        sweep = torchra.sweep
        monkeypatch.setattr(torchra, "sweep", lambda scenario, *given, **named: sweep(scenario[:1], *given, effort=0.1))
        loosest, *_, tightest = filter(None, run_script(file, [], monkeypatch, capsys))
        assert loosest[0] > tightest[0] and (tmp_path / "sensing_trade_off.png").exists()
    elif file.name == "tilt_plan.py":
        shorten_the_tilt_plan(monkeypatch)
        *_, common, _, per_drop, _ = run_script(file, [], monkeypatch, capsys)
        assert per_drop[0] > common[0]
        _, *sectors = csv.reader((tmp_path / "tilt_plan.csv").read_text().splitlines())
        assert [row[:2] for row in sectors[2:4]] == [["Market", "3"], ["Station", "1"]]
        # The table's first sectors face 0, 20, 45 and 90 degrees by the compass, and may turn by 30.
        turns = np.array([int(row[2]) for row in sectors[::3]]) - [0, 20, 45, 90]
        assert len(sectors) == 12 and (np.abs((turns + 180) % 360 - 180) <= 30).all()
    elif file.name.startswith(("own_", "cramer_rao", "reflecting_surface")):
        # Their results are held against known answers in tests/engine, so a little effort is enough here.
        compare = torchra.compare
        drops = 8 if file.name.startswith("own_") else 2

        def quickly(scenario, *given, **named):
            return compare(scenario[:drops], *given, **named | {"effort": 0.02})

        monkeypatch.setattr(torchra, "compare", quickly)
        assert any(len(numbers) >= 4 for numbers in run_script(file, [], monkeypatch, capsys))
    else:
        first, *_, last = run_script(file, [], monkeypatch, capsys)
        assert last[0] > 2 * first[0]


def test_the_example_that_traces_stops_with_the_cure_if_sionna_cannot(monkeypatch, capsys):
    monkeypatch.setattr(sionna_check, "_TRIAL", "raise SystemExit('LLVM ERROR')")
    with pytest.raises(SystemExit, match=r"LLVM ERROR.*libllvm19"):
        run_script(EXAMPLES / "sionna_round_trip.py", [], monkeypatch, capsys)


@each("*.toml")
def test_example_scenarios(file):
    problem = torchra.load_scenario(file)[:2]
    if problem.array.site_count > 1 or problem.terminal.antennas > 1:
        network.assert_sound(torchra.solve(problem[:1], effort=0.01))
    else:
        oracle.assert_sound(problem, torchra.solve(problem, effort=0.1))


def run_notebook(name, tmp_path, monkeypatch):
    """The names that it defines. Its saved outputs, which the manual shows, must be those of a whole run."""
    monkeypatch.chdir(tmp_path)
    cells = json.loads((EXAMPLES / f"notebooks/{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    code, names = [cell for cell in cells if cell["cell_type"] == "code"], {"__name__": "__main__"}
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    for cell in code:
        assert all(output["output_type"] != "error" and output.get("name") != "stderr" for output in cell["outputs"])
        exec(compile("".join(cell["source"]), name, "exec"), names)
    return names


def means(results):
    return {name: solution.wsr.mean().item() for name, solution in results.solutions.items()}


def test_the_notebook_of_a_first_design(tmp_path, monkeypatch):
    names = run_notebook("first_design", tmp_path, monkeypatch)
    assert names["solution"].wsr.mean() > names["fair"].wsr.mean() and names["fair"].rates.std(1).max() < 1e-6


def test_the_notebook_of_an_own_algorithm(tmp_path, monkeypatch):
    names = run_notebook("own_algorithm", tmp_path, monkeypatch)
    wsr = means(names["results"])
    assert names["curve"][-1].value == pytest.approx(wsr["my_adam"], rel=1e-5)
    assert names["curve"][0].value < wsr["my_adam"] < wsr["search"]


def test_the_notebook_of_a_learned_geometry(tmp_path, monkeypatch):
    wsr = means(run_notebook("learned_geometry", tmp_path, monkeypatch)["results"])
    assert (wsr["search"] + wsr["unmoved"]) / 2 < wsr["predicted"] < wsr["search"]
