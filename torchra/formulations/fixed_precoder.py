"""The geometry for a closed-form precoder with equal powers. In the uplink, it is the receiver.

In the downlink, a user that no element reaches gets no stream, like one with no path or no weight. With more
users than elements, zf uses the pseudo-inverse of the normalized rows of H.
"""

import copy
import math
from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from torchra.formulations.dual import Dual
from torchra.formulations.formulation import Formulation
from torchra.formulations.powers import CountedFullPowers, FullPowers, Powers
from torchra.linear_algebra import inverse
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import normalize, squared_magnitude
from torchra.model.beamforming.links import Link, Uplink, with_powers
from torchra.model.beamforming.precoding import mrt, rzf, zf
from torchra.user_code import IfBuiltIn

# Zero forcing is the limit of this loading of the users' correlations, in units of the rounding error.
ZF_LOADING = 1e3


def equal_powers(link: Link) -> Powers:
    """Who sends with a fixed precoder: the users that count, or all if there is no power control."""
    return FullPowers() if isinstance(link, Uplink) and not link.power_control else CountedFullPowers()


class FixedPrecoder(Formulation):
    """Maximizes the objective of `goal` over the geometry alone. `precoder` is "zf", "rzf" or "mrt"."""

    allows_float32 = True
    _trace_is_tested = IfBuiltIn("goal")

    def __init__(self, precoder: str, goal: Dual) -> None:
        self.precoder, self.goal = precoder, goal
        self.extra_rounds = goal.extra_rounds
        if self.label == Formulation.label:
            self.label = goal.label
        self.passes = max(goal.passes, 1.5)

    def _with_goal(self, goal: Dual) -> Self:
        if goal is self.goal:
            return self
        changed = copy.copy(self)
        changed.goal = goal
        return changed

    def for_batch(self, batch: Batch) -> Self:
        goal = self.goal.for_batch(batch)
        # In float32 the loading would hide nearly parallel users, and starts that make use of that would win.
        goal.in_float64 |= self.precoder == "zf"
        return self._with_goal(goal)

    def smoothed(self, rounds_left: int) -> Self:
        return self._with_goal(self.goal.smoothed(rounds_left))

    def _streams(self, batch: Batch, channel: Tensor) -> tuple[Tensor, Tensor]:
        """The channel of the users that have a stream, and each stream's power (D, [N,] K) in W."""
        full = self.goal.powers.amplitudes(batch, {}).square()
        active = (full > 0) & (channel != 0).any(-1)
        shares = full if isinstance(batch.link, Uplink) else full * active / active.sum(-1, keepdim=True).clamp_min(1)
        return channel * active.unsqueeze(-1), shares * batch.power

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        channel, powers = self._streams(batch, channel)
        total = (powers * (channel != 0).any(-1)).sum(-1).clamp_min(batch.power / batch.band.subcarriers)
        if self.precoder == "rzf":
            return with_powers(rzf(channel, total, batch.noise), powers)
        return with_powers({"zf": zf, "mrt": mrt}[self.precoder](channel, total), powers)

    def measure(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        if type(self) is not FixedPrecoder:
            return super().measure(batch, channel, design)
        user_rates = self._quick_rates(batch, channel)
        return user_rates, self.objective(batch, user_rates, design)

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.goal.function(self._quick_rates(batch, channel), batch.weights)

    def _quick_rates(self, batch: Batch, channel: Tensor) -> Tensor:
        """The rates of `beamformers`, from W = H^H inverse(H H^H + loading), which needs no singular values."""
        users, elements = channel.shape[-2:]
        channel, powers = self._streams(batch, channel.to(torch.complex128) if self.goal.in_float64 else channel)
        channel = channel / math.sqrt(batch.noise)
        powers = powers.to(channel.real.dtype)
        rows = normalize(channel, -1) if self.precoder == "zf" else channel * powers.sqrt().unsqueeze(-1)
        beams = rows.mH
        if self.precoder != "mrt":
            gram = rows @ rows.mH if users <= elements else rows.mH @ rows
            loading = ZF_LOADING * torch.finfo(powers.dtype).eps if self.precoder == "zf" else 1
            inverted = inverse(gram + loading * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))
            beams = beams @ inverted if users <= elements else inverted @ beams
        lengths = squared_magnitude(beams).sum(-2, keepdim=True)
        receivers = beams * (lengths + (lengths == 0)).rsqrt()
        amplitudes = powers.sqrt().unsqueeze(-2)
        uplink = isinstance(batch.link, Uplink)
        left, right = (receivers.mT, channel.mT * amplitudes) if uplink else (channel, receivers * amplitudes)
        return batch.band.mean(batch.operations.rates(left, right, 1.0))

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.goal.objective(batch, rates, design)

    def scale(self, batch: Batch) -> Tensor:
        return self.goal.scale(batch)
