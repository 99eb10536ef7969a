"""Beamformers for given channels, by WMMSE."""

from typing import Any

import torch
from torch import Tensor

from torchra.errors import require
from torchra.formulations.wmmse_starts import best_beamformers
from torchra.model.arguments import as_channel, as_noise, as_power, as_weights, require_positive


@torch.no_grad()
def beamform(channel: Any, power: Any = 10.0, noise: Any = 1.0, weights: Any = None) -> Any:
    """Beamformers W (..., M, K) that maximize the weighted sum rate of y = channel @ W, under a sum-power limit.

    The result is a local optimum: the best of WMMSE (Shi et al., 2011) from several starts. One of them is zero forcing
    with water-filling on the best subset of users; the search for that subset is exhaustive up to 8 users, and a
    beam search beyond that. The other starts are regularized ZF and MRT. With fewer users than antennas, WMMSE works in
    the span of the users' channels, and never forms an M x M matrix.

    Args:
        channel: (..., K, M), a NumPy array or a tensor. The result is of the same kind, precision and device.
        power: One number, or one per drop (...), in a linear unit.
        noise: One number, or one per user (..., K), in the same unit.
        weights: (..., K), not negative; ones by default.

    Examples:
        >>> beams = torchra.beamform(torch.eye(2, dtype=torch.complex128), power=2.0)
        >>> beams.abs().round(decimals=3).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    given = as_channel(channel)
    require(given.numel() > 0, f"channel has no drops; got shape {tuple(given.shape)}")
    require(bool(given.isfinite().all()), "channel holds NaN or infinity; use zeros for a user with no channel")
    exact = given.to(torch.complex128)
    limit = as_power(require_positive(power, "power"), exact)
    scaled = exact * (limit / as_noise(require_positive(noise, "noise"), exact)).sqrt()
    priorities = as_weights(weights, scaled)
    require(bool((priorities.isfinite() & (priorities >= 0)).all()), "weights must be finite and not negative")
    *batch, users = priorities.shape
    scaled = scaled.expand(*batch, users, -1).reshape(-1, *given.shape[-2:])
    beams = best_beamformers(scaled, priorities.reshape(-1, users), max_iter=1000, tolerance=1e-8)
    result = (beams.reshape(*batch, -1, users) * limit.sqrt()).to(given.dtype)
    return result if isinstance(channel, Tensor) else result.numpy()
