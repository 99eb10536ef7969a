"""Uplink-downlink duality: the best downlink rates as a function of K powers, with no beamformers.

Channels here are (..., K, M) in units of sqrt(noise / power), and user k sends with the real amplitude a_k. With
B = diag(a) H and E = inverse(I + B B^H), MMSE receivers reach the rates -log2 E_kk, and so does a downlink of the
same total power (Viswanath and Tse, 2003).
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchra.linear_algebra import inverse, solve
from torchra.model.beamforming.downlink import normalize, refuse_second_derivative, squared_magnitude


def mmse_rates(channel: Tensor, amplitudes: Tensor, *, analytic: bool = False) -> Tensor:
    """The rates -log2 E_kk (..., K) of an uplink with noise 1, in which the users send with `amplitudes` (..., K)."""
    if analytic:
        return _AnalyticMmseRates.apply(channel, amplitudes)
    weighted = _scale(channel, amplitudes.unsqueeze(-1))
    return -torch.log2(_error_covariance(weighted @ weighted.mH).diagonal(dim1=-2, dim2=-1).real)


def _error_covariance(gram: Tensor) -> Tensor:
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    return inverse(gram)


def _scale(matrix: Tensor, factor: Tensor) -> Tensor:
    return matrix * factor.to(matrix.dtype)


class _AnalyticMmseRates(torch.autograd.Function):
    """With A = I + B B^H, dE = -E dA E, so the gradient by A is E diag(grad_k / (E_kk ln 2)) E."""

    @staticmethod
    def forward(ctx: Any, channel: Tensor, amplitudes: Tensor) -> Tensor:
        outer = (amplitudes.unsqueeze(-1) * amplitudes.unsqueeze(-2)).to(channel.dtype)
        gram = channel @ channel.mH
        covariance = _error_covariance(gram * outer)
        error = covariance.diagonal(dim1=-2, dim2=-1).real.contiguous()
        ctx.save_for_backward(channel, amplitudes, outer, gram, covariance, error)
        return -torch.log2(error)

    @staticmethod
    def backward(ctx: Any, grad_rate: Tensor) -> tuple[Tensor | None, Tensor]:
        refuse_second_derivative()
        channel, amplitudes, outer, gram, covariance, error = ctx.saved_tensors
        grad_gram = _scale(covariance, (grad_rate * (2 / math.log(2)) / error).unsqueeze(-2)) @ covariance
        grad_amplitudes = ((grad_gram * gram.mT).real * amplitudes.unsqueeze(-2)).sum(-1)
        return (grad_gram.mul_(outer) @ channel if ctx.needs_input_grad[0] else None), grad_amplitudes


def mmse_receivers(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """The unit receivers (..., M, K) that reach `mmse_rates`; zero for a user that sends nothing."""
    weighted = _scale(channel, amplitudes.unsqueeze(-1))
    if channel.shape[-2] <= channel.shape[-1]:
        return normalize(weighted.mH @ _error_covariance(weighted @ weighted.mH), -2)
    return normalize(_error_covariance(weighted.mH @ weighted) @ weighted.mH, -2)


def downlink_from_uplink(channel: Tensor, receivers: Tensor, amplitudes: Tensor, *, cancels: bool = False) -> Tensor:
    """The unit `receivers` as beams (..., M, K) of the same total power, which give each user its uplink SINR.

    With `cancels`, only the users after k interfere with user k in the downlink, and only those before in the uplink.
    """
    # Solving for each user's downlink power over its uplink power gives a diagonally dominant system, which stays
    # regular when a user is silent.
    coupling = squared_magnitude(channel @ receivers)
    coupling = coupling.triu(1) if cancels else coupling.triu(1) + coupling.tril(-1)
    uplink = amplitudes * amplitudes
    system = torch.diag_embed((coupling * uplink.unsqueeze(-1)).sum(-2) + 1) - coupling * uplink.unsqueeze(-2)
    ratio = solve(system, torch.ones_like(uplink).unsqueeze(-1)).squeeze(-1)
    powers = (ratio * uplink).clamp_min(0)
    powers = powers * (uplink.sum(-1) / powers.sum(-1)).nan_to_num(0.0).unsqueeze(-1)
    return _scale(receivers, powers.sqrt().unsqueeze(-2))
