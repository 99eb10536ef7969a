"""Downlink rates and channel correlation."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchra.manifolds.vectors import safe_sqrt


def squared_magnitude(values: Tensor) -> Tensor:
    real, imag = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def signal_and_interference(received: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's signal power, and its interference plus a noise of 1, from amplitudes (..., user, stream)."""
    power = squared_magnitude(received)
    signal = power.diagonal(dim1=-2, dim2=-1).clone()
    # Subtracting the signal from the total instead would lose the interference at high SNR.
    power.diagonal(dim1=-2, dim2=-1).zero_()
    return signal, power.sum(-1) + 1


def rates(channel: Tensor, beamformers: Tensor, noise: float, *, analytic: bool = True) -> Tensor:
    """r_k = log2(1 + SINR_k) (..., K) in bit/s/Hz.

    channel: (..., K, M), complex, so that user k receives (channel @ beamformers)[k, i] of stream i.
    beamformers: (..., M, K), complex, in sqrt(W).
    noise: power in W.
    """
    received = (channel @ beamformers) * noise**-0.5
    if analytic:
        return _AnalyticRates.apply(received)
    signal, interference = signal_and_interference(received)
    return torch.log1p(signal / interference) / math.log(2)


class _AnalyticRates(torch.autograd.Function):
    """The paper's rate derivative: 2 / ln 2 times z_ki (1 / T_k - [i != k] / D_k)."""

    @staticmethod
    def forward(ctx: Any, received: Tensor) -> Tensor:
        signal, interference = signal_and_interference(received)
        ctx.save_for_backward(received, signal, interference)
        return torch.log1p(signal / interference) / math.log(2)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_rate: Tensor) -> Tensor:
        received, signal, interference = ctx.saved_tensors
        own = by_rate * (2 / math.log(2)) / (signal + interference)
        by_received = received * (-own * signal / interference).unsqueeze(-1)
        by_received.diagonal(dim1=-2, dim2=-1).copy_(received.diagonal(dim1=-2, dim2=-1) * own)
        return by_received


def normalize(vectors: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Complex vectors scaled to length 1 along `dim`; zero stays zero."""
    return vectors * safe_sqrt(squared_magnitude(vectors).sum(dim, keepdim=True)).reciprocal()


def correlation(channel: Tensor) -> Tensor:
    """rho (..., K, K), complex, between the users' channels (..., K, M); 0 for a user with no channel."""
    rows = normalize(channel, -1)
    return rows @ rows.mH


def pair_correlation(channel: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the largest |rho| (...) over pairs of users that have a channel; 0 if there is no pair."""
    magnitude = squared_magnitude(correlation(channel)).sqrt()
    users = (magnitude.diagonal(dim1=-2, dim2=-1) > 0.5).sum(-1)
    pairs = magnitude.triu(1)
    return pairs.sum((-2, -1)) / (users * (users - 1) // 2).clamp_min(1), pairs.amax((-2, -1))
