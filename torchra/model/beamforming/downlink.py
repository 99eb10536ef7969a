"""Downlink rates and channel correlation."""

import math
from typing import Any

import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds.vectors import safe_sqrt
from torchra.model.arguments import as_channel, as_link, as_noise


def squared_magnitude(values: Tensor) -> Tensor:
    real, imag = torch.view_as_real(values.resolve_conj()).unbind(-1)
    # A fused `addcmul` would round differently, and the powers of a saved run must come out to the last digit.
    return real * real + imag * imag


def signal_and_interference(received: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's signal power, and its interference plus a noise of 1, from amplitudes (..., user, stream)."""
    power = squared_magnitude(received)
    is_own = torch.eye(*power.shape[-2:], dtype=torch.bool, device=power.device)
    # Subtracting the signal from the total instead would lose the interference at high SNR.
    return power.diagonal(dim1=-2, dim2=-1), power.masked_fill(is_own, 0).sum(-1) + 1


def rates(channel: Tensor, beamformers: Tensor, noise: float | Tensor, *, analytic: bool = False) -> Tensor:
    """r_k = log2(1 + SINR_k) (..., K) in bit/s/Hz.

    Args:
        channel: (..., K, M), complex, so that user k receives `(channel @ beamformers)[k, i]` of stream i.
        beamformers: (..., M, K), complex, in sqrt(W).
        noise: power in W: one number, or one per user (..., K).
        analytic: uses the paper's gradient. It is faster, but gives first derivatives by `backward` only.

    Examples:
        >>> identity = torch.eye(2, dtype=torch.complex128)
        >>> torchra.model.rates(identity, 3**0.5 * identity, noise=1.0).round(decimals=6).tolist()
        [2.0, 2.0]
    """
    channel, beamformers = as_link(channel, beamformers)
    received = (channel @ beamformers) * as_noise(noise, channel).rsqrt()
    return _AnalyticRates.apply(received) if analytic else sinr_rates(received)


def sinr_rates(received: Tensor) -> Tensor:
    """(..., K) in bit/s/Hz, from amplitudes (..., user, stream) over a noise of 1."""
    signal, interference = signal_and_interference(received)
    return torch.log1p(signal / interference) / math.log(2)


def refuse_second_derivative() -> None:
    """For a hand-written `backward`, whose own derivative autograd would take to be 0."""
    require(
        not torch.is_grad_enabled(), "analytic=True gives first derivatives only; use analytic=False with create_graph"
    )


class _AnalyticRates(torch.autograd.Function):
    """The paper's rate derivative: 2 / ln 2 times z_ki (1 / T_k - [i != k] / D_k)."""

    @staticmethod
    def forward(ctx: Any, received: Tensor) -> Tensor:
        signal, interference = signal_and_interference(received)
        ctx.save_for_backward(received, signal, interference)
        return torch.log1p(signal / interference) / math.log(2)

    @staticmethod
    def backward(ctx: Any, grad_rate: Tensor) -> Tensor:
        refuse_second_derivative()
        received, signal, interference = ctx.saved_tensors
        own = grad_rate * (2 / math.log(2)) / (signal + interference)
        grad_received = received * (-own * signal / interference).unsqueeze(-1)
        grad_received.diagonal(dim1=-2, dim2=-1).copy_(received.diagonal(dim1=-2, dim2=-1) * own)
        return grad_received


def normalize(vectors: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Complex vectors scaled to length 1 along `dim`; zero stays zero."""
    return vectors * safe_sqrt(squared_magnitude(vectors).sum(dim, keepdim=True)).reciprocal()


def unit_vectors(vectors: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Like `normalize`, and slower, but with finite derivatives of every order; at zero they are 0."""
    # The result does not depend on the scale, so a constant one is exact, and keeps the derivatives in range.
    scale = vectors.detach().abs().amax(dim, keepdim=True)
    nonzero = scale > torch.finfo(scale.dtype).tiny ** 0.5
    vectors = vectors * torch.where(nonzero, scale.reciprocal(), 0)
    return vectors * torch.where(nonzero, squared_magnitude(vectors).sum(dim, keepdim=True), 1).rsqrt()


def correlation(channel: Tensor) -> Tensor:
    """The complex correlation rho (..., K, K) between the rows of `channel` (..., K, M). A row of zeros gives 0."""
    rows = unit_vectors(as_channel(channel), -1)
    return rows @ rows.mH


def pair_correlation(channel: Tensor, antennas: int = 1) -> tuple[Tensor, Tensor]:
    """The mean and the largest |rho| (...) over pairs of users that have a channel; 0 if there is no pair.

    With several `antennas`, |rho|^2 is |H_k H_i^H|^2 / (|H_k H_k^H| |H_i H_i^H|) in the Frobenius norm.
    """
    blocks = squared_magnitude(channel @ channel.mH).unflatten(-1, (-1, antennas)).unflatten(-3, (-1, antennas))
    overlaps = blocks.sum((-3, -1))
    power = overlaps.diagonal(dim1=-2, dim2=-1).sqrt()
    users = (power > 0).sum(-1)
    per_power = torch.where(power > 0, 1 / power, 0)
    pairs = (overlaps * per_power.unsqueeze(-1) * per_power.unsqueeze(-2)).triu(1).sqrt()
    return pairs.sum((-2, -1)) / (users * (users - 1) // 2).clamp_min(1), pairs.amax((-2, -1))
