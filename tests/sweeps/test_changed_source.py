"""Results of other source code are neither used nor lost."""

import json
import shutil
from pathlib import Path

import pytest
from support import oracle

from torchra import version
from torchra.experiments.paper import reproduce
from torchra.experiments.paper.figure import Claim, Plot
from torchra.sweeps import jobs, resumable, workers

SWEEP = ["sweep", "--vary", "radio.power_dbm=0", "--set", "random.drops=2", "--schemes", "fixed", "--effort", 0.05]
SWEEP += ["--out", "s", "--workers", 1]


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(
        "torchra.experiments.sweep_report.save_figure", lambda figure, stem, formats: stem.with_suffix(".png").touch()
    )
    monkeypatch.setattr(Plot, "save", lambda plot, folder, formats: (folder / f"{plot.name}.csv").touch())


def edit_source(monkeypatch, digest):
    """As after an edit that doubles every result."""
    for module in (jobs, resumable, workers):
        monkeypatch.setattr(module, "SOURCE_DIGEST", digest)
    monkeypatch.setattr(resumable, "source_digest", lambda: digest)
    before = jobs.drop_results
    monkeypatch.setattr(jobs, "drop_results", lambda found: {key: 2 * x for key, x in before(found).items()})


def contents(folder):
    return sorted(file.read_bytes() for file in Path(folder).rglob("*") if file.is_file())


def wsr(folder):
    return [float(row["wsr"]) for row in oracle.table(f"{folder}/results.csv")]


def test_the_digest_follows_the_code_only(tmp_path):
    copy = shutil.copytree(oracle.ROOT / "torchra", tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    for file in copy.rglob("*.py"):
        file.write_bytes(file.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    (copy / ".#errors.py").write_text("an editor's lock")
    assert version.source_digest(copy) == version.SOURCE_DIGEST
    with (copy / "model/batch.py").open("a") as stream:
        stream.write("x = 1\n")
    assert version.source_digest(copy) != version.SOURCE_DIGEST


@pytest.mark.parametrize("has_digest", [True, False])
def test_a_sweep_is_solved_again_and_the_older_one_kept(cli, monkeypatch, has_digest):
    cli(*SWEEP)
    if not has_digest:
        record = json.loads(Path("s/sweep.json").read_text())
        del record["source_digest"]
        Path("s/sweep.json").write_text(json.dumps(record, indent=2) + "\n")
    first, files = wsr("s"), contents("s")
    edit_source(monkeypatch, "second")
    assert "another sweep" in cli(*SWEEP, "--seed", 1)[2]
    assert contents("s") == files
    Path("s/notes.txt").write_text("mine")
    code, _, error = cli(*SWEEP)
    assert (code, f"kept in {Path('s/earlier/1')}" in error) == (0, True)
    assert wsr("s") == [2 * value for value in first]
    assert (contents("s/earlier/1"), Path("s/notes.txt").exists()) == (files, True)
    assert len(list(Path("s").rglob("*tfevents*"))) == 1
    assert cli(*SWEEP)[2] == ""
    edit_source(monkeypatch, "third")
    cli(*SWEEP)
    assert (contents("s/earlier/1"), wsr("s/earlier/2")) == (files, [2 * value for value in first])


def test_a_move_that_was_cut_short_goes_on(cli, monkeypatch):
    cli(*SWEEP)
    files = contents("s")
    Path("s/earlier/1").mkdir(parents=True)
    Path("s/chunks").rename("s/earlier/1/chunks")
    edit_source(monkeypatch, "second")
    assert cli(*SWEEP)[0] == 0
    assert contents("s/earlier/1") == files


def test_older_claims_and_figures_do_not_join_the_new_ones(cli, monkeypatch):
    for number in (2, 3):
        findings = [Plot(f"fig{number}a", "", "", "", "", "", [])], [Claim("a claim", True, "")]
        monkeypatch.setitem(reproduce._TWO_USERS, number, lambda findings=findings: findings)
    folder = Path("runs/reproduce-ao")
    for number in (2, 3):
        cli("reproduce", number, "--workers", 1)
    assert [row["figure"] for row in oracle.table(folder / "claims.csv")] == ["2", "3"]
    files = contents(folder)
    edit_source(monkeypatch, "second")
    assert cli("reproduce", 3, "--workers", 1)[0] == 0
    assert [row["figure"] for row in oracle.table(folder / "claims.csv")] == ["3"]
    assert [file.name for file in folder.glob("fig*")] == ["fig3a.csv"]
    assert contents(folder / "earlier/1") == files


def test_a_process_that_is_older_than_an_edit_saves_nothing(cli, monkeypatch):
    monkeypatch.setattr(resumable, "source_digest", lambda: "edited")
    assert ("start Python again" in cli(*SWEEP)[2], Path("s").exists()) == (True, False)
