import numpy as np
import oracle
import pytest
import torch
from scipy.optimize import brentq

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
