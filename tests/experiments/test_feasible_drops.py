"""Drops that miss a requirement enter no mean, and the reports say how many there are."""

import json

import pytest
import torch
from support import oracle

import torchra
from torchra.io import load_run

NEAR = {"users_m": [[10, 60, 1.5], [-30, 50, 1.5]]}
FAR = {"users_m": [[10, 60, 1.5], [0, 9000, 1.5]]}
FARTHER = {"users_m": [[40, 90, 1.5], [-60, 70, 1.5]]}


@pytest.fixture(scope="module")
def scenario():
    return torchra.load_scenario({"drops": [NEAR, FAR, FARTHER], "require": {"rate": 3}, "array": {"shape": [2, 2]}})


def test_a_run_leaves_them_out_and_keeps_the_mark(scenario, tmp_path):
    solution = torchra.solve(scenario, objective="least-power", effort=0.02, out=tmp_path)
    assert solution.feasible.tolist() == [True, False, True]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["drops_feasible"] == 2
    assert summary["objective_mean"] == pytest.approx(solution.objective[::2].mean().item())
    assert summary["wsr_mean"] == pytest.approx(6)
    events = oracle.events(tmp_path)
    assert events.Scalars("feasible/share")[-1].value == pytest.approx(2 / 3)
    assert events.Scalars("wsr/mean")[-1].value == pytest.approx(6)
    run = load_run(tmp_path)
    assert torch.equal(run.solution.feasible, solution.feasible)
    assert run.scenario.requirements == scenario.requirements


def starves_a_user_of_the_last_drop(problem):
    design = torchra.optimize(problem, "search")
    beams = design["beamformers"].clone()
    beams[problem.batch.drop_numbers == 2, :, 1] = 0
    return {"pose": design["pose"], "boresights": design["boresights"], "beamformers": beams}


def test_a_comparison_pairs_the_drops_that_all_rows_solved(scenario, tmp_path):
    results = torchra.compare(scenario, ["search", starves_a_user_of_the_last_drop], effort=0.02, out=tmp_path)
    assert results["feasible"].tolist() == [True, False, True, True, False, False]
    means = [float(row["wsr_mean"]) for row in oracle.table(tmp_path / "table.csv")]
    assert means == pytest.approx(results["wsr"][::3])
    assert all(words in str(results) for words in ("2 of 3", "1 of 3", "only the 1 of 3 drops"))


def test_a_sweep_shows_a_point_with_no_feasible_drop(scenario):
    results = torchra.sweep(scenario, {"require.rate": [3, 50]}, objective="least-power", effort=0.02)
    _, possible, impossible, *_ = str(results).splitlines()
    assert f"{results['objective'][:3:2].mean():.2f}" in possible and "2 of 3" in possible
    assert "none" in impossible and "0 of 3" in impossible
    assert results.plot().axes


def test_evaluate_pairs_the_feasible_drops_and_coarse_motors_cost_power(scenario, tmp_path):
    solution = torchra.solve(scenario, objective="least-power", effort=0.02)
    results = torchra.evaluate(solution, step_deg=20, out=tmp_path)
    rounded, ideal = (results["objective"][results["design"] == name][::2] for name in ("evaluated", "ideal"))
    assert (rounded > ideal).all()
    record = json.loads((tmp_path / "evaluation.json").read_text())
    assert record["ideal"]["objective_loss_mean"] == pytest.approx((rounded - ideal).mean())
    first_row = str(results).splitlines()[1]
    assert f"{rounded.mean():.2f}" in first_row and "2 of 3" in first_row


def sends_nothing(problem):
    return {"beamformers": torch.zeros(len(problem), 4, 2, dtype=torch.complex128)}


def test_a_comparison_with_no_feasible_drop_still_writes_its_files(scenario, tmp_path):
    assert "There are no means" in str(torchra.compare(scenario, sends_nothing, out=tmp_path))
    assert len(oracle.table(tmp_path / "results.csv")) == 3 and (tmp_path / "convergence.png").exists()


def test_differences_are_from_the_first_row_that_has_a_feasible_drop(scenario, tmp_path):
    results = torchra.compare(scenario[:1], [sends_nothing, "search", "pso"], effort=0.02, out=tmp_path)
    difference = float(oracle.table(tmp_path / "table.csv")[2]["difference_mean"])
    assert difference == pytest.approx(results["wsr"][2] - results["wsr"][1])
    assert "difference from row 2" in str(results)


def test_evaluate_keeps_the_geometry_when_only_an_eavesdropper_is_added():
    solution = torchra.solve(oracle.scenario(2, random__users=2), effort=0.1)
    results = torchra.evaluate(solution, oracle.scenario(2, random__users=2, random__eavesdroppers=1))
    torch.testing.assert_close(results.solutions["evaluated"].pose, solution.pose)
