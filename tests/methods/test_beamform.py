import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from support import oracle

import torchra
from torchra.optim import WMMSE


def gaussian(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("shape", [(3, 6), (6, 3), (4, 4)])
@pytest.mark.parametrize("noise", [30, 1, 1e-3])
def test_one_step_is_the_papers_update(shape, noise):
    channel, beams, weights = gaussian(*shape), gaussian(*shape[::-1], seed=1), np.linspace(0.5, 2, shape[0])
    beams *= 2**0.5 / np.linalg.norm(beams)
    received = channel @ beams
    u = received.diagonal().conj() / ((np.abs(received) ** 2).sum(1) + noise)
    v = 1 / (1 - (u * received.diagonal()).real)
    covariance = channel.conj().T @ np.diag(weights * v * np.abs(u) ** 2) @ channel

    def update(mu):
        return np.linalg.pinv(covariance + mu * np.eye(shape[1]), 1e-13) @ channel.conj().T * weights * v * u.conj()

    def excess(mu):
        return np.linalg.norm(update(mu)) ** 2 - 2

    expected = update(brentq(excess, 0, 1e3, xtol=1e-15) if excess(0) > 0 else 0)
    found = torch.from_numpy(beams.copy())
    WMMSE([found], torch.from_numpy(channel), power=2, noise=noise, weights=torch.from_numpy(weights)).step()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("multiplier", ["exact", "rescale"])
def test_orthogonal_users_get_water_filling(multiplier):
    beams = torch.zeros(3, 3, dtype=torch.complex128)
    channel = torch.tensor([1, 0.5, 0.1], dtype=torch.complex128).diag()
    WMMSE([beams], channel, power=5, max_iter=2000, tolerance=1e-15, multiplier=multiplier).step()
    np.testing.assert_allclose(beams.abs().square().sum(0), [4, 1, 0], atol=1e-4)


@pytest.mark.parametrize("multiplier", ["exact", "rescale"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_hard_channels_stay_finite_and_never_fall(multiplier, dtype):
    channel, weights = torch.from_numpy(gaussian(5, 4, 3)).to(dtype), torch.ones(5, 4)
    channel[0], channel[1, 1], channel[2, 0], weights[3, :2], weights[4] = 0, channel[1, 0], 0, 0, 0
    beams = torchra.model.mrt(channel, 100)
    optimizer, last = WMMSE([beams], channel, power=100, weights=weights, multiplier=multiplier), torch.zeros(5)
    for _ in range(20):
        optimizer.step()
        wsr = (torchra.model.rates(channel, beams, 1) * weights).sum(-1)
        assert (wsr >= last - 1e-4).all()
        assert (beams.abs().square().sum((1, 2)) <= 100.001).all()
        last = wsr
    assert (last[1:4] > 5).all()


def test_one_user_of_a_huge_array_gets_its_capacity():
    # An M x M matrix would take 640 GB.
    channel = gaussian(1, 200_000)
    rate = oracle.rates(channel, torchra.beamform(channel, power=2, noise=3), 3)
    assert rate[0] == pytest.approx(np.log2(1 + 2 / 3 * np.linalg.norm(channel) ** 2))


def test_result_has_the_kind_of_the_channel():
    channel = gaussian(2, 3, 4, 5)
    beams = torchra.beamform(channel, weights=[1, 2, 0, 1])
    assert isinstance(beams, np.ndarray)
    assert beams.shape == (2, 3, 5, 4)
    assert not beams[..., 2].any()
    np.testing.assert_allclose(np.linalg.norm(beams, axis=(2, 3)) ** 2, 10)
    assert torchra.beamform(torch.from_numpy(channel).to(torch.complex64)).dtype == torch.complex64
    np.testing.assert_allclose(np.abs(torchra.beamform([[3, 4]], power=1)), [[0.6], [0.8]])


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, 2],),
        ([[np.nan]],),
        ([["a"]],),
        ([[1]], -3),
        ([[1]], 1, 0),
        ([[1]], 1, 1, [-1]),
        ([[1], [2]], 1, 1, [1, 2, 3]),
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(torchra.InputError):
        torchra.beamform(*arguments)


def best_subset_rate(channel, weights, power):
    """Zero forcing on every subset, with the water level found by bisection."""
    best = 0
    for size in range(1, min(channel.shape) + 1):
        for subset in map(list, itertools.combinations(range(len(channel)), size)):
            if np.linalg.matrix_rank(channel[subset]) == size:
                floor, w = np.linalg.norm(np.linalg.pinv(channel[subset]), axis=0) ** 2 / power, weights[subset]
                excess = floor - w * (floor / w).min()
                level = brentq(lambda x, w=w, e=excess: np.maximum(w * x - e, 0).sum() - 1, 0, 2 / w.min())
                best = max(best, w @ np.log1p(np.maximum(w * level - excess, 0) / floor) / np.log(2))
    return best


@pytest.mark.parametrize("shape", [(4, 4), (7, 3)])
@pytest.mark.parametrize("snr_db", [-90, -20, 15, 60])
def test_beamform_is_never_below_zero_forcing_on_the_best_subset(shape, snr_db):
    channel, weights, power = gaussian(6, *shape), np.linspace(1, 1.5, shape[0]), 10 ** (snr_db / 10)
    channel[0, 1], channel[1], channel[2, 0] = channel[0, 0], channel[1, 0], 0
    found = torchra.model.rates(channel, torchra.beamform(channel, power, 1, weights), 1).numpy() @ weights
    assert (found >= np.array([best_subset_rate(drop, weights, power) for drop in channel]) * (1 - 1e-6)).all()


def test_large_systems_are_solved_rightly_on_two_threads():
    code = """
import torch
from torchra.model import rzf, zf
from torchra.linear_algebra import inverse
torch.set_num_threads(2)
channel = torch.randn(3, 200, 210, dtype=torch.complex128)
gram = channel @ channel.mH
torch.testing.assert_close(inverse(gram) @ gram, torch.eye(200, dtype=gram.dtype).expand_as(gram))
torch.testing.assert_close(rzf(channel, 1, 1e-14), zf(channel, 1))
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=200).returncode == 0
