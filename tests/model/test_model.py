import copy
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from support import oracle
from support.solving import backward_steps
from torch.testing import assert_close

import torchra
from torchra.model import CosinePattern, Design, correlation, mrt, rates, rzf, tr38901, water_fill, zf
from torchra.model.beamforming.duality import downlink_from_uplink, mmse_rates, mmse_receivers
from torchra.model.geometry.angles import angles_to_pose, boresights_to_pan_tilt, pan_tilt_to_boresights, pose_to_angles
from torchra.model.geometry.visibility import nearest_visible_pose

ELEMENTS = [
    {"array__directivity": 0},
    {"array__directivity": 0.5},
    {"array__directivity": 4},
    {"array__polarization": "vertical"},
    {"array__pattern": "tr38901"},
    {"array__pattern": "tr38901", "array__polarization": "vertical"},
]


@pytest.fixture(params=["near", "traced", "pooled"])
def make(request, tmp_path):
    if request.param == "near":
        # Users a few metres away, where a flat wavefront would be plainly wrong.
        keys = {"random__users": 3, "random__radius_m": 6, "array__position_m": [0, 0, 4], "array__shape": [3, 2]}
        return lambda **more: oracle.scenario(2, **keys, **more)
    return lambda **more: oracle.traced(
        tmp_path, padding=0.5 * (request.param == "pooled"), array__shape=[3, 2], **more
    )


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("keys", ELEMENTS, ids=str)
def test_channel_is_the_stated_formula(make, keys):
    problem = make(**keys)
    pose, boresights = oracle.random_geometry(problem)
    expected = np.stack([oracle.channel(problem, drop, pose[drop], boresights[drop]) for drop in range(len(problem))])
    for analytic in (True, False):
        found = problem.batch().channel(pose, boresights, analytic=analytic)
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("keys", ELEMENTS, ids=str)
def test_gradients_match_autograd_and_finite_differences(make, keys):
    problem = make(**keys)
    batch, inputs = problem.batch(), [*oracle.random_geometry(problem), 0.02 * gaussian(2, 6, 3)]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    weights = torch.tensor([1.0, 0.3, 2.0])
    analytic, plain = (
        torch.autograd.grad((batch.rates(*inputs, analytic=on) * weights).sum(), inputs) for on in (True, False)
    )
    assert_close(analytic, plain, rtol=1e-8, atol=1e-9)
    assert torch.autograd.gradcheck(batch.rates, inputs, eps=1e-7, atol=1e-5, fast_mode=True)


def test_the_analytic_gradient_runs_on_request():
    batch = oracle.scenario().batch()
    design = Design.unmoved(batch)
    rates = batch.rates(design.pose, design.boresights, design.beamformers, analytic=True)
    assert "AnalyticRates" in backward_steps(rates)
    assert "AnalyticChannel" in backward_steps(batch.channel(design.pose, design.boresights, analytic=True))


@pytest.mark.parametrize("p", [0, 0.5, 4, 12, 7.3])
def test_cosine_pattern_radiates_unit_power(p):
    def ring(angle):
        return CosinePattern(p)(
            torch.tensor([math.sin(angle), 0, math.cos(angle)], dtype=torch.float64)
        ).item() * math.sin(angle)

    assert quad(ring, 0, math.pi, points=[math.pi / 2])[0] / 2 == pytest.approx(1)


def test_tr38901_has_its_stated_levels():
    half = math.radians(32.5)
    directions = [[0, 0, 1], [math.sin(half), 0, math.cos(half)], [0, math.sin(half), math.cos(half)], [0, 0, -1]]
    assert_close(10 * tr38901(torch.tensor(directions)).log10(), torch.tensor([8.0, 5, 5, -22]))


def test_float32_keeps_the_phase_of_far_users():
    problem = oracle.scenario(
        4, radio__frequency_ghz=28, radio__power_dbm=40, random__radius_m=1500, array__directivity=0, random__clusters=0
    )
    pose, boresights = problem.batch().unmoved()
    single = problem.batch(dtype=torch.float32).channel(pose.float(), boresights.float())
    assert single.dtype == torch.complex64
    assert (single / problem.batch().channel(pose, boresights)).angle().abs().max() < math.radians(1e-3)


def test_start_pose():
    assert oracle.scenario().array.start_pose.tolist() == [[1, 0, 0], [0, 0, 1], [0, -1, 0]]
    assert oracle.scenario(array__normal=[0, 0, -2]).array.start_pose.tolist() == [[1, 0, 0], [0, -1, 0], [0, 0, -1]]
    tilted = oracle.scenario(array__normal=[1, 1, -(2**0.5)], array__roll_deg=20).array.start_pose
    assert_close(pose_to_angles(tilted).rad2deg(), torch.tensor([45, 45, 20], dtype=torch.float64))


