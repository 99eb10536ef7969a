"""Any increasing function of the rates, through an uplink with MMSE receivers. It needs no beamformers until the end.

For a downlink this is the dual uplink, and for an uplink it is the link itself.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.formulations.powers import Powers, SumPower, switched_users
from torchra.formulations.primal import Primal
from torchra.model.batch import Batch
from torchra.model.beamforming.duality import mmse_receivers
from torchra.model.beamforming.objectives import Objective, mean_slope
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.scenario import Scenario
from torchra.user_code import IfBuiltIn, has_built_in_type

# Outside these SNRs, float32 rounds away one of the terms of I + B B^H.
_FLOAT32_SNR = (0.1, 1e5)
_LEAST_SNR = 1e-12


class Dual(Formulation):
    """Maximizes f(r, weights) with r_k = -log2 E_kk, E = inverse(I + B B^H) and B = diag(a) H sqrt(P / noise).

    By uplink-downlink duality (Schubert and Boche), these are also the best rates of a downlink of that power.

    Attributes:
        weighs_tiny_rates: Whether `function` depends on rates that float32 cannot tell from 0.
        cancels: Whether `uplink_rates` are those of successive cancellation, and not of MMSE receivers.
    """

    allows_float32 = True
    _trace_is_tested = IfBuiltIn("powers")
    saves_variables = False
    weighs_tiny_rates = True
    cancels = False

    def __init__(self, function: Objective, label: str, powers: Powers) -> None:
        self.function = function
        self.powers = powers
        # A subclass's own label comes first.
        if self.label == Formulation.label:
            self.label = label
        self.in_float64 = True

    @property
    def is_built_in(self) -> bool:
        """Whether no part is a user's subclass, so that a shortcut gives what its own code would."""
        return has_built_in_type(self) and has_built_in_type(self.powers)

    def variables(self, batch: Batch) -> Sequence[Variable]:
        return self.powers.variables(batch)

    def for_batch(self, batch: Batch) -> Self:
        adapted = copy.copy(self)
        adapted.in_float64 = self.weighs_tiny_rates or needs_float64(batch.best_snr())
        return adapted

    def inner_rates(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        """(D, K): the rates that the inner variables stand for."""
        amplitudes = self.powers.amplitudes(batch, design) * math.sqrt(batch.power / batch.noise)
        if self.in_float64:
            channel = channel.to(torch.complex128)
            amplitudes = amplitudes.double()
        return batch.band.mean(self.uplink_rates(batch, channel, amplitudes))

    def uplink_rates(self, batch: Batch, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """(D, [N,] K), for `amplitudes` in units of the noise's."""
        return batch.operations.mmse_rates(channel, amplitudes)

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.function(self.inner_rates(batch, channel, design), batch.weights)

    def final_amplitudes(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        """(D, [N,] K), for a `channel` in units of sqrt(noise / power). A user that cannot gain gets no power."""
        if not self.powers.adjustable:
            return self.powers.amplitudes(batch, design)
        useful = (channel != 0).any(-1).reshape(len(batch), -1, channel.shape[-2]).any(1) & (batch.weights > 0)
        amplitudes = design["amplitudes"] * useful.view(len(batch), *[1] * (design["amplitudes"].ndim - 2), -1)
        return self.powers.amplitudes(batch, {**design, "amplitudes": amplitudes}).abs()

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        channel = channel * math.sqrt(batch.power / batch.noise)
        amplitudes = self.final_amplitudes(batch, channel, design)
        return batch.link.from_uplink(channel, mmse_receivers(channel, amplitudes), amplitudes) * math.sqrt(batch.power)

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.function(rates, batch.weights)

    def measure(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        if not self.is_built_in:
            return super().measure(batch, channel, design)
        rates = self.inner_rates(batch, channel, design)
        return rates, self.objective(batch, rates, design)

    def scale(self, batch: Batch) -> Tensor:
        return mean_slope(self.function, batch.weights.double())

    def neighbours(self, design: Mapping[str, Tensor]) -> DesignValues | None:
        return switched_users(design)

    def primal(self) -> Formulation:
        return Primal(self) if self.is_built_in and isinstance(self.powers, SumPower) else self


def needs_float64(snr: Tensor, depth: float = 1.0) -> bool:
    """Whether any `snr` is too low for float32, or too high for nulls that are `depth` times below the noise."""
    return bool(((snr < _FLOAT32_SNR[0]) | (snr * depth > _FLOAT32_SNR[1])).any())


def rate_scale(batch: Batch) -> Tensor:
    """(D,): below 0 dB the rates shrink with the SNR, and would sink under a fixed tolerance."""
    return batch.best_snr().clamp(_LEAST_SNR, 1)


def obstacle_to_duality(scenario: Scenario) -> str | None:
    """What closed forms and the dual cannot take of a scenario, in words for a message; None if they take all."""
    if scenario.terminal.antennas > 1:
        return "terminal.antennas above 1"
    if scenario.link.limits.is_per_element:
        return 'power_limit = "element"'
    if scenario.link.limits.groups > 1 or scenario.has_cells:
        return 'cooperation = "cells"' if scenario.link.name == "uplink" else "downlink from several sites"
    return None
