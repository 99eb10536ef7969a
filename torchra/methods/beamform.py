"""Beamformers for given channels, by WMMSE."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.methods.task import chunk_terms
from torchra.model.downlink import rates
from torchra.model.objectives import relative_weights
from torchra.model.precoding import mrt, rzf
from torchra.optim import WMMSE


def beamform(channel: Any, power: float = 10.0, noise: float = 1.0, weights: Any = None) -> Any:
    """Beamformers W (..., M, K) that maximize the weighted sum rate of y = channel @ W, under a sum-power limit.

    channel: (..., K, M), a NumPy array or a tensor. The result is of the same kind, precision and device.
    power, noise: in one linear unit.
    weights: (..., K), not negative; ones by default.

    WMMSE runs from regularized ZF and from maximum-ratio beams, and the better is kept: a local optimum.
    """
    given = _as_tensor(channel, "channel")
    require(
        given.ndim >= 2 and given.numel() > 0,
        f"channel must have shape (..., users, antennas); got {tuple(given.shape)}",
    )
    require(bool(given.isfinite().all()), "channel holds NaN or infinity; use zeros for a user with no channel")
    require(0 < power < math.inf and 0 < noise < math.inf, "power and noise must be above 0, in a linear unit, not dB")
    *batch, users, elements = given.shape
    priorities = _as_tensor(1.0 if weights is None else weights, "weights")
    require(
        not priorities.is_complex() and bool((priorities.isfinite() & (priorities >= 0)).all()),
        "weights must be real, finite and not negative",
    )
    try:
        priorities = priorities.to(given.device, torch.float64).expand(*batch, users).reshape(-1, users)
    except RuntimeError:
        raise InputError(
            f"weights of shape {tuple(priorities.shape)} do not fit {users} users; give one each"
        ) from None
    size = max(1, chunk_terms(given.device) // (users * max(users, elements)))
    pieces = []
    for rows, row_weights in zip(given.reshape(-1, users, elements).split(size), priorities.split(size), strict=True):
        rows = rows.to(torch.complex128)
        starts = [rzf(rows, power, noise), mrt(rows, power)]
        pieces.append(best_wmmse(rows, starts, power, noise, row_weights, max_iter=1000, tolerance=1e-8))
    single = given.dtype in (torch.float32, torch.complex64)
    result = torch.cat(pieces).reshape(*batch, elements, users).to(torch.complex64 if single else torch.complex128)
    return result if isinstance(channel, Tensor) else result.numpy()


def best_wmmse(
    channel: Tensor, starts: Sequence[Tensor], power: float, noise: float, weights: Tensor, **settings: Any
) -> Tensor:
    """Runs WMMSE from each of `starts` (D, M, K) and keeps each drop's best; the first wins a tie."""
    beams, weights = torch.stack(list(starts)).detach(), relative_weights(weights)
    WMMSE([beams], channel, power=power, noise=noise, weights=weights, **{"multiplier": "rescale", **settings}).step()
    best = (rates(channel, beams, noise) * weights).sum(-1).nan_to_num(-1.0).argmax(0)
    return beams[best, torch.arange(len(best), device=best.device)]


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    try:
        array = np.array(values)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
