"""The variable `pose`: the rotation of each panel of the array."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchra.manifolds.vectors import unit
from torchra.model.antennas.aiming import pose_for
from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.angles import angles_to_pose
from torchra.model.geometry.frames import pose_from_normal
from torchra.model.geometry.mount import MountedPoses
from torchra.model.geometry.panels import equal_groups, panel_overlaps, spread_poses
from torchra.model.geometry.projection import FEASIBLE, meet_constraints
from torchra.model.geometry.targets import mean_paths, site_shares, strongest_directions
from torchra.model.geometry.variable import InfeasibleError, OfSites, Starts
from torchra.model.geometry.visibility import front_cosines, most_visible_pose, nearest_visible_pose
from torchra.model.randomness import random_directions

if TYPE_CHECKING:
    from torchra.model.batch import Batch

JITTER = 0.2
"""How far, in radians, a random start strays from its aim."""
# A mean of unit vectors that is shorter than this has no direction worth facing.
_LEAST_MEAN_LENGTH = 1e-6
# A start faces a mix of the users with the weights u^4, u uniform, so that one or two users lead each mix. Panels share
# the users, so for each of them the exponent is twice that.
_MIX_EXPONENT = 4
_UNSERVED_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Pose(OfSites):
    """Rotations `([panels,] 3, 3)` from local to global, within the limits of their mount.

    Any two normals of one site are at least `min_panel_angle` apart. With `visibility`, every user must be in front.
    """

    visibility: bool = True

    @classmethod
    def of(cls, array: PlanarArray, visibility: bool) -> Self:
        # Several panels face different ways, so only a single one must see all users.
        sees_all = visibility and array.panels == 1
        return cls("pose", array.start_pose, array.mount.poses(array.start_pose), visibility=sees_all)

    @property
    def constrained_if_held(self) -> bool:  # type: ignore[override]
        """The unmoved array is the benchmark, even where it hides users."""
        return not self.visibility

    @property
    def can_move(self) -> bool:
        if not isinstance(self.manifold, MountedPoses):
            return True
        limits = self.manifold.limits
        is_within_limits = (self.manifold.excess(self.initial) <= FEASIBLE).all()
        return bool((limits.lower < limits.upper).any() or not is_within_limits)

    def random(self, starts: Starts) -> Tensor:
        """Uniform over all rotations that the mount allows."""
        uniform = starts.uniform("pose", *self.shape[:-1])
        if isinstance(self.manifold, MountedPoses):
            return angles_to_pose(self.manifold.uniform_angles(uniform))
        return random_poses(uniform)

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """Each panel's beam faces the mean of the strongest paths of its part of the users, at the mount's roll."""
        array = batch.array
        poses = array.by_site(design["pose"])
        normals = poses[..., 2].flatten(0, 1)
        counted = (batch.weights > 0).unsqueeze(1) & (site_shares(batch) == 1)
        paths = _by_pose(strongest_directions(batch) * counted.unsqueeze(-1), len(poses))
        if array.mount.max_turn is None:
            member = equal_groups(paths, _by_pose(counted, len(poses)), array.site_panels)
        else:
            # A panel that cannot turn freely takes the users of its own sector.
            cosines = normals[..., :2] @ paths[..., :2].mT
            member = cosines == cosines.amax(1, keepdim=True)
        total = member.to(paths) @ paths
        normals = torch.where(total.norm(dim=-1, keepdim=True) > _LEAST_MEAN_LENGTH, unit(total), normals)
        pose = pose_for(array.pattern, normals, normals.new_tensor(array.roll))
        return self.project(batch, pose.reshape(-1, *self.shape))

    def sample(self, starts: Starts) -> Tensor:
        """Each normal is near a random mix of the served users' directions, at any roll."""
        batch = starts.batch
        sites, panels = batch.array.site_count, batch.array.site_panels
        mix = starts.uniform("mix", sites, panels, batch.weights.shape[1]) ** (_MIX_EXPONENT * min(panels, 2))
        priority = torch.where(starts.served, 1.0, _UNSERVED_WEIGHT) * (batch.weights > 0)
        priority = priority.unsqueeze(2) * site_shares(batch)
        towards = unit((mix * priority.unsqueeze(-2)) @ mean_paths(batch)).flatten(2, 3)
        if "pose" in starts.shared:
            towards = _shared_directions(starts, towards)
        return self._starts_near(starts, towards.reshape(*towards.shape[:2], *self.shape[:-1]))

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor | None:
        if self.visibility:
            return -front_cosines(value, batch.front_directions)
        overlaps = panel_overlaps(batch.array, value)
        return overlaps if overlaps.shape[-1] else None

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        """The nearest pose that meets the constraints. One pose for several drops must see the users of all."""
        value = self._within_limits(value)
        if not self.visibility:
            return super().project(batch, value)
        directions = batch.front_directions.reshape(len(value), -1, 3)
        pose, found = nearest_visible_pose(value, directions)
        _require_visible(batch, found, "no pose", "remove some users, raise the array")
        if isinstance(self.manifold, MountedPoses):
            pose = _visible_within_limits(self.manifold, pose, directions)
            found = (front_cosines(pose, directions) >= -FEASIBLE).all(-1)
            _require_visible(batch, found, "no pose within the mount's limits", "widen them")
        return pose

    def feasible(self, batch: "Batch") -> Tensor:
        """The unmoved panels if they are far enough apart, and else panels that are spread as widely as they can be."""
        pose = self._within_limits(self.unmoved(batch)[0])
        if (panel_overlaps(batch.array, pose) > FEASIBLE).any():
            pose = torch.cat([spread_poses(site).to(pose) for site in batch.array.sites])
        return pose.expand(len(batch), *self.shape)

    def _within_limits(self, pose: Tensor) -> Tensor:
        return angles_to_pose(self.manifold.angles(pose)) if isinstance(self.manifold, MountedPoses) else pose

    def _starts_near(self, starts: Starts, direction: Tensor) -> Tensor:
        """Poses that aim within `JITTER` of `direction` `(S, D or 1, [panels,] 3)`, at any roll."""
        array = starts.batch.array
        drops = direction.shape[1]
        uniform = starts.uniform("pose", *self.shape[:-2], 4)[:, :drops]
        # The offset is never 0, so that a drop with no direction to face still gets a normal.
        normal = direction + JITTER * (uniform[..., 2:3] + 0.01) * random_directions(uniform)
        max_roll = array.mount.max_roll
        roll = 2 * math.pi * uniform[..., 3] if max_roll is None else max_roll * (2 * uniform[..., 3] - 1)
        pose = pose_for(array.pattern, normal, roll)
        if not isinstance(self.manifold, MountedPoses):
            return pose
        # Aims that are out of reach would all begin at the same limit, so half of those angles are drawn anew.
        spare, coin = starts.uniform("mount", *self.shape[:-1], 2)[:, :drops].unbind(-1)
        redrawn = (self.manifold.excess(pose) > 0) & (coin < 0.5)
        return angles_to_pose(torch.where(redrawn, self.manifold.uniform_angles(spare), self.manifold.angles(pose)))


