"""The sum capacity: dirty-paper coding in the downlink, and successive cancellation in the uplink.

In both, only the users after k interfere with user k. The dual uplink of that downlink has the opposite order.
"""

import math
from collections.abc import Mapping
from typing import Self

from torch import Tensor

from torchra.errors import InputError, require
from torchra.formulations.dual import obstacle_to_duality
from torchra.formulations.formulation import Formulation
from torchra.formulations.powers import CountedFullPowers, SumPower, powers_of
from torchra.formulations.sum_rate import SumRate
from torchra.formulations.water_filling import WaterFilling, has_one_receiver
from torchra.model.batch import Batch
from torchra.model.beamforming.cancellation import (
    cancelled_rates,
    capacity_shares,
    successive_rates,
    successive_receivers,
)
from torchra.model.beamforming.duality import downlink_from_uplink
from torchra.model.beamforming.links import Uplink
from torchra.model.scenario import Scenario


def capacity(scenario: Scenario) -> Formulation:
    if has_one_receiver(scenario) and scenario.terminal.antennas > 1:
        return WaterFilling(SumRate(SumPower()), _Capacity.label)
    obstacle = "[require]" if scenario.requirements else obstacle_to_duality(scenario)
    require(
        obstacle is None,
        f"the objective capacity takes no {obstacle}, since no best order of the users is known there; use wsr",
    )
    if not isinstance(link := scenario.link, Uplink):
        return DirtyPaper(SumPower())
    # More power never lowers the sum of the rates, so only its spread over a band is left to choose.
    known = link.power_control and not scenario.band.axis
    return SuccessiveCancellation(CountedFullPowers() if known else powers_of(link))


class _Capacity(SumRate):
    # The best powers are unique, so no start needs to guess who is served.
    needs_every_user = True
    cancels = True
    label = "Sum capacity (bit/s/Hz)"

    def for_batch(self, batch: Batch) -> Self:
        heaviest = batch.weights.amax(-1, keepdim=True)
        for row in ((batch.weights > 0) & (batch.weights != heaviest)).any(-1).nonzero()[:1, 0].tolist():
            raise InputError(
                f"the objective capacity cancels the users in their own order, which is the best order only for equal "
                f"weights, but those of drop {int(batch.drop_numbers[row])} differ; remove the weights, or use wsr"
            )
        return super().for_batch(batch)

    def rates(self, batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
        left, right = batch.link.as_downlink(channel, beamformers)
        return batch.band.mean(cancelled_rates(left @ right / math.sqrt(batch.noise)))

    def final_amplitudes(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        amplitudes = super().final_amplitudes(batch, channel, design)
        if not self.powers.adjustable:
            return amplitudes
        counted = channel * batch.band.spread(batch.weights > 0).unsqueeze(-1)
        return capacity_shares(counted, amplitudes.square(), batch.link.limits.budgets).sqrt()

    def neighbours(self, design: Mapping[str, Tensor]) -> None:
        return None

    def primal(self) -> Formulation:
        return self


class DirtyPaper(_Capacity):
    def uplink_rates(self, batch: Batch, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return successive_rates(channel, amplitudes * batch.band.spread(batch.weights > 0))

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        channel = channel * math.sqrt(batch.power / batch.noise)
        amplitudes = self.final_amplitudes(batch, channel, design)
        beams = downlink_from_uplink(channel, successive_receivers(channel, amplitudes), amplitudes, cancels=True)
        return beams * math.sqrt(batch.power)


class SuccessiveCancellation(_Capacity):
    def uplink_rates(self, batch: Batch, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return successive_rates(channel.flip(-2), amplitudes.flip(-1)).flip(-1)

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        channel = channel * math.sqrt(batch.power / batch.noise)
        amplitudes = self.final_amplitudes(batch, channel, design)
        receivers = successive_receivers(channel.flip(-2), amplitudes.flip(-1)).flip(-1)
        return batch.link.from_uplink(channel, receivers, amplitudes) * math.sqrt(batch.power)
