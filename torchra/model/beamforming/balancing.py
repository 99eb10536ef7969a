"""The exact max-min powers of an uplink with MMSE receivers, by SINR balancing (Schubert and Boche, 2004).

With the receivers held, user k has the SINR signal_k p_k / (sum over i of coupling_ki p_i + 1), so the powers that give
every user the rate t w_k solve a linear system, and the largest feasible t is found by bisection. New MMSE receivers
then raise every SINR. The two steps take turns until all users have the same rate / weight, which is the optimum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchra.linear_algebra import solve
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.beamforming.duality import mmse_receivers

_MOST_ITERATIONS = 60
_BISECTIONS = 12
# The optimum lies between the least and the largest rate / weight, so their relative spread bounds the error.
_SPREAD = 1e-10
# A user that starts with no power has no SINR to scale from.
_LEAST_SHARE = 1e-12


def balanced_shares(channel: Tensor, weights: Tensor, shares: Tensor, use: Callable[[Tensor], Tensor]) -> Tensor:
    """The power shares (D, K) that maximize the least rate / weight among users with a channel and a weight.

    `channel` is (D, K, M) in units of sqrt(noise / power), and `shares` are a first guess. `use` gives the part (D, 1)
    of the power limit that shares use: their sum or their maximum.
    """
    tiny = torch.finfo(shares.dtype).tiny
    counted = (weights > 0) & (squared_magnitude(channel).sum(-1) > tiny**0.25)
    identity = torch.eye(shares.shape[-1], dtype=shares.dtype, device=shares.device)
    shares = shares.clamp_min(_LEAST_SHARE) * counted
    for _ in range(_MOST_ITERATIONS):
        shares = shares / use(shares).clamp_min(tiny)
        received = squared_magnitude(channel @ mmse_receivers(channel, shares.sqrt())).mT * shares.unsqueeze(-2)
        signal = torch.where(counted, received.diagonal(dim1=-2, dim2=-1), 1)
        coupling = received * (1 - identity)
        level = torch.log1p(signal / (coupling.sum(-1) + 1)) / weights
        low = torch.where(counted, level, torch.inf).amin(-1, keepdim=True)
        high = torch.where(counted, level, 0).amax(-1, keepdim=True)
        if (high <= low * (1 + _SPREAD)).all():
            break
        best = shares
        for step in range(_BISECTIONS + 1):
            middle = (low * high).sqrt() if step else low
            need = torch.where(counted, torch.expm1(middle * weights) / signal, 0)
            trial = shares * solve(identity - need.unsqueeze(-1) * coupling, need.unsqueeze(-1)).squeeze(-1)
            feasible = ((trial > 0) | ~counted).all(-1, keepdim=True) & (use(trial) <= 1 + _SPREAD)
            best = torch.where(feasible, trial, best)
            low = torch.where(feasible, middle, low)
            high = torch.where(feasible | (step == 0), high, middle)
        shares = best
    return shares / use(shares).clamp_min(tiny)