def _by_pose(values: Tensor, rows: int) -> Tensor:
    """(rows S, D K / rows, ...) from `values` (D, S, K, ...): a pose that is shared gets the users of all drops."""
    return values.unflatten(0, (rows, -1)).transpose(1, 2).flatten(2, 3).flatten(0, 1)


def _shared_directions(starts: Starts, towards: Tensor) -> Tensor:
    """(S, 1, panels, 3) from each drop's directions (S, D, panels, 3)."""
    _, drops, panels, _ = towards.shape
    if starts.batch.array.site_panels == 1:
        return unit(towards.sum(1, keepdim=True))
    # The means over many drops would be the same for all panels, so each takes the direction of one drop.
    source_drops = (starts.uniform("panel's drop", panels, 1)[:, :1] * drops).long()
    return towards.take_along_dim(source_drops, 1)


def _visible_within_limits(manifold: MountedPoses, pose: Tensor, directions: Tensor) -> Tensor:
    """Poses (D, 3, 3) near `pose` that the mount allows, and that see `directions` (D, K, 3) if any such pose does."""

    def hidden_depths(point: Tensor) -> Tensor:
        return -front_cosines(point, directions)

    pose = meet_constraints(manifold, hidden_depths, angles_to_pose(manifold.angles(pose)))
    failed = (hidden_depths(pose) > FEASIBLE).any(-1)
    if not failed.any():
        return pose
    pose = pose.index_put((failed,), most_visible_pose(manifold, pose[failed], directions[failed]))
    return meet_constraints(manifold, hidden_depths, pose)


def _require_visible(batch: "Batch", found: Tensor, subject: str, cure: str) -> None:
    for row in (~found).nonzero()[:1, 0].tolist():
        whose = "all drops" if len(found) < len(batch) else f"drop {int(batch.drop_numbers[row])}"
        problem = f"{subject} has the users of {whose} in front of it at once"
        raise InfeasibleError(f"{problem}; {cure}, or set visibility = false under [array]")


def random_poses(uniform: Tensor) -> Tensor:
    """Poses (..., 3, 3) that are uniform over all rotations, from `uniform` (..., 3)."""
    return pose_from_normal(random_directions(uniform), 2 * math.pi * uniform[..., 2])
