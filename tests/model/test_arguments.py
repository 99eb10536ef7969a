"""Input that is ordinary to a user works, or is refused with its cause. None is misread."""

import numpy as np
import pytest
import torch
from support import oracle
from torch.testing import assert_close

import torchra
from torchra.model import CosinePattern, Design, correlation, mrt, rates, rzf, water_fill, zf
from torchra.optim import WMMSE

CHANNEL = np.random.default_rng(0).normal(size=(2, 3, 4, 2)) @ [1, 1j]
NOISES = np.array([0.1, 1, 20])


@pytest.mark.parametrize("noise", [NOISES, NOISES[None], NOISES[:, None], np.tile(NOISES, (2, 1))[..., None]])
def test_each_user_has_its_own_noise(noise):
    beams = mrt(CHANNEL, 5).numpy()
    power = np.abs(CHANNEL @ beams) ** 2
    own = np.einsum("dkk->dk", power)
    np.testing.assert_allclose(rates(CHANNEL, beams, noise), np.log2(1 + own / (power.sum(-1) - own + NOISES)))
    h = CHANNEL[0]
    expected = h.conj().T @ np.linalg.inv(h @ h.conj().T + 3 * np.diag(NOISES) / 5)
    np.testing.assert_allclose(rzf(CHANNEL, 5, noise)[0], expected / np.linalg.norm(expected, axis=0) * (5 / 3) ** 0.5)


def test_solvers_water_fill_over_each_users_noise():
    channel, noise = torch.eye(3, dtype=torch.complex128), np.array([1, 4, 100])
    beams = torch.zeros_like(channel)
    WMMSE([beams], channel.numpy(), power=np.array([[5.0]]), noise=noise, max_iter=2000, tolerance=1e-15).step()
    for found in (beams, torchra.beamform(channel, 5, noise), water_fill(channel, channel, 5, noise, [1, 1, 1])):
        np.testing.assert_allclose(found.abs().square().sum(0), [4, 1, 0], atol=1e-3)


def test_each_drop_may_have_its_own_power_and_noise():
    for beams in (mrt(CHANNEL, [2, 7]), zf(CHANNEL, [2, 7]), torchra.beamform(CHANNEL, [2, 7])):
        np.testing.assert_allclose(np.linalg.norm(beams, axis=(1, 2)) ** 2, [2, 7])
    assert_close(rates(CHANNEL, beams, [[1], [9]])[1], rates(CHANNEL[1], beams[1], 9))


def test_real_channels_and_mixed_precisions():
    assert correlation([[1, 0], [3, 4]])[0, 1].item() == pytest.approx(0.6)
    assert rates(np.eye(2), torch.eye(2), 1 / 3).tolist() == pytest.approx([2, 2])
    batch = oracle.scenario().batch()
    expected = Design.unmoved(batch)(batch)
    assert_close(Design.unmoved(batch).float()(batch), expected, atol=1e-4, rtol=1e-4)
    assert batch.to(torch.float32).weights.dtype == torch.float32
    for index in ([2, 0], np.array([2, 0]), (-1, 0)):
        assert_close(Design.unmoved(batch.take(index))(batch.take(index)), expected[[2, 0]])
    assert [len(batch.take(index)) for index in (1, slice(1, None), [True, False, True])] == [1, 2, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: rates(CHANNEL, CHANNEL, 1.0), "one column per user"),
        (lambda b: rates(CHANNEL, mrt(CHANNEL, 1), -80), "not in dB"),
        (lambda b: rates(CHANNEL, mrt(CHANNEL, 1), [1, 2]), "one per user"),
        (lambda b: rzf(CHANNEL[:, :2], 1, [[1], [2]]), "one per drop"),
        (lambda b: mrt(CHANNEL, [1, 2, 3]), "all users together"),
        (lambda b: torchra.beamform(CHANNEL, 1, torch.tensor([1, 0, 1])), "above 0"),
        (lambda b: WMMSE([mrt(CHANNEL, 1)], CHANNEL[[0, 1, 1]]).step(), "need a channel"),
        (lambda b: b.to(torch.float16), "float32"),
        (lambda b: b.to("gpu"), "unknown device"),
        (lambda b: b.take([7]), "from 0 to 2"),
        (lambda b: b.channel(torch.eye(3), torch.ones(4, 3)), r"boresights must have shape \(3, 9, 3\)"),
        (lambda b: b.wsr(torch.ones(3)), "one rate per user"),
        (lambda b: Design(-b.unmoved()[0], b.unmoved()[1], torch.zeros(3, 9, 6), 1), "reflection"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(torchra.InputError, match=message):
        call(oracle.scenario().batch())


@pytest.mark.parametrize(
    ("name", "message"), [("pose", "rotation"), ("boresights", "unit vector"), ("beamformer_parts", "power limit")]
)
def test_plain_adam_is_told_that_it_left_the_constraints(name, message):
    batch = oracle.scenario().batch()
    design = Design.unmoved(batch)
    optimizer = torch.optim.Adam([getattr(design, name)], lr=0.05, maximize=True)
    design(batch).sum().backward()
    optimizer.step()
    with pytest.warns(torchra.InputWarning, match=message):
        design(batch)


def test_a_boresight_outside_its_cap_is_told():
    batch = oracle.scenario().batch()
    design = Design(batch.unmoved()[0], torch.tensor([0.8, 0, 0.6]).repeat(3, 9, 1), torch.zeros(3, 9, 6), 0.9)
    with pytest.warns(torchra.InputWarning, match="within its cap"):
        design.channel(batch)


class Lossy(CosinePattern):
    def __call__(self, direction):
        return super().__call__(direction) / 100


class Tapered(CosinePattern):
    def amplitude(self, cosine):
        return super().amplitude(cosine) * cosine


@pytest.mark.parametrize("kind", [Lossy, Tapered])
@pytest.mark.parametrize("method", ["search", "two-user"])
def test_a_patterns_subclass_is_used_as_it_is(kind, method):
    problem = oracle.scenario(1, random__users=2)
    patterns = (kind(4), lambda direction: kind(4)(direction))
    found, expected = (torchra.solve(problem.with_pattern(pattern), method, effort=0.1) for pattern in patterns)
    assert_close(found.rates, expected.rates)


def test_a_custom_objective_gets_the_weights_as_they_were_given():
    seen = []

    def objective(rates, weights):
        seen.append(weights)
        return (rates * weights).sum(-1)

    drop = {"users_m": [[30, 40, 1.5], [-20, 60, 1.5]], "weights": [3, 12]}
    torchra.solve(torchra.load_scenario({"drops": [drop]}), objective=objective, effort=0.05)
    assert seen[-1].tolist() == [[3, 12]]
