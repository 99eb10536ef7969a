"""The variable `boresights`: where each element points, in the array's frame."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchra.manifolds import SphericalCap
from torchra.manifolds.vectors import unit
from torchra.model.antennas.aiming import boresights_for
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.patterns import CosinePattern, isotropic
from torchra.model.geometry.pose import JITTER
from torchra.model.geometry.targets import aiming_paths, mean_paths, site_shares, strongest_directions
from torchra.model.geometry.variable import OfSites, Starts
from torchra.model.randomness import random_directions

if TYPE_CHECKING:
    from torchra.model.batch import Batch

# One boresight changes the rates less than the pose does, so it takes longer steps.
_STEP_SCALE = 1.1
# A user 45 degrees off a panel's normal counts about half, and one in its plane 6%.
_FACING_EXPONENT = 4


@dataclass(frozen=True, eq=False)
class Boresights(OfSites):
    """Unit vectors (M, 3) on a spherical cap about the normal. `matters` is False if they do not change the channel."""

    matters: bool = True

    @classmethod
    def of(cls, array: PlanarArray) -> "Boresights":
        normal = torch.tensor([0, 0, 1], dtype=torch.float64, device="cpu")
        matters = array.pattern is not isotropic or array.polarization != "matched"
        return cls("boresights", normal.repeat(array.elements, 1), SphericalCap(array.max_steer), _STEP_SCALE, matters)

    @property
    def can_move(self) -> bool:
        return self.matters and self.manifold.max_angle > 0

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """The elements point at the strongest users, one after the other, as far as their cap allows."""
        # With p = 0 an element has the same gain wherever it points, and turning it could only hide users.
        if batch.array.pattern == CosinePattern(0):
            return design["boresights"]
        array = batch.array
        pose = design["pose"]
        shares = site_shares(batch) * (batch.weights > 0).unsqueeze(1)
        elements = torch.arange(array.elements, device=pose.device)
        paths = strongest_directions(batch) * (shares > 0).unsqueeze(-1)
        strength = (batch.path_power().unsqueeze(1) * shares).unsqueeze(2)
        users = (shares > 0).sum(-1)[..., None, None]
        if array.site_panels > 1:
            # Each panel takes its part of the users: those that it faces best.
            strength = strength * _facing_weights(array.by_site(pose), paths)
            users = (users + array.site_panels - 1) // array.site_panels
        order = strength.argsort(dim=-1, descending=True, stable=True)
        turns = (elements[: array.panel_elements] % users.clamp_min(1)).expand(-1, -1, array.site_panels, -1)
        chosen = order.gather(-1, turns).flatten(2)
        aims = array.to_local(pose, paths.take_along_dim(chosen.unsqueeze(-1), 2).flatten(1, 2))
        if len(design["boresights"]) < len(batch):
            # Shared elements take their users from drops that are spread over the scenario.
            aims = aims[elements * len(batch) // len(elements), elements].unsqueeze(0)
        return self.manifold.projx(boresights_for(batch.array.pattern, aims))

    def random(self, starts: Starts) -> Tensor:
        """Uniform by area on the cap."""
        height, turn = starts.uniform("boresights", *self.shape[:-1], 2).unbind(-1)
        cap_share = math.sin(self.manifold.max_angle / 2) ** 2
        return random_directions(torch.stack([1 - cap_share * height, turn], -1))

    def sample(self, starts: Starts) -> Tensor:
        """Each element is aimed at one of the served users, along a path that is drawn by its power."""
        uniform = starts.uniform("aim", self.shape[0], 4)
        count = starts.served.sum(-1, keepdim=True).clamp_min(1)
        users = starts.order.gather(-1, uniform[..., 2].argsort(-1) % count)
        batch, pose = starts.batch, starts.design["pose"]
        if batch.array.panels > 1:
            # A panel aims at users that it faces, so each element draws its user with a weight.
            weights = _facing_weights(batch.array.by_site(pose), unit(mean_paths(batch)))
            weights = weights * (starts.served.unsqueeze(2) * site_shares(batch)).unsqueeze(-2)
            weights = weights.flatten(2, 3).cumsum(-1)
            points = uniform[..., 2].unflatten(-1, (batch.array.panels, -1)) * weights[..., -1:]
            drawn = torch.searchsorted(weights.contiguous(), points.contiguous())
            users = drawn.flatten(-2).clamp_max(weights.shape[-1] - 1)
        aims = batch.array.to_local(pose, _draw_paths(batch, users, uniform[..., 3]))
        aims = aims + JITTER * random_directions(uniform)
        if "boresights" in starts.shared:
            source_drops = (starts.uniform("source drop", self.shape[0], 1)[:, :1] * len(starts.batch)).long()
            aims = aims.take_along_dim(source_drops, 1)
        return self.manifold.projx(boresights_for(batch.array.pattern, aims))


class HalfUnsteered(Boresights):
    """For starts that differ enough by their poses: every second one is unsteered, and the others are uniform."""

    def sample(self, starts: Starts) -> Tensor:
        values = self.unmoved(starts.batch).repeat(starts.count, 1, 1, 1)
        values[1::2] = self.random(replace(starts, served=starts.served[1::2]))
        return values


def _facing_weights(poses: Tensor, directions: Tensor) -> Tensor:
    """How well each panel (..., panels, 3, 3) faces `directions` (..., K, 3): (..., panels, K), from 0 to 1."""
    return ((1 + poses[..., 2] @ directions.mT) / 2) ** _FACING_EXPONENT


def _draw_paths(batch: "Batch", users: Tensor, uniform: Tensor) -> Tensor:
    """The global direction (S, D, M, 3) of one path to each element's user (S, D, M), drawn by power."""
    directions, shares = (values.flatten(1, 2) for values in aiming_paths(batch))
    drops, count, paths = shares.shape
    # From here on, each user counts once for each site.
    sites = torch.arange(users.shape[-1], device=users.device) * batch.array.site_count // users.shape[-1]
    users = users + sites * batch.weights.shape[1]
    rows = torch.arange(drops, device=users.device).unsqueeze(-1)
    if paths == 1:
        return directions.reshape(-1, 3).index_select(0, (rows * count + users).flatten()).view(*users.shape, 3)
    # One sorted list per drop, in which the paths of user k fill the stretch from k to k + 1.
    stretches = shares.cumsum(-1).clamp_max(1) + torch.arange(count, device=users.device).unsqueeze(-1)
    chosen = torch.searchsorted(stretches.flatten(1), (users + uniform).transpose(0, 1).flatten(1).contiguous())
    path = (chosen.unflatten(1, (len(users), -1)).transpose(0, 1) - users * paths).clamp(0, paths - 1)
    return directions[rows, users, path]
