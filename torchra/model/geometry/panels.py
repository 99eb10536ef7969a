"""The variable `pose` of an array with several panels."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchra.manifolds.vectors import pair_distances, perpendicular, unit
from torchra.model.geometry.angles import angles_to_pose, pose_to_angles
from torchra.model.geometry.frames import pose_from_normal
from torchra.model.geometry.pose import Rotations, mean_paths
from torchra.model.geometry.projection import FEASIBLE, meet_constraints
from torchra.model.geometry.variable import InfeasibleError, Starts

if TYPE_CHECKING:
    from torchra.model.batch import Batch

# Each panel of a start faces a mix of the served users with the weights u^8, u uniform, which one user leads.
_MIX_EXPONENT = 8
# In radians. Neighbours that look up and down in turn are further apart than those of a level ring.
_ZIGZAG_TILT = 0.5


class PanelPoses(Rotations):
    """Rotations (panels, 3, 3). Any two normals are at least the array's `min_panel_angle` apart."""

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """The users are divided into one group for each panel, which faces their mean path."""
        pose = design["pose"]
        counted = (batch.weights > 0).reshape(len(pose), -1)
        paths = batch.rays.strongest_directions().reshape(len(pose), -1, 3) * counted.unsqueeze(-1)
        if batch.array.mount.max_turn is None:
            member = _equal_groups(paths, counted, self.shape[0])
        else:
            # A panel that cannot turn freely takes the users of its own sector.
            cosines = pose[..., :2, 2] @ paths[..., :2].mT
            member = cosines == cosines.amax(1, keepdim=True)
        normals = member.to(paths) @ paths
        normals = torch.where(normals.any(-1, keepdim=True), normals, pose[..., 2])
        return self._facing(batch, normals)

    def sample(self, starts: Starts) -> Tensor:
        batch, panels = starts.batch, self.shape[0]
        mix = starts.uniform("mix", panels, batch.weights.shape[1]) ** _MIX_EXPONENT
        towards = unit((mix * starts.served.unsqueeze(-2)) @ mean_paths(batch))
        if "pose" in starts.shared:
            source_drops = (starts.uniform("panel's drop", panels, 1)[:, :1] * len(batch)).long()
            towards = towards.take_along_dim(source_drops, 1)
        return self._starts_near(starts, towards)

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor:
        """The chord of the least angle less that between each two normals. A cosine would be flat where they meet."""
        return 2 * math.sin(batch.array.min_panel_angle / 2) - pair_distances(value[..., 2])

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        return super().project(batch, self._within_limits(value))

    def feasible(self, batch: "Batch") -> Tensor:
        """The unmoved panels if they are far enough apart, and else panels that are spread as widely as they can be."""
        unmoved = self._within_limits(self.unmoved(batch)[:1])
        if self.violation(batch, unmoved).max() <= FEASIBLE:
            return unmoved.expand(len(batch), *self.shape)
        normals = unmoved.new_tensor(spread_normals(self.shape[0])[0])
        over_sphere = pose_from_normal(normals, normals.new_tensor(batch.array.roll))
        level = pose_to_angles(unmoved[0]) * unmoved.new_tensor((1, 0, 1))
        zigzag = level.clone()
        zigzag[0::2, 1] = _ZIGZAG_TILT
        zigzag[1::2, 1] = -_ZIGZAG_TILT
        trials = self._within_limits(torch.stack([over_sphere, angles_to_pose(level), angles_to_pose(zigzag)]))
        trials = meet_constraints(self.manifold, functools.partial(self.constraints, batch), trials)
        for trial in trials[self.constraints(batch, trials).amax(-1) <= FEASIBLE][:1]:
            return trial.expand(len(batch), *self.shape)
        raise InfeasibleError(
            f"no poses within the mount's limits were found that keep the panels "
            f"{math.degrees(batch.array.min_panel_angle):.4g} degrees apart; widen the limits, or lower "
            "min_panel_angle_deg"
        )


def _equal_groups(paths: Tensor, counted: Tensor, panels: int) -> Tensor:
    """A mask (D, panels, K) of the `counted` users (D, K) that each panel gets, by the bearings of their `paths`."""
    ahead = paths.sum(1, keepdim=True)
    along = (paths[..., :2] * ahead[..., :2]).sum(-1)
    across = torch.linalg.cross(ahead, paths)[..., 2]
    bearings = torch.where(counted, torch.atan2(across, along), torch.inf)
    rank = bearings.argsort(dim=-1, stable=True).argsort(-1).unsqueeze(1)
    # Panel b gets the users whose ranks overlap its stretch, so that no panel is left without one.
    users = counted.sum(-1)[:, None, None]
    panel = torch.arange(panels, device=paths.device).unsqueeze(-1)
    return (rank * panels < (panel + 1) * users) & ((rank + 1) * panels > panel * users)


def clear_of_others(normal: Tensor, others: Tensor, angle: float) -> Tensor:
    """Directions v (D, N, 3) with normal . v >= 0, whose half-spaces touch the cones of `angle` about `others`.

    Up to 90 degrees, a `normal` (D, 3) that stays in these half-spaces keeps its angle to the `others` (D, N, 3).
    """
    away = normal.unsqueeze(1) - others * (others * normal.unsqueeze(1)).sum(-1, keepdim=True)
    away = torch.where(away.norm(dim=-1, keepdim=True) > FEASIBLE, unit(away), perpendicular(others))
    return math.cos(angle) * away - math.sin(angle) * others


@functools.cache
def spread_normals(count: int) -> tuple[np.ndarray, float]:
    """Unit vectors (count, 3) that are far apart, and their least angle: a local optimum of Tammes's problem."""
    from scipy.optimize import minimize

    first, second = np.triu_indices(count, 1)

    def on_sphere(coordinates: np.ndarray) -> np.ndarray:
        points = coordinates.reshape(count, 3)
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def soft_largest_cosine(coordinates: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        points = on_sphere(coordinates)
        weights = np.zeros((count, count))
        cosines = (points[first] * points[second]).sum(1)
        terms = np.exp(sharpness * (cosines - cosines.max()))
        weights[first, second] = terms / terms.sum()
        gradient = (weights + weights.T) @ points
        gradient -= points * (gradient * points).sum(1, keepdims=True)
        gradient /= np.linalg.norm(coordinates.reshape(count, 3), axis=1, keepdims=True)
        return cosines.max() + np.log(terms.sum()) / sharpness, gradient.ravel()

    # A Fibonacci lattice is already nearly even.
    height = 1 - (2 * np.arange(count) + 1) / count
    turn = np.arange(count) * math.pi * (3 - math.sqrt(5))
    across = np.sqrt(1 - height**2)
    coordinates = np.stack([across * np.cos(turn), across * np.sin(turn), height], 1).ravel()
    for sharpness in (1e1, 1e2, 1e3, 1e4):
        coordinates = minimize(soft_largest_cosine, coordinates, (sharpness,), "L-BFGS-B", jac=True, tol=1e-15).x
    points = on_sphere(coordinates)
    return points, math.acos(max(-1.0, (points[first] * points[second]).sum(1).max()))
