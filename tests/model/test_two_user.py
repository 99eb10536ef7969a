import math

import numpy as np
import pytest
import torch
from support import oracle
from torch.testing import assert_close

import torchra
from torchra import two_user
from torchra.experiments.paper.separation import arc_scenario, searched_correlation
from torchra.manifolds import SO3
from torchra.model import correlation, rates, zf


def array_of(*shape, **keys):
    return oracle.scenario(1, array__shape=shape, **keys).array


def pair(degrees):
    half = torch.tensor(degrees, dtype=torch.float64).deg2rad() / 2
    side = torch.stack([half.sin(), half.cos(), 0 * half], -1)
    return torch.stack([side * torch.tensor([-1, 1, 1]), side], -2)


@pytest.mark.parametrize(
    ("shape", "degrees"), [((2, 2), 60), ((3, 3), 38.94), ((4, 4), 28.96), ((2, 3), 38.94), ((1, 2), 60)]
)
def test_threshold_and_orthogonalizing_pose(shape, degrees):
    array = array_of(*shape)
    assert math.degrees(two_user.threshold_angle(array)) == pytest.approx(degrees, abs=0.01)
    angles = [0, 5, degrees - 3, degrees + 0.1, 100, 179, 180]
    directions = pair(angles)
    pose = two_user.orthogonalizing_pose(array, directions)
    SO3().assert_check_point_on_manifold(pose, atol=1e-12, rtol=0)
    assert (directions @ pose)[..., 2].min() > -1e-12
    found = two_user.phase_correlation(array, pose, directions)
    assert found[3:].max() < 1e-12
    np.testing.assert_allclose(found[:3], searched_correlation(array, np.array(angles[:3])), atol=1e-5)


def test_an_axis_of_one_element_has_no_null():
    assert two_user.threshold_angle(array_of(1, 1, array__spacing_wavelengths=2)) == math.inf
    assert two_user.threshold_angle(array_of(2, 1, array__spacing_wavelengths=0.2)) == math.inf


def test_far_field_decomposition_and_corollary():
    problem = oracle.scenario(4, random__users=2, random__clusters=0, random__radius_m=5000, radio__power_dbm=40)
    array, users = problem.array, problem.drops.users
    pose, boresights = oracle.random_geometry(problem)
    channel = two_user.far_field_channel(array, pose, boresights, users)
    exact = problem.batch().channel(pose, boresights)
    assert (channel - exact).abs().max() < 1e-3 * exact.abs().max()
    parts = two_user.zf_decomposition(channel, torch.tensor([5.0, 5.0]), problem.noise)
    assert_close(parts.rates, rates(channel, zf(channel, 10), problem.noise))
    common = two_user.far_field_channel(array, pose, boresights[:, :1].expand_as(boresights), users)
    strength = two_user.common_boresight_strength(array, pose, boresights[:, 0], users)
    assert_close(strength, common.abs().square().sum(-1), atol=0, rtol=1e-9)
    lit = (strength > 0).all(-1)
    phase_only = two_user.phase_correlation(array, pose, problem.batch().user_directions)
    assert_close(correlation(common)[lit, 0, 1].abs(), phase_only[lit])


def test_tilt_maximizes_the_papers_score():
    array, directions = array_of(2, 3, array__max_steer_deg=10), pair([80.0])
    snr, weights = torch.tensor([[3.0, 0.2]]).double(), torch.tensor([[1.0, 3.0]]).double()
    normal = two_user.directional_pose(array, directions, snr, weights)[0, :, 2]
    tilts = np.radians(np.linspace(-50, 50, 20_001))
    zeniths = np.abs(np.radians(40) + tilts[:, None] * [1, -1])
    # Every tilt leaves a projection over 2 / 3, so a null exists and the separability is 1.
    score = np.log2(1 + snr.numpy() * 18 * 6 * np.cos(np.maximum(zeniths - np.radians(10), 0)) ** 8) @ [1, 3]
    assert math.atan2(normal[0], normal[1]) == pytest.approx(tilts[score.argmax()], abs=2e-4)


def test_boresight_rule_against_the_pseudo_inverse():
    array, directions, weights = array_of(3, 2), pair([25.0]), torch.tensor([[1.0, 2.0]]).double()
    local = (directions @ array.start_pose)[0].numpy()
    shares = np.abs(np.linalg.pinv(np.exp(1j * array.wavenumber * local @ array.element_positions.numpy().T))) ** 2
    aims = (shares * weights.numpy()) @ local
    found = two_user.participation_boresights(array, array.start_pose, directions, weights)[0]
    np.testing.assert_allclose(found, aims / np.linalg.norm(aims, axis=1, keepdims=True), atol=1e-12)


@pytest.mark.parametrize("scheme", ["joint", "pose", "boresight", "fixed", "isotropic"])
@pytest.mark.parametrize("array", [{"directivity": 0}, {"directivity": 4}, {"shape": [1, 1]}, {"pattern": "tr38901"}])
def test_method_is_sound_for_coincident_and_opposite_users(scheme, array):
    users = [[[9, 40, 1.5], [9, 40, 1.5]], [[40, 1, 50], [-40, -1, 50]], [[9, 40, 1.5], [-50, 20, 1.5]]]
    problem = torchra.load_scenario({"array": array, "drops": [{"users_m": pair} for pair in users]})
    solution = torchra.solve(problem, "two-user", scheme)
    if array == {"directivity": 0}:
        # Opposite users lie in the array's plane, where rounding decides whether p = 0 has any gain.
        assert solution.wsr.isfinite().all()
        problem = problem[:1]
        solution = torchra.solve(problem, "two-user", scheme)
    oracle.assert_sound(problem, solution)


def test_method_options_and_nearness_to_the_optimum():
    problem = arc_scenario(np.array([45.0]), 0)
    assert_close(torchra.solve(problem, "two-user").wsr, torchra.solve(problem).wsr, atol=1e-3, rtol=0)
    uneven = oracle.scenario(5, random__users=2, radio__power_dbm=-15)
    equal, filled, regular = (
        torchra.solve(uneven, "two-user", options=options).wsr
        for options in ({}, {"power": "water-filling"}, {"precoder": "rzf"})
    )
    assert (filled > equal).all()
    assert (regular > equal - 1e-3).all()


def test_method_follows_polarization():
    problem = oracle.scenario(4, random__users=2, array__polarization="vertical")
    aware, blind = torchra.solve(problem, "two-user"), torchra.solve(oracle.scenario(4, random__users=2), "two-user")
    channel = problem.batch().channel(blind.pose, blind.boresights)
    assert aware.wsr.mean() > rates(channel, zf(channel, problem.power), problem.noise).sum(-1).mean()
    oracle.assert_sound(problem, aware)
