"""Errors in the users' places and in the channel."""

import numpy as np
import pytest
import torch
from support import oracle

import torchra
from torchra.cli.flags import parse_values


@pytest.fixture(scope="module")
def solution():
    return torchra.solve(oracle.scenario(24), effort=0.3)


@pytest.mark.parametrize(("name", "sizes"), [("user_error_m", (1e-7, 10, 40)), ("channel_error_db", (-150, -30, -10))])
def test_no_error_costs_nothing_and_the_loss_grows(solution, name, sizes):
    evaluations = [torchra.evaluate(solution, **{name: size}).solutions for size in sizes]
    losses = [float((found["ideal"].wsr - found["evaluated"].wsr).mean()) for found in evaluations]
    assert abs(losses[0]) < 1e-4 < losses[1] < losses[2]
    assert (evaluations[0]["evaluated"].rates - solution.rates).abs().median() < 1e-2
    worst = evaluations[-1]["evaluated"]
    assert torch.equal(worst.boresights, solution.boresights)
    expected = oracle.channel(worst.scenario, 0, worst.pose[0], worst.boresights[0])
    np.testing.assert_allclose(
        worst.rates[0], oracle.rates(expected, worst.beamformers[0], worst.scenario.noise), atol=1e-9
    )


def test_errors_have_their_stated_size():
    scenario = oracle.scenario(1000, random__users=1, random__protected=1, array__normal=[0, 1, -1])
    fixed = torchra.solve(scenario, scheme="fixed", effort=0.05)
    shifts = torchra.evaluate(fixed, user_error_m=3).solutions["evaluated"].scenario.drops.users - scenario.drops.users
    assert not shifts[:, 1].any()
    assert not shifts[..., 2].any()
    assert shifts[:, 0].square().sum(-1).mean().sqrt() == pytest.approx(3, rel=0.05)
    # One user gets the matched beam of the estimate, whose gain is simulated here.
    beams = torchra.evaluate(fixed, channel_error_db=0).solutions["evaluated"].beamformers[..., 0]
    channel = scenario.batch().channel(**fixed.geometry)[:, 0]
    gain = ((channel * beams).sum(-1).abs() / channel.norm(dim=-1) / beams.norm(dim=-1)).square().nanmean()
    estimates = np.eye(9)[0] + np.random.default_rng(0).normal(size=(100_000, 9, 2)) @ [1, 1j] / np.sqrt(18)
    assert gain == pytest.approx(np.mean(abs(estimates[:, 0]) ** 2 / (abs(estimates) ** 2).sum(1)), abs=0.015)


def test_a_sweep_gives_the_losses_of_evaluate(solution):
    vary = {"channel_error_db": [-20], "user_error_m": [0, 5]}
    results = torchra.sweep(solution.scenario, vary, effort=0.3, chunk_drops=12)
    found = torchra.evaluate(solution, channel_error_db=-20, user_error_m=5).solutions
    assert np.median(abs(results["wsr"][24:] - found["evaluated"].wsr.numpy())) < 1e-2
    assert np.median(abs(results["loss"][24:] - (found["ideal"].wsr - found["evaluated"].wsr).numpy())) < 1e-2
    assert "loss from the errors" in str(results)


def test_errors_with_no_meaning_are_refused(tmp_path):
    def stored(batch, geometry):
        return 1e-4 * batch.complex_gaussian(*batch.channel_shape[1:])

    refusals = [
        (oracle.traced(tmp_path), {}, {"user_error_m": 1}, "users cannot be moved"),
        (oracle.scenario(1).with_channel(stored), {}, {"user_error_m": 1}, "does not depend on where the users are"),
        (oracle.scenario(1), {"objective": "capacity"}, {"channel_error_db": -20}, "needs the true channel"),
        (oracle.scenario(1), {}, {"user_error_m": float("nan")}, "from 0 to 10,000 m"),
    ]
    for scenario, arguments, error, cause in refusals:
        fixed = torchra.solve(scenario, scheme="fixed", effort=0.05, **arguments)
        with pytest.raises(torchra.InputError, match=cause):
            torchra.evaluate(fixed, **error)


def test_codebooks_and_regions_can_be_typed_as_values():
    assert parse_values("[[0,0]],[[0,0],[40,0]],2.5x3") == [[[0, 0]], [[0, 0], [40, 0]], [2.5, 3]]
