"""Max-min fairness: the least rate / weight. Methods ascend a soft minimum, and the result is balanced exactly."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchra.formulations.dual import Dual, rate_scale
from torchra.formulations.formulation import Formulation
from torchra.formulations.powers import Powers
from torchra.model.batch import Batch
from torchra.model.beamforming.balancing import balanced_shares
from torchra.model.beamforming.objectives import relative_weights

# The exponent of the soft minimum, from the last round back to the first. Balancing removes the soft minimum's error
# to first order, so only powers that cannot be balanced need the sharpest ones.
_SHARPNESS = (30.0, 12.0, 5.0, 2.0)
_SHARPNESS_IF_UNBALANCED = (1000.0, 300.0, 100.0, *_SHARPNESS)


def least_rate(rates: Tensor, weights: Tensor) -> Tensor:
    """(...): the least rate / weight among users with a weight above 0; 0 if there is none."""
    counted = weights > 0
    return torch.where(counted, rates / torch.where(counted, weights, 1), torch.inf).amin(-1).nan_to_num(torch.nan, 0.0)


def soft_least_rate(rates: Tensor, weights: Tensor, sharpness: float) -> Tensor:
    """The power mean (mean of (rate / weight)^-b)^(-1 / b), which tends to `least_rate` as b = `sharpness` grows."""
    counted = weights > 0
    ratio = (rates.clamp_min(0) + torch.finfo(rates.dtype).eps) / torch.where(counted, weights, 1)
    terms = torch.where(counted, ratio.log() * -sharpness, torch.finfo(rates.dtype).min)
    users = counted.sum(-1)
    return torch.where(users > 0, (terms.logsumexp(-1) - users.to(terms).log()) / -sharpness, -torch.inf).exp()


class MaxMin(Dual):
    weighs_tiny_rates = False
    passes = 1.5

    def __init__(self, powers: Powers, can_balance: bool) -> None:
        # No exact method is known for a band or for requirements, so there the powers stay as the ascent left them.
        self._balances = powers.adjustable and can_balance
        self._sharpness = _SHARPNESS if self._balances else _SHARPNESS_IF_UNBALANCED
        self.extra_rounds = len(self._sharpness) - len(_SHARPNESS)
        super().__init__(
            partial(soft_least_rate, sharpness=self._sharpness[0]), "Least rate / weight (bit/s/Hz)", powers
        )

    def smoothed(self, rounds_left: int) -> Self:
        softer = copy.copy(self)
        softer.function = partial(
            soft_least_rate, sharpness=self._sharpness[min(rounds_left, len(self._sharpness) - 1)]
        )
        return softer

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return least_rate(rates, batch.weights)

    def final_amplitudes(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        amplitudes = super().final_amplitudes(batch, channel, design)
        if not self._balances:
            return amplitudes
        weights = relative_weights(batch.weights)
        return balanced_shares(channel, weights, amplitudes.square(), batch.link.limits.largest_share).sqrt()

    def scale(self, batch: Batch) -> Tensor:
        # The least rate / weight times the sum of the weights is a sum rate.
        return rate_scale(batch) / (batch.weights.sum(-1) + (batch.weights == 0).all(-1))

    def neighbours(self, design: Mapping[str, Tensor]) -> None:
        return None

    def primal(self) -> Formulation:
        return self
