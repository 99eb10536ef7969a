"""WMMSE from several starts, which gives the best beamformers that we know for a weighted sum rate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchra.model.beamforming.downlink import rates, squared_magnitude
from torchra.model.beamforming.objectives import relative_weights
from torchra.model.beamforming.precoding import mrt, rzf
from torchra.model.beamforming.user_selection import beam_width, best_zf_subsets, subset_zf
from torchra.model.chunks import chunk_terms
from torchra.optim import WMMSE

# At a moderate SNR the best subset for zero forcing need not lead to the best optimum.
_SUBSET_STARTS = 4
# Every start gets this many steps, and only each drop's best gets the rest.
_SCREENING_STEPS = 40


def best_beamformers(channel: Tensor, weights: Tensor, starts: Sequence[Tensor] = (), **settings: Any) -> Tensor:
    """Beamformers (D, M, K) of total power 1 for `channel` (D, K, M) in units of sqrt(noise / power).

    The `starts` are beamformers of power 1 that compete with the usual ones. The `settings` are those of `WMMSE`.
    """
    _, users, elements = channel.shape
    terms = users * max(beam_width(users, elements) * min(users, elements), _SUBSET_STARTS * max(users, elements))
    pieces = []
    for rows in torch.arange(len(channel), device=channel.device).split(max(1, chunk_terms(channel.device) // terms)):
        own_weights = weights[rows]
        part = channel[rows] * (own_weights > 0).unsqueeze(-1)
        subsets = subset_zf(part, own_weights, best_zf_subsets(part, own_weights, min(_SUBSET_STARTS, 2**users - 1)))
        trials = [*(start[rows] for start in starts), *subsets, rzf(part, 1.0, 1.0), mrt(part, 1.0)]
        pieces.append(best_wmmse(part, trials, 1.0, 1.0, own_weights, **{**settings, "max_iter": _SCREENING_STEPS}))
    return best_wmmse(channel, [torch.cat(pieces)], 1.0, 1.0, weights, **settings)


def best_wmmse(
    channel: Tensor, starts: Sequence[Tensor], power: float, noise: float, weights: Tensor, **settings: Any
) -> Tensor:
    """Runs WMMSE from each of `starts` (D, M, K) and keeps each drop's best; the first wins a tie."""
    beams = torch.stack(list(starts)).detach()
    weights = relative_weights(weights)
    # Below 0 dB the rates shrink with the SNR, and would sink under the tolerance.
    weights = weights / (squared_magnitude(channel).sum(-1).amax(-1, keepdim=True) * power / noise).clamp(1e-30, 1)
    WMMSE([beams], channel, power=power, noise=noise, weights=weights, **{"multiplier": "rescale", **settings}).step()
    best = (rates(channel, beams, noise) * weights).sum(-1).nan_to_num(-1.0).argmax(0)
    return beams[best, torch.arange(len(best), device=best.device)]
