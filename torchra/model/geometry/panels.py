"""Keeping the panels of an array apart, and dividing the users among them."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchra.manifolds.vectors import pair_distances, perpendicular, unit
from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.angles import angles_to_pose, pose_to_angles
from torchra.model.geometry.frames import pose_from_normal
from torchra.model.geometry.projection import FEASIBLE, meet_constraints
from torchra.model.geometry.variable import InfeasibleError

# In radians. Neighbours that look up and down in turn are further apart than those of a level ring.
_ZIGZAG_TILT = 0.5


def panel_overlaps(array: PlanarArray, pose: Tensor) -> Tensor:
    """(..., pairs): the chord of the least angle less that between two normals. A cosine is flat where they meet."""
    return 2 * math.sin(array.min_panel_angle / 2) - pair_distances(array.by_site(pose)[..., 2]).flatten(-2)


def spread_poses(array: PlanarArray) -> Tensor:
    """Poses (panels, 3, 3) of one site that its mount allows, and that keep the least angle."""
    manifold = array.mount.poses(array.start_pose)
    unmoved = manifold.projx(array.start_pose)
    normals = unmoved.new_tensor(spread_normals(array.panels)[0])
    over_sphere = pose_from_normal(normals, normals.new_tensor(array.roll))
    level = pose_to_angles(unmoved) * unmoved.new_tensor((1, 0, 1))
    zigzag = level.clone()
    zigzag[0::2, 1] = _ZIGZAG_TILT
    zigzag[1::2, 1] = -_ZIGZAG_TILT
    trials = manifold.projx(torch.stack([over_sphere, angles_to_pose(level), angles_to_pose(zigzag)]))
    trials = meet_constraints(manifold, functools.partial(panel_overlaps, array), trials)
    for trial in trials[panel_overlaps(array, trials).amax(-1) <= FEASIBLE]:
        return trial
    raise InfeasibleError(
        f"no poses within the mount's limits were found that keep the panels "
        f"{math.degrees(array.min_panel_angle):.4g} degrees apart; widen the limits, or lower min_panel_angle_deg"
    )


def equal_groups(paths: Tensor, counted: Tensor, panels: int) -> Tensor:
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
