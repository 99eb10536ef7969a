"""The weighted sum rate. In the downlink it is the paper's objective, for which WMMSE can refine beamformers."""

import math

import torch
from torch import Tensor

from torchra.formulations.dual import Dual, rate_scale
from torchra.formulations.powers import Powers, SumPower
from torchra.formulations.wmmse_starts import best_beamformers
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import normalize, squared_magnitude
from torchra.model.beamforming.objectives import weighted_sum_rate
from torchra.model.solution import WSR_LABEL

_REFINING_STEPS = 100


class SumRate(Dual):
    needs_every_user = False
    weighs_tiny_rates = False
    passes = 1.0

    def __init__(self, powers: Powers) -> None:
        super().__init__(weighted_sum_rate, WSR_LABEL, powers)

    def scale(self, batch: Batch) -> Tensor:
        return super().scale(batch) * rate_scale(batch)


class DownlinkSumRate(SumRate):
    def __init__(self) -> None:
        super().__init__(SumPower())

    def refine(self, batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
        """A fixed array is the benchmark, so it also tries the starts of `beamform`. Subcarriers keep their powers."""
        if not self.is_built_in:
            return beamformers
        amplitude = squared_magnitude(beamformers).sum((-2, -1), keepdim=True).sqrt()
        if not batch.band.axis:
            amplitude = torch.full_like(amplitude, math.sqrt(batch.power))
        weights = batch.band.spread(batch.weights).expand(channel.shape[:-1]).flatten(0, -2)
        scaled = (channel * (amplitude / math.sqrt(batch.noise))).flatten(0, -3)
        start = normalize(beamformers, (-2, -1)).flatten(0, -3)
        return best_beamformers(scaled, weights, [start], max_iter=_REFINING_STEPS).view_as(beamformers) * amplitude