def test_angles_round_trip():
    pose, boresights = oracle.random_geometry(oracle.scenario())
    straight_down = oracle.scenario(array__normal=[0, 0, -1], array__roll_deg=33).array.start_pose
    pose = torch.cat([pose, straight_down[None]])
    assert_close(angles_to_pose(pose_to_angles(pose)), pose)
    np.testing.assert_allclose(
        Rotation.from_euler("ZYX", pose_to_angles(pose)).apply([1, 0, 0]), pose[..., 2], atol=1e-12
    )
    assert_close(pan_tilt_to_boresights(boresights_to_pan_tilt(boresights)), boresights)


def test_design_keeps_its_beamformers_through_a_cast():
    batch = oracle.scenario().batch()
    design = Design.unmoved(batch)
    single = copy.deepcopy(design).to(torch.float32)
    assert_close(single(batch.to(dtype=torch.float32)), design(batch).float(), atol=1e-4, rtol=1e-4)


def test_precoders():
    channel = gaussian(3, 5)
    received = channel @ zf(channel, 2.0)
    assert_close(received, received.diagonal().diag_embed())
    assert_close(rzf(channel, 2.0, 1e-12), zf(channel, 2.0))
    assert_close(rzf(channel, 2.0, 1e12), mrt(channel, 2.0))
    for shape in ((3, 5), (5, 3)):
        h = gaussian(*shape).numpy()
        beams = h.conj().T @ np.linalg.inv(h @ h.conj().T + len(h) * 0.3 / 2 * np.eye(len(h)))
        np.testing.assert_allclose(
            rzf(torch.from_numpy(h), 2.0, 0.3), beams / np.linalg.norm(beams, axis=0) * (2 / len(h)) ** 0.5
        )
    assert_close(
        rates(channel, received.new_ones(5, 3), 0.5), torch.from_numpy(oracle.rates(channel, np.ones((5, 3)), 0.5))
    )
    assert correlation(torch.tensor([[1, 0], [1, 1j]]))[0, 1].item() == pytest.approx(0.5**0.5)


@pytest.mark.parametrize(
    ("power", "weights", "expected"),
    [(5, [1, 1], [4, 1]), (2, [1, 1], [2, 0]), (7, [1, 2], [3, 4]), (5, [0, 1], [0, 5])],
)
def test_water_filling(power, weights, expected):
    channel = torch.tensor([1, 0.5], dtype=torch.complex128).diag()
    beams = water_fill(channel, zf(channel, power), power, 1.0, torch.tensor(weights, dtype=torch.float64))
    np.testing.assert_allclose(beams.abs().square().sum(0), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3), (1, 1)])
def test_downlink_has_the_dual_rates(shape):
    channel, amplitudes = 4 * gaussian(2, *shape), gaussian(2, shape[0], seed=1).real.clone()
    amplitudes[0, 1:2] = 0
    amplitudes = amplitudes / amplitudes.norm(dim=-1, keepdim=True)
    beams = downlink_from_uplink(channel, mmse_receivers(channel, amplitudes), amplitudes)
    assert_close(beams.abs().square().sum((1, 2)), torch.ones(2, dtype=torch.float64))
    for analytic in (False, True):
        assert_close(rates(channel, beams, 1.0), mmse_rates(channel, amplitudes, analytic=analytic))
    assert torch.autograd.gradcheck(
        lambda h, s: mmse_rates(h, s, analytic=True), [channel.requires_grad_(), amplitudes.requires_grad_()]
    )


def test_nearest_visible_pose_against_a_dense_search():
    rng = np.random.default_rng(0)
    directions = torch.nn.functional.normalize(torch.from_numpy(rng.normal(size=(80, 5, 3))), dim=-1)
    directions[::3, -1] = 0
    pose = torch.from_numpy(Rotation.random(80, rng).as_matrix())
    moved, found = nearest_visible_pose(pose, directions)
    normals = torch.nn.functional.normalize(torch.from_numpy(rng.normal(size=(40_000, 3))), dim=-1)
    assert 0 < found.sum() < 80
    for old, new, users, solved in zip(pose, moved, directions, found, strict=True):
        feasible = normals[(normals @ users.T >= 0).all(-1)]
        assert solved or len(feasible) == 0
        if solved:
            assert (users @ new[:, 2]).min() >= 0
            assert len(feasible) == 0 or new[:, 2] @ old[:, 2] >= (feasible @ old[:, 2]).max() - 1e-4
            assert (old.T @ new).trace() == pytest.approx(1 + 2 * old[:, 2] @ new[:, 2])


@pytest.mark.parametrize("users", [[[0, 0, -1]], [[1, 0, 0], [-1, 0, 0], [0, 0, -1]], [[0, 0, -1], [0, 0, -1]]])
def test_visibility_with_degenerate_users(users):
    directions = torch.tensor([users], dtype=torch.float64)
    pose, found = nearest_visible_pose(torch.eye(3, dtype=torch.float64)[None], directions)
    assert found.all()
    assert (directions[0] @ pose[0, :, 2]).min() >= -1e-12
    assert torchra.manifolds.SO3().check_point_on_manifold(pose)
