"""The weighted sum of secrecy rates (Wyner, 1975), with artificial noise (Goel and Negi, 2008)."""

import copy
import warnings
from typing import Self

import torch
from torch import Tensor

from torchra.errors import InputWarning, require
from torchra.formulations.dual import rate_scale
from torchra.formulations.general import BuiltInGeneral
from torchra.model.batch import Batch
from torchra.model.beamforming.objectives import mean_slope, weighted_sum_rate
from torchra.model.roles import has_role
from torchra.model.scenario import Scenario
from torchra.model.signals import Signals

# The exponent of the norm that stands for the best eavesdropper, from the last round back to the first.
_SHARPNESS = (30.0, 12.0, 5.0, 2.0)
_JAMMING_WEIGHT = 0.05
# Keeps the logarithm of a rate finite.
_LEAST_RATE = 1e-30


def secrecy(scenario: Scenario) -> "Secrecy":
    require(
        scenario.link.name == "downlink",
        "the objective secrecy needs the downlink, in which the array can steer away from eavesdroppers; use link = "
        '"downlink"',
    )
    if not has_role(scenario.drops.roles, "eavesdropper").any():
        message = f"{scenario.origin}: no receiver is an eavesdropper, so the secrecy rate is the weighted sum rate"
        warnings.warn(f"{message}; add some with random.eavesdroppers, or with roles", InputWarning, stacklevel=2)
    return Secrecy()


class Secrecy(BuiltInGeneral):
    """The sum of w_k max(0, r_k - the best eavesdropper's rate on stream k). Eavesdroppers do not cooperate."""

    sharpness = _SHARPNESS[0]
    label = "Weighted secrecy rate (bit/s/Hz)"

    def utility(self, batch: Batch, signals: Signals) -> Tensor:
        return batch.wsr((signals.rates - _leaked_rates(batch, signals).amax(1)).clamp_min(0))

    def surrogate(self, batch: Batch, signals: Signals) -> Tensor:
        logarithms = _leaked_rates(batch, signals).clamp_min(_LEAST_RATE).log()
        leaked = ((logarithms * self.sharpness).logsumexp(1) / self.sharpness).exp()
        return batch.wsr((signals.rates - leaked).clamp_min(0))

    def start_weights(self, batch: Batch) -> Tensor:
        """Eavesdroppers come last, so that some starts jam them."""
        weights = super().start_weights(batch)
        return weights + _JAMMING_WEIGHT * weights.amax(-1, keepdim=True) * batch.has_role("eavesdropper")

    def smoothed(self, rounds_left: int) -> Self:
        softer = copy.copy(self)
        softer.sharpness = _SHARPNESS[min(rounds_left, len(_SHARPNESS) - 1)]
        return softer

    def scale(self, batch: Batch) -> Tensor:
        return mean_slope(weighted_sum_rate, batch.weights.double()) * rate_scale(batch)


def _leaked_rates(batch: Batch, signals: Signals) -> Tensor:
    """(D, K, K): [e, k] is the rate of eavesdropper e on stream k; 0 in the rows of other receivers."""
    return torch.where(batch.has_role("eavesdropper").unsqueeze(-1), signals.overheard_rates, 0)
