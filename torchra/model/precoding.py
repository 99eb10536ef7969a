"""Closed-form linear precoders. Channels are (..., K, M), beamformers (..., M, K) in sqrt(W), powers in W."""

import torch
from torch import Tensor

from torchra.model.downlink import normalize, squared_magnitude


def mrt(channel: Tensor, power: float) -> Tensor:
    """Maximum-ratio transmission, with equal power for every user that has a channel."""
    return _share_equally(channel.mH, channel, power)


def zf(channel: Tensor, power: float) -> Tensor:
    """Zero forcing with equal powers; by the pseudo-inverse, so dependent channels give finite beams."""
    return _share_equally(torch.linalg.pinv(normalize(channel, -1)), channel, power)


def rzf(channel: Tensor, power: float, noise: float) -> Tensor:
    """Regularized zero forcing, H^H inverse(H H^H + K noise / power), with equal powers."""
    users = _has_channel(channel).sum(-1).clamp_min(1)
    scaled = channel * (power / noise / users.to(channel.real.dtype)).sqrt()[..., None, None]
    wide = channel.shape[-2] <= channel.shape[-1]
    gram = scaled @ scaled.mH if wide else scaled.mH @ scaled
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    # The second term keeps identical users regular at an SNR that would round the first away.
    diagonal.add_(1 + 4 * torch.finfo(channel.dtype).eps * diagonal.real)
    beams = torch.linalg.solve_ex(gram, scaled if wide else scaled.mH).result
    return _share_equally(beams.mH if wide else beams, channel, power)


def water_fill(channel: Tensor, beamformers: Tensor, power: float, noise: float, weights: Tensor) -> Tensor:
    """`beamformers` with the powers that maximize the weighted sum rate when interference is left out, as under ZF."""
    beams = normalize(beamformers, -2)
    floor = noise / squared_magnitude((channel * beams.mT).sum(-1))
    usable = floor.isfinite() & (weights > 0)
    floor, weights = torch.where(usable, floor, 0), torch.where(usable, weights, 0)
    order = torch.where(usable, floor / weights, torch.inf).argsort(-1)
    # The level is the least of those that the first n users would get.
    level = ((power + floor.gather(-1, order).cumsum(-1)) / weights.gather(-1, order).cumsum(-1)).amin(-1, keepdim=True)
    shares = torch.where(usable, weights * level - floor, 0).clamp_min(0)
    return normalize(beams * shares.sqrt().unsqueeze(-2), (-2, -1)) * power**0.5


def _has_channel(channel: Tensor) -> Tensor:
    return (channel != 0).any(-1)


def _share_equally(beams: Tensor, channel: Tensor, power: float) -> Tensor:
    return normalize(normalize(beams, -2) * _has_channel(channel).unsqueeze(-2), (-2, -1)) * power**0.5
