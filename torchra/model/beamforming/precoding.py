"""Closed-form linear precoders. A user with no channel gets no power."""

import torch
from torch import Tensor

from torchra.errors import require
from torchra.linear_algebra import pseudo_inverse, solve
from torchra.manifolds.vectors import sqrt_or_zero
from torchra.model.arguments import as_channel, as_link, as_noise, as_power, as_weights
from torchra.model.beamforming.downlink import squared_magnitude, unit_vectors


def mrt(channel: Tensor, power: float | Tensor) -> Tensor:
    """Beamformers (..., M, K) in sqrt(W) for maximum-ratio transmission, W = H^H, with equal powers.

    Args:
        channel: (..., K, M), complex.
        power: the total in W: one number, or one per drop (...).
    """
    channel = as_channel(channel)
    return _share_equally(channel.mH, channel, as_power(power, channel))


def zf(channel: Tensor, power: float | Tensor) -> Tensor:
    """Beamformers (..., M, K) in sqrt(W) for zero forcing, W = pinv(H), with equal powers.

    The pseudo-inverse keeps the beams finite if some users' channels depend on each other.

    Args:
        channel: (..., K, M), complex.
        power: the total in W: one number, or one per drop (...).
    """
    channel = as_channel(channel)
    return _share_equally(pseudo_inverse(unit_vectors(channel, -1)), channel, as_power(power, channel))


def rzf(channel: Tensor, power: float | Tensor, noise: float | Tensor) -> Tensor:
    """Beamformers (..., M, K) in sqrt(W) for regularized zero forcing, with equal powers.

    Their directions are those of H^H inverse(H H^H + K diag(noise) / power) (Peel et al., 2005).

    Args:
        channel: (..., K, M), complex.
        power: the total in W: one number, or one per drop (...).
        noise: in W: one number, or one per user (..., K).
    """
    channel = as_channel(channel)
    power = as_power(power, channel)
    noise = as_noise(noise, channel)
    users = _has_channel(channel).sum(-1).clamp_min(1)[..., None, None]
    scaled = channel * (power / noise / users).sqrt()
    wide = channel.shape[-2] <= channel.shape[-1]
    gram = scaled @ scaled.mH if wide else scaled.mH @ scaled
    # The second term keeps identical users regular at an SNR that would round the first away.
    loading = 1 + 4 * torch.finfo(power.dtype).eps * gram.detach().diagonal(dim1=-2, dim2=-1).real
    beams = solve(gram + torch.diag_embed(loading), scaled if wide else scaled.mH)
    return _share_equally(beams.mH if wide else beams, channel, power)


def water_fill(
    channel: Tensor, beamformers: Tensor, power: float | Tensor, noise: float | Tensor, weights: Tensor
) -> Tensor:
    """`beamformers` with the powers that maximize the weighted sum rate when interference is left out, as under ZF.

    User k gets `max(0, weights_k * level - floor_k)`, where floor_k is its noise over the gain of its own beam.

    Args:
        channel: (..., K, M), complex.
        beamformers: (..., M, K), complex. The result has the same shape and directions, in sqrt(W).
        power: the total in W: one number, or one per drop (...).
        noise: in W: one number, or one per user (..., K).
        weights: (..., K), not negative.
    """
    channel, beams = as_link(channel, beamformers)
    require(beams.shape[-1] == channel.shape[-2], "water_fill takes one beamformer per user")
    power = as_power(power, channel)
    noise = as_noise(noise, channel)
    weights = as_weights(weights, channel)
    beams = unit_vectors(beams, -2)
    snr = squared_magnitude((channel * beams.mT).sum(-1)) * (power / noise)[..., 0]
    shares = water_filling_shares(snr, weights)
    return unit_vectors(beams * sqrt_or_zero(shares).unsqueeze(-2), (-2, -1)) * power.sqrt()


def water_filling_shares(snr: Tensor, weights: Tensor) -> Tensor:
    """The shares (..., K) of sum 1 that maximize the sum of `weights * log(1 + share * snr)`.

    This is water-filling (Tse and Viswanath, 2005), with weights.
    """
    usable = (snr > torch.finfo(snr.dtype).tiny ** 0.5) & (weights > 0)
    floor = torch.where(usable, 1 / torch.where(usable, snr, 1), 0)
    weights = torch.where(usable, weights, 0)
    # Measuring the floors from the lowest keeps the power from being rounded away at a very low SNR.
    ratio, order = torch.where(usable, floor / torch.where(usable, weights, 1), torch.inf).sort(-1)
    floor = floor - weights * torch.where(usable.any(-1, keepdim=True), ratio[..., :1], 0).detach()
    # The level is the least of those that the first n users would get.
    total_weight = weights.gather(-1, order).cumsum(-1)
    levels = (1 + floor.gather(-1, order).cumsum(-1)) / torch.where(total_weight > 0, total_weight, 1)
    return torch.where(usable, weights * levels.amin(-1, keepdim=True) - floor, 0).clamp_min(0)


def _has_channel(channel: Tensor) -> Tensor:
    return (channel != 0).any(-1)


def _share_equally(beams: Tensor, channel: Tensor, power: Tensor) -> Tensor:
    return unit_vectors(unit_vectors(beams * _has_channel(channel).unsqueeze(-2), -2), (-2, -1)) * power.sqrt()
