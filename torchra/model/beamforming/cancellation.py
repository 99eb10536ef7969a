"""Successive cancellation, and its dual, dirty-paper coding. Their rates add up to log2 det(I + B B^H).

Channels are (D, K, M) in units of sqrt(noise / power), and B = diag(a) H. With I + B B^H = L L^H, the MMSE receiver
of user k against the users before it is column k of B^H inverse(L^H), and its rate is log2 |L_kk|^2.
See Tse and Viswanath (2005), chapter 10.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchra.linear_algebra import cholesky, inverse, solve_lower
from torchra.model.beamforming.downlink import normalize, squared_magnitude
from torchra.model.beamforming.precoding import water_filling_shares

_MOST_ITERATIONS = 300
# The duality gap, as a share of the capacity, that ends the iteration. It bounds the error.
_GAP = 1e-7


def _cholesky(weighted: Tensor) -> Tensor:
    gram = weighted @ weighted.mH
    return cholesky(gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))


def successive_rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """(D, K) in bit/s/Hz, for an uplink in which only the users before k interfere with user k."""
    return 2 * _cholesky(channel * amplitudes.unsqueeze(-1)).diagonal(dim1=-2, dim2=-1).real.log2()


def successive_receivers(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """The unit receivers (D, M, K) that reach `successive_rates`."""
    weighted = channel * amplitudes.unsqueeze(-1)
    return normalize(solve_lower(_cholesky(weighted), weighted).mH, -2)


def cancelled_rates(received: Tensor) -> Tensor:
    """(..., K) for amplitudes (..., user, stream) over a noise of 1, where only streams after k reach user k."""
    power = squared_magnitude(received)
    return torch.log1p(power.diagonal(dim1=-2, dim2=-1) / (power.triu(1).sum(-1) + 1)) / math.log(2)


def capacity_shares(channel: Tensor, shares: Tensor, budgets: Callable[[Tensor], Tensor]) -> Tensor:
    """The power shares `(D, [N,] K)` that maximize the sum of log det(I + H^H diag(p) H), from a first guess.

    That is the sum capacity (Vishwanath et al., 2003). `budgets` views shares as (D, B, S), with rows of sum up to 1.
    This is iterative water-filling (Jindal et al., 2005): each stream's gain against all others gives new shares, and
    the step towards them is the longest of 1, 1/2, 1/4 and so on that still ascends at its end. A step of 1 / K always
    gains.
    """
    gram = channel @ channel.mH
    users = shares.shape[-1]
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    steps = 0.5 ** torch.arange(users.bit_length() + 1, dtype=shares.dtype, device=shares.device)

    def slope_and_error(at: Tensor) -> tuple[Tensor, Tensor]:
        error = inverse(identity + at.unsqueeze(-1) * gram)
        return (gram * error.mT).sum(-1).real.contiguous(), error.diagonal(dim1=-2, dim2=-1).real

    for _ in range(_MOST_ITERATIONS):
        slope, error = slope_and_error(shares)
        gain = (slope * shares).flatten(1).sum(-1)
        if (budgets(slope).amax(-1).sum(-1) - gain <= _GAP * gain).all():
            break
        goal = torch.empty_like(slope)
        snr = budgets((slope / error).contiguous())
        budgets(goal).copy_(water_filling_shares(snr, torch.ones_like(snr)))
        trials = torch.lerp(shares, goal, steps.view(-1, *[1] * shares.ndim))
        # Near the optimum the values differ by less than rounding, so the slope at each trial chooses.
        rising = (slope_and_error(trials)[0] * (goal - shares)).flatten(2).sum(-1) >= 0
        rising[-1] = True
        shares = trials[rising.int().argmax(0), torch.arange(len(shares), device=shares.device)]
    return shares
