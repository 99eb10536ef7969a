"""The powers of an uplink, real or dual, as inner variables. Amplitudes a (D, [N,] K) are sqrt(p / P)."""

import math
from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from torchra.manifolds import Box
from torchra.manifolds.vectors import unit
from torchra.model.batch import Batch
from torchra.model.beamforming.links import Link, Uplink
from torchra.model.geometry.targets import home_sites
from torchra.model.geometry.variable import DesignValues, Starts, Variable

# The amplitude of a user that a start leaves out. At 0 it would have no gradient, and could never return.
_UNSERVED_IF_MOVING = 0.02
# The same where the geometry stays, and nothing but this choice sets one start apart from another.
_UNSERVED_IF_FIXED = 1e-3
# Keeps the vector from being 0 in a drop in which no user has a path.
_FLOOR = 1e-6
_MOST_SWITCHES = 32


class Powers(Protocol):
    """Inner variables whose every value keeps the power limits of a link."""

    adjustable: bool

    def variables(self, batch: Batch) -> list[Variable]: ...

    def amplitudes(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        """Within the limit, from the inner variables. Their signs do not matter."""
        ...


def powers_of(link: Link) -> Powers:
    if isinstance(link, Uplink):
        return UserPowers() if link.power_control else FullPowers()
    return SumPower()


def stream_sites(batch: Batch, variable: Variable) -> Tensor:
    """The `site_numbers` of a variable whose last axis is that of the streams."""
    return batch.terminal.per_stream(home_sites(batch)).view(len(batch), *[1] * (len(variable.shape) - 1), -1)


class Amplitudes(Variable):
    def unmoved(self, batch: Batch) -> Tensor:
        return self._scaled((batch.weights > 0).to(batch.weights))

    def sample(self, starts: Starts) -> Tensor:
        return self._scaled(self._by_user(starts))

    def site_numbers(self, batch: Batch) -> Tensor:
        return stream_sites(batch, self)

    def _by_user(self, starts: Starts) -> Tensor:
        """(S, D, K): 1 for the users that a start serves, and little for the others."""
        weights = starts.batch.weights
        unserved = _UNSERVED_IF_MOVING if starts.moves else _UNSERVED_IF_FIXED
        return torch.where(starts.served, 1.0, unserved).to(weights) * (weights > 0)

    def _scaled(self, by_user: Tensor) -> Tensor:
        """Values (..., *shape) in the proportions `by_user` (..., K), the same on all subcarriers."""
        if isinstance(self.manifold, Box):
            return self.manifold.projx(by_user + _FLOOR)
        amplitudes = unit(by_user + _FLOOR)
        if len(self.shape) == 1:
            return amplitudes
        return amplitudes.unsqueeze(-2).expand(*by_user.shape[:-1], *self.shape) / math.sqrt(self.shape[0])


class Spectra(Variable):
    def sample(self, starts: Starts) -> Tensor:
        return self.unmoved(starts.batch).expand(starts.count, -1, -1, -1)


class SumPower:
    """The dual uplink of a downlink. Its variable s has any length, and a stream gets the share s^2 / |s|^2."""

    adjustable = True

    def variables(self, batch: Batch) -> list[Variable]:
        return [Amplitudes("amplitudes", torch.ones(batch.channel_shape[1:-1], device="cpu"))]

    def amplitudes(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        return unit(design["amplitudes"].flatten(1)).view_as(design["amplitudes"])


class UserPowers:
    """An uplink with power control. A user's amplitude may pass through 0, where a bound would trap it.

    On a band, the variable `spectra` (N, K), of any length, spreads each user's power over the subcarriers.
    """

    adjustable = True

    def variables(self, batch: Batch) -> list[Variable]:
        found: list[Variable] = [Amplitudes("amplitudes", torch.ones(batch.weights.shape[1], device="cpu"), Box(-1, 1))]
        even = torch.full(batch.channel_shape[1:-1], batch.band.subcarriers**-0.5, device="cpu")
        return [*found, Spectra("spectra", even)] if batch.band.axis else found

    def amplitudes(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        amplitudes = design["amplitudes"] * (batch.weights > 0)
        return amplitudes.unsqueeze(1) * unit(design["spectra"], 1) if batch.band.axis else amplitudes


class FullPowers(UserPowers):
    """An uplink in which every user sends at its limit, evenly over the band, even one whose rate does not count."""

    adjustable = False

    def variables(self, batch: Batch) -> list[Variable]:
        return []

    def senders(self, batch: Batch) -> Tensor:
        return batch.present

    def amplitudes(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        each = batch.band.spread(self.senders(batch)).to(batch.weights) / math.sqrt(batch.band.subcarriers)
        return each.expand(batch.channel_shape[:-1])


class CountedFullPowers(FullPowers):
    """The same where only the users whose rates count should send."""

    def senders(self, batch: Batch) -> Tensor:
        return batch.weights > 0


def switched_users(design: Mapping[str, Tensor]) -> DesignValues | None:
    """Copies (S, D, ...) of the inner variables with one user switched on or off; the weakest go first."""
    if "amplitudes" not in design:
        return None
    amplitudes = design["amplitudes"].abs()
    streams = amplitudes.reshape(len(amplitudes), -1, amplitudes.shape[-1])
    level = streams.amax(1, keepdim=True)
    peak = level.amax(-1, keepdim=True)
    users = torch.arange(level.shape[-1], device=level.device)
    chosen = level.argsort(-1)[..., :_MOST_SWITCHES].permute(2, 0, 1).unsqueeze(-1) == users
    off = _UNSERVED_IF_FIXED * peak
    flipped = torch.where(level > _UNSERVED_IF_MOVING * peak, off, peak)
    switched = torch.where(chosen, flipped, streams.maximum(off)).view(-1, *amplitudes.shape)
    return {name: x.expand(len(switched), *x.shape) for name, x in design.items()} | {"amplitudes": switched}
