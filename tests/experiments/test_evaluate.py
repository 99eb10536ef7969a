import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from support import oracle
from torch.testing import assert_close

import torchra
from torchra.experiments.evaluator import Evaluator
from torchra.io import Run, save_run
from torchra.model.geometry.angles import boresights_to_pan_tilt, pose_to_angles
from torchra.model.geometry.motors import add_pointing_error, round_boresights
from torchra.model.geometry.pose_steps import round_poses


def fitted(share=None, **arguments):
    problem = oracle.scenario(4)
    return Run(problem, torchra.solve(problem, share=share, effort=0.15, **arguments), {})


@pytest.mark.parametrize("step_deg", [1, 7, 60])
def test_rounding_lands_on_steps_inside_the_cap(step_deg):
    problem, step = oracle.scenario(30), math.radians(step_deg)
    pose, boresights = oracle.random_geometry(problem)
    boresights = torchra.manifolds.SphericalCap(math.pi / 4).projx(boresights * torch.tensor([1.3, 1.3, 1]))
    new_pose = round_poses(problem.array, pose, step, pose.new_zeros(30, 1, 3))
    new_boresights = round_boresights(boresights, step, math.pi / 4)
    steps = boresights_to_pan_tilt(new_boresights) / step
    assert_close(steps, steps.round())
    assert (steps - boresights_to_pan_tilt(boresights) / step).abs().max() <= 1
    assert new_boresights[..., 2].min() >= math.cos(math.pi / 4) - 1e-12
    expected = Rotation.from_euler("ZYX", (pose_to_angles(pose) / step).round() * step)
    np.testing.assert_allclose(new_pose[..., 2], expected.apply([1, 0, 0]), atol=1e-12)


def test_errors_have_the_stated_rms():
    pose, boresights = oracle.random_geometry(oracle.scenario(3000))
    new_pose, new_boresights = add_pointing_error(pose, boresights, 0.05, seed=1)
    assert np.sqrt(np.mean(Rotation.from_matrix(pose.mT @ new_pose).magnitude() ** 2)) == pytest.approx(0.05, rel=0.03)
    assert (new_boresights - boresights).square().sum(-1).mean().sqrt().item() == pytest.approx(
        0.05 * (2 / 3) ** 0.5, rel=0.02
    )
    assert torch.equal(new_pose, add_pointing_error(pose, boresights, 0.05, seed=1)[0])
    assert not torch.equal(new_pose, add_pointing_error(pose, boresights, 0.05, seed=2)[0])


@pytest.mark.parametrize("share", ["pose", "geometry"])
def test_other_drops_keep_what_was_shared(share):
    run = fitted(share)
    users = [[[20, 50, 1.5], [-30, 40, 1.5]], [[10, 60, 1.5], [0, -90, 90]]]
    others = torchra.load_scenario({"array": {"visibility": False}, "drops": [{"users_m": drop} for drop in users]})
    with pytest.warns(torchra.InputWarning, match="array.visibility"):
        evaluation = Evaluator(run, others).run()
    built = evaluation.built
    assert (built.pose == run.solution.pose[0]).all()
    assert bool((built.boresights == run.solution.boresights[0]).all()) == (share == "geometry")
    assert built.hidden.tolist() == [[False, False], [False, True]]
    assert (evaluation.per_drop.wsr > built.wsr - 1e-3).all()
    channel = oracle.channel(others, 1, built.pose[1], built.boresights[1])
    np.testing.assert_allclose(built.rates[1], oracle.rates(channel, built.beamformers[1], others.noise), atol=1e-9)


def test_worse_motors_lose_more_and_fairness_is_kept():
    run = fitted(objective="proportional")
    small, large = (Evaluator(run, error_deg=degrees).run() for degrees in (0.01, 15))
    assert_close(small.built.wsr, small.ideal.wsr, atol=0.05, rtol=0)
    assert large.built.wsr.mean() < large.ideal.wsr.mean() - 0.5
    assert (small.built.served == 6).all()


def test_only_what_has_a_motor_is_rounded_or_kept():
    run = fitted("geometry", scheme="boresight")
    assert torch.equal(Evaluator(run, step_deg=20).run().built.pose, run.solution.pose)
    tilted = oracle.scenario(2, array__normal=[0, 1, -1])
    with pytest.warns(torchra.InputWarning, match="array.normal"):
        assert (Evaluator(run, tilted).run().built.pose == tilted.array.start_pose).all()
    with pytest.raises(torchra.InputError, match="no motor"):
        Evaluator(fitted(scheme="fixed"), step_deg=5)


def test_a_shared_design_is_judged_on_users_that_no_pose_sees():
    around = torchra.load_scenario({"drops": [{"users_m": [[40, 0, 30], [-20, 35, 30], [-20, -35, 30], [0, 0, 90]]}]})
    with pytest.warns(torchra.InputWarning, match="left out"):
        assert Evaluator(fitted("pose"), around).run().built.hidden.any()


def test_command(cli):
    run = fitted("geometry")
    save_run("run", run.scenario, run.solution)
    assert cli("evaluate", "run", "--out", "same")[0] == 0
    same = json.loads(Path("same/evaluation.json").read_text())
    assert same["saved_wsr_error"] < 1e-10
    assert same["evaluated"]["rate_p5"] == pytest.approx(np.percentile(run.solution.rates, 5))
    code, out, _ = cli("evaluate", "run", "--set", "random.seed=9", "--step-deg", 20, "--out", "new")
    new = json.loads(Path("new/evaluation.json").read_text())
    assert (code, "nothing shared" in out) == (0, True)
    assert new["ideal"]["loss_mean"] == pytest.approx(new["ideal"]["wsr_mean"] - new["evaluated"]["wsr_mean"])
    assert Path("new/evaluation.png").exists()
    assert "array.shape" in cli("evaluate", "run", "--set", "array.shape=2x2")[2]
    scenario = Path("run/scenario.json")
    scenario.write_text(scenario.read_text().replace('"seed": 0', '"seed": 1'))
    assert "do not agree" in cli("evaluate", "run")[2]


@pytest.mark.filterwarnings("ignore:.*differs from the run's")
@pytest.mark.parametrize("keys", [{"array__directivity": 20}, {"radio__power_dbm": 0}, {"array__max_steer_deg": 60}])
def test_other_hardware_on_the_same_users_keeps_the_geometry(keys):
    run, other = fitted(), oracle.scenario(4, **keys)
    results = torchra.evaluate(run, other)
    built = results.solutions["evaluated"]
    assert torch.equal(built.pose, run.solution.pose)
    assert torch.equal(built.boresights, run.solution.boresights)
    channel = oracle.channel(other, 0, built.pose[0], built.boresights[0])
    np.testing.assert_allclose(built.rates[0], oracle.rates(channel, built.beamformers[0], other.noise), atol=1e-8)
    assert "Kept from the run: boresights, pose." in str(results)


@pytest.mark.filterwarnings("ignore:.*differs from the run's")
@pytest.mark.parametrize("key", ["max_steer_deg", "max_roll_deg"])
def test_hardware_that_cannot_take_the_geometry_says_so(key):
    other = oracle.scenario(4, **{f"array__{key}": 1})
    with pytest.warns(torchra.InputWarning, match=f"does not fit its array.{key}, so boresights, pose .* anew"):
        assert "Nothing of the run's design is kept" in str(torchra.evaluate(fitted(), other))
