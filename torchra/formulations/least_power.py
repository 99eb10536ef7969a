"""The least total power that meets the scenario's requirements."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.formulations.beam_variables import beam_variables
from torchra.formulations.dual import obstacle_to_duality
from torchra.formulations.following_beams import in_noise_units
from torchra.formulations.formulation import Formulation
from torchra.formulations.general import BuiltInGeneral
from torchra.model.batch import Batch
from torchra.model.beamforming.duality import mmse_receivers
from torchra.model.beamforming.links import Uplink
from torchra.model.beamforming.power_control import least_powers
from torchra.model.geometry.variable import Variable
from torchra.model.roles import has_role
from torchra.model.scenario import Scenario
from torchra.model.signals import Signals

# The most steps of Newton's method and the step at which it stops: for a value, and for beamformers.
_QUICK, _EXACT = (5, 0.0), (200, 1e-7)
# Keeps rounding from leaving a rate just below its floor.
_RATE_MARGIN = 1e-9
# What a user with no channel is taken to need, as a share of the limit.
_UNHEARD_SHARE = 1e9
# In W: what is reported where nothing is sent.
_LEAST_POWER = 1e-30


def least_power(scenario: Scenario) -> Formulation:
    needs, link = scenario.requirements, scenario.link
    require(
        bool(needs.rate or needs.target_power),
        "the objective least-power needs something to spend power on; set require.rate or require.target_dbm",
    )
    if not needs.rate:
        _require_targets(scenario)
    require(
        not isinstance(link, Uplink) or link.power_control,
        "the objective least-power chooses the users' powers; remove power_control = false",
    )
    is_exact = not (needs.target_power or needs.protected_power or scenario.band.axis or obstacle_to_duality(scenario))
    return ExactLeastPower() if is_exact else LeastPower()


def _require_targets(scenario: Scenario) -> None:
    idle = (~has_role(scenario.drops.roles, "target").any(-1)).nonzero()
    if len(idle):
        raise InputError(
            f"{scenario.origin}: drop {scenario.first_drop + int(idle[0])} (counted from 0) has no target, so its "
            "least power is 0, which has no value in dBm; give it a target, remove it, or set require.rate"
        )


class LeastPower(BuiltInGeneral):
    label = "Transmit power (dBm)"
    less_is_better = True
    needs_every_user = True

    def variables(self, batch: Batch) -> Sequence[Variable]:
        return beam_variables(batch, mixes=bool(batch.requirements.target_power))

    def utility(self, batch: Batch, signals: Signals) -> Tensor:
        return 10 * (signals.powers.sum(-1) + _LEAST_POWER).log10() + 30

    def surrogate(self, batch: Batch, signals: Signals) -> Tensor:
        return _saved_db(signals.powers / batch.power)

    def start_weights(self, batch: Batch) -> Tensor:
        weights = super().start_weights(batch)
        return weights if batch.requirements.rate else weights * batch.has_role("target")

    def scale(self, batch: Batch) -> Tensor:
        # Twice the power gives each of K receivers about 1 bit/s/Hz more.
        return 3 / (self.start_weights(batch) > 0).sum(-1).clamp_min(1).to(batch.weights)


class ExactLeastPower(LeastPower):
    """For rates alone, on one subcarrier, the beamformers of least power are known. Only the geometry is sought."""

    passes = 1.5

    def variables(self, batch: Batch) -> Sequence[Variable]:
        return ()

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        scaled = in_noise_units(batch, channel)
        shares = _shares(batch, scaled, *_EXACT)
        amplitudes = (shares / batch.link.limits.largest_share(shares).clamp_min(1)).sqrt()
        beams = batch.link.from_uplink(scaled, mmse_receivers(scaled, amplitudes), amplitudes)
        return (beams * math.sqrt(batch.power)).to(channel.dtype)

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.value_and_constraints(batch, channel, design)[0]

    def value_and_constraints(
        self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The rates are always met here, so what can fail are the power limits."""
        shares = _shares(batch, in_noise_units(batch, channel), *_QUICK)
        is_unheard = batch.has_role("user") & (shares == 0)
        shares = torch.where(is_unheard, _UNHEARD_SHARE, shares)
        return _saved_db(shares), (batch.link.limits.budgets(shares).sum(-1) + _LEAST_POWER).log2()


def _shares(batch: Batch, scaled: Tensor, steps: int, tolerance: float) -> Tensor:
    assert batch.requirements.rate is not None
    return least_powers(scaled, batch.has_role("user"), batch.requirements.rate + _RATE_MARGIN, steps, tolerance)


def _saved_db(shares: Tensor) -> Tensor:
    return -10 * (shares.sum(-1) + _LEAST_POWER).log10()
