"""What the starts of a search aim at: the paths from each of S sites to each of K receivers."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchra.model.batch import Batch


def _first_antennas(batch: "Batch", values: Tensor) -> Tensor:
    """(D, S, K, ...) from `values` (D S, K antennas, ...)."""
    return values[:, :: batch.terminal.antennas].unflatten(0, (len(batch), -1))


def strongest_directions(batch: "Batch") -> Tensor:
    """The global direction (D, S, K, 3) of the strongest path."""
    strongest = _first_antennas(batch, batch.rays.powers).argmax(-1)
    return _first_antennas(batch, batch.rays.directions).take_along_dim(strongest[..., None, None], -2).squeeze(-2)


def aiming_paths(batch: "Batch") -> tuple[Tensor, Tensor]:
    """The directions (D, S, K, L, 3) that are worth aiming at, and their shares (D, S, K, L) of the power.

    Of point sources, only the lines of sight are.
    """
    directions = _first_antennas(batch, batch.rays.directions)
    if batch.rays.curvature is not None:
        in_sight = directions[..., :1, :] * batch.present[:, None, :, None, None]
        return in_sight, torch.ones_like(in_sight[..., 0])
    power = _first_antennas(batch, batch.rays.powers)
    return directions, (power / power.sum(-1, keepdim=True)).nan_to_num(0.0)


def mean_paths(batch: "Batch") -> Tensor:
    """The mean (D, S, K, 3) of the `aiming_paths`, weighted by their power."""
    directions, shares = aiming_paths(batch)
    return (directions * shares.unsqueeze(-1)).sum(-2)


def site_shares(batch: "Batch") -> Tensor:
    """(D, S, K): how much a receiver matters to a site. It is 1 for the best site that may serve it."""
    if batch.array.site_count == 1:
        return batch.serves.to(batch.weights)
    power = _first_antennas(batch, batch.rays.powers).sum(-1) * batch.serves
    return (power / power.amax(1, keepdim=True)).nan_to_num(1.0) * batch.serves


def home_sites(batch: "Batch") -> Tensor:
    """(D, K): the site to which each receiver matters most."""
    return site_shares(batch).argmax(1)
