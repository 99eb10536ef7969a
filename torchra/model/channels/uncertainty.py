"""Imperfect knowledge: users that are not where they were thought to be, and channels that are only estimated."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.channel import Channel
from torchra.model.geometry.variable import Variable
from torchra.model.randomness import numbered_uniforms, to_gaussian
from torchra.model.scenario import Scenario

_ERROR = "estimation error"


def with_moved_users(scenario: Scenario, rms: float, seed: int) -> Scenario:
    """Each user is moved by a horizontal Gaussian vector of RMS length `rms` in metres, and keeps its site."""
    drops = scenario.drops
    numbers = range(scenario.first_drop, scenario.first_drop + len(scenario))
    gaussian = to_gaussian(numbered_uniforms(seed, "user error", list(numbers), (scenario.users, 2)))
    shifts = torch.nn.functional.pad(gaussian * (rms / math.sqrt(2)), (0, 1)) * drops.is_user.unsqueeze(-1)
    if scenario.array.site_count > 1:
        drops = drops.with_serving(drops.serving(scenario.array))
    return replace(scenario, drops=replace(drops, users=drops.users + shifts, recipe=None))


@dataclass(frozen=True)
class EstimatedChannel(Channel):
    """The `true` channel plus circular Gaussian errors, whose power is `relative_power` times that of their row.

    Each site estimates its own part of a row, and each subcarrier has errors of its own.
    """

    true: Channel
    relative_power: float
    seed: int

    def variables(self, batch: Batch) -> Sequence[Variable]:
        return self.true.variables(batch)

    def prepare(self, batch: Batch) -> Mapping[str, Tensor]:
        errors = batch.complex_gaussian(*batch.channel_shape[1:], seed=self.seed, name=_ERROR)
        return {**self.true.prepare(batch), _ERROR: errors}

    def __call__(self, batch: Batch, geometry: Mapping[str, Tensor]) -> Tensor:
        by_site = self.true(batch, geometry).unflatten(-1, (batch.array.site_count, -1))
        power = self.relative_power * squared_magnitude(by_site).mean(-1, keepdim=True)
        return (by_site + power.sqrt() * batch.data[_ERROR].view(by_site.shape)).flatten(-2)

    def path_power(self, batch: Batch) -> Tensor:
        return self.true.path_power(batch)

    def is_line_of_sight(self, batch: Batch) -> bool:
        return self.true.is_line_of_sight(batch)
