"""The direction of the link. It decides how the streams reach their receivers, and what limits the power.

In both directions, column k of the beamformers W belongs to user k, and its squared length is that stream's power.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds.vectors import sqrt_or_zero
from torchra.model.arguments import as_link
from torchra.model.beamforming.downlink import squared_magnitude, unit_vectors
from torchra.model.beamforming.duality import downlink_from_uplink
from torchra.model.beamforming.limits import PowerLimits


def stream_powers(beamformers: Tensor) -> Tensor:
    """(..., K) in W."""
    return squared_magnitude(beamformers).sum(-2)


def with_powers(beamformers: Tensor, powers: Tensor) -> Tensor:
    """The columns of `beamformers` at the given `powers` (..., K). A column of zeros becomes the first element."""
    first = torch.zeros_like(beamformers[..., :1])
    first[..., 0, :] = 1
    beams = unit_vectors(beamformers, -2)
    return torch.where((beams != 0).any(-2, keepdim=True), beams, first) * sqrt_or_zero(powers).unsqueeze(-2)


@dataclass(frozen=True, kw_only=True)
class Link(ABC):
    """A direction, and its power limits."""

    name: ClassVar[str]
    limits: PowerLimits

    @abstractmethod
    def as_downlink(self, channel: Tensor, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product [k, i] is the amplitude of stream i where stream k is decoded."""

    @abstractmethod
    def from_uplink(self, channel: Tensor, receivers: Tensor, amplitudes: Tensor) -> Tensor:
        """W / sqrt(power) with the SINRs of an uplink, for a `channel` in units of sqrt(noise / power)."""

    def power_use(self, beamformers: Tensor, power: float) -> Tensor:
        """(D,): how much `beamformers` use of the limit that they come nearest to, for a `power` in W."""
        return self.limits.use(beamformers, power).amax((1, 2))

    def limited(self, beamformers: Tensor, power: float, present: Tensor) -> Tensor:
        """`beamformers`, where each part is scaled down to its limit if it is above it."""
        return self.limits.scaled(beamformers, self.limits.use(beamformers, power).clamp_min(1).rsqrt())

    def from_method(self, beamformers: Tensor, powers: Tensor | None) -> Tensor:
        """What a method's "beamformers" and optional "powers" stand for."""
        return beamformers if powers is None else with_powers(beamformers, powers)


@dataclass(frozen=True, kw_only=True)
class Downlink(Link):
    """The array sends, by default within one limit on the sum of the powers."""

    limits: PowerLimits = field(default=PowerLimits())
    name: ClassVar[str] = "downlink"

    def as_downlink(self, channel: Tensor, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        return channel, beamformers

    def from_uplink(self, channel: Tensor, receivers: Tensor, amplitudes: Tensor) -> Tensor:
        return downlink_from_uplink(channel, receivers, amplitudes)


@dataclass(frozen=True, kw_only=True)
class Uplink(Link):
    """The users send, each within its own limit.

    The columns of W are receivers: stream k gets (H @ W)[i, k] / |w_k| of user i's amplitude, and the noise of one
    element. Without `power_control`, each user sends exactly at its limit, spread evenly over the subcarriers.
    """

    power_control: bool = True
    limits: PowerLimits = field(default=PowerLimits(per_stream=True))
    name: ClassVar[str] = "uplink"

    def as_downlink(self, channel: Tensor, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        channel, beamformers = as_link(channel, beamformers)
        require(beamformers.shape[-1] == channel.shape[-2], "the uplink takes one receiver per user")
        return unit_vectors(beamformers, -2).mT, channel.mT * sqrt_or_zero(stream_powers(beamformers)).unsqueeze(-2)

    def from_uplink(self, channel: Tensor, receivers: Tensor, amplitudes: Tensor) -> Tensor:
        return with_powers(receivers, amplitudes.square())

    def limited(self, beamformers: Tensor, power: float, present: Tensor) -> Tensor:
        if self.power_control:
            return super().limited(beamformers, power, present)
        powers = beamformers.real.new_empty(beamformers[..., 0, :].shape)
        by_user = self.limits.budgets(powers)
        by_user.copy_(present.unsqueeze(-1).to(powers) * power / by_user.shape[-1])
        return with_powers(beamformers, powers)

    def from_method(self, beamformers: Tensor, powers: Tensor | None) -> Tensor:
        require(
            powers is not None, 'in the uplink, "beamformers" are receivers; return the users\' "powers" (D, K) too'
        )
        return super().from_method(beamformers, powers)
