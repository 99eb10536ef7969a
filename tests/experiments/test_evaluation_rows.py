"""What the rows of an evaluation are called, and that none stands twice."""

import pytest
from support import oracle

import torchra
from torchra.report.results import summary_table


def names(results):
    return [row[0] for row in summary_table(results).rows]


@pytest.fixture(scope="module")
def solution():
    return torchra.solve(oracle.scenario(2, random__users=3), effort=0.5, share="pose")


def test_a_refit_that_changes_nothing_has_no_row_but_stays_in_the_files(solution, tmp_path):
    results = torchra.evaluate(solution, step_deg=20, channel_error_db=-10, out=tmp_path, figures="svg")
    assert names(results) == [
        "the saved design, with motor steps of 20° and a channel error of -10 dB",
        "the saved design, without errors",
        "a new design for each drop, with nothing shared and no errors",
    ]
    assert "designed" in {row["design"] for row in oracle.table(tmp_path / "results.csv")}
    assert len(results.plot().axes[0].lines) == 3 and (tmp_path / "evaluation.svg").exists()
    assert f"{results['wsr'][:2].mean():.2f}" in (tmp_path / "table.tex").read_text()


def test_on_new_users_a_row_says_what_was_kept(solution):
    results = torchra.evaluate(solution, oracle.scenario(2, random__users=3, random__seed=5))
    assert names(results) == ["the saved pose", "a new design for each drop, with nothing shared"]


def weak_beams(problem):
    design = problem.aimed()
    return design | {"beamformers": torchra.model.mrt(problem.channel(design), 0.01 * problem.batch.power)}


def test_worse_beamformers_of_a_method_keep_their_row():
    results = torchra.evaluate(torchra.solve(oracle.scenario(2), weak_beams, effort=0.1), step_deg=20)
    assert names(results)[2] == "the saved design, without errors, before its beamformers were fitted again"
