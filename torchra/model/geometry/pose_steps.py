"""Rounding poses to the steps of their motors, within all constraints. Angles are in radians."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchra.errors import InputError
from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.angles import angles_to_pose, pose_to_angles
from torchra.model.geometry.mount import MountedPoses
from torchra.model.geometry.projection import FEASIBLE

# How many steps away other settings are tried, if the nearest one breaks a constraint.
_REACHES = (1, 2, 4, 8, 16, 32)
# The search among the panels' settings gives up after this many for each reach.
_MOST_TRIALS = 2000
# In steps: a limit that is this near to a step is on it.
_ROUNDING = 1e-9


def round_poses(array: PlanarArray, pose: Tensor, step: float, visible: Tensor) -> Tensor:
    """The nearest poses whose angles are multiples of `step`, among those that keep the constraints.

    An angle whose limits hold no multiple has no motor to speak of, and stays as it is.

    Args:
        array: Gives the mount's limits, and the least angle between panels.
        pose: `(D, [panels,] 3, 3)`.
        step: The motors' resolution.
        visible: (D, K, 3), the directions that must stay in front; zero pads.
    """
    manifold = array.mount.poses(array.start_pose)
    if isinstance(manifold, MountedPoses):
        angles = manifold.angles(pose)
        lowest = (manifold.limits.lower / step - _ROUNDING).ceil() * step
        highest = (manifold.limits.upper / step + _ROUNDING).floor() * step
        lowest, highest = (torch.where(lowest > highest, angles, bound) for bound in (lowest, highest))
    else:
        angles = pose_to_angles(pose)
        lowest, highest = (torch.full_like(angles, bound) for bound in (-math.inf, math.inf))
    angles, lowest, highest = (values.reshape(-1, array.site_panels, 3) for values in (angles, lowest, highest))
    # Each site of a drop is rounded alone.
    visible = visible.repeat_interleave(array.site_count, 0)
    rounded = ((angles / step).round() * step).clamp(lowest, highest)
    normals = angles_to_pose(rounded)[..., 2]
    most_cosine = math.cos(array.min_panel_angle) + FEASIBLE
    overlaps = (normals @ normals.mT > most_cosine).triu(1).flatten(1).any(-1)
    hides = (visible @ normals.mT < -FEASIBLE).flatten(1).any(-1)
    for drop in (hides | overlaps).nonzero()[:, 0].tolist():
        for reach in _REACHES:
            steps = step * torch.arange(-reach, reach + 1, dtype=pose.dtype, device=pose.device)
            offsets = torch.cartesian_prod(steps, steps, steps.new_zeros(1))
            settings = (rounded[drop] + offsets.unsqueeze(1)).clamp(lowest[drop], highest[drop])
            found = _nearest_feasible(settings.transpose(0, 1), angles[drop], visible[drop], most_cosine)
            if found is not None:
                rounded[drop] = found
                break
        else:
            what = "the panels apart" if array.panels > 1 else "every user in front of the array"
            raise InputError(
                f"in drop {drop // array.site_count}, no setting near the design in steps of {math.degrees(step):g} "
                f"degrees keeps {what}; use a finer step, or solve with a constraint that leaves room for it"
            )
    return angles_to_pose(rounded).view(pose.shape)


def _nearest_feasible(settings: Tensor, angles: Tensor, visible: Tensor, most_cosine: float) -> Tensor | None:
    """One of each panel's `settings` (panels, N, 3), near its `angles` (panels, 3); None if none is found."""
    normals = angles_to_pose(settings)[..., 2].numpy()
    distances = (settings - angles.unsqueeze(1)).norm(dim=-1).numpy()
    sees = (normals @ visible.numpy().T >= -FEASIBLE).all(-1)
    options = []
    for panel, distance in enumerate(distances):
        distinct = np.unique(settings[panel].numpy(), axis=0, return_index=True)[1]
        order = distinct[distance[distinct].argsort(kind="stable")]
        options.append(order[sees[panel, order]])
    for choice in itertools.islice(_backtrack(normals, options, most_cosine), _MOST_TRIALS):
        if choice is not None:
            return settings[range(len(choice)), choice]
    return None


def _backtrack(normals: np.ndarray, options: list[np.ndarray], most_cosine: float) -> Iterator[list[int] | None]:
    """Choices among each panel's `options` whose `normals` (panels, N, 3) are apart, and None for each dead end."""
    if not options:
        yield []
        return
    for option in options[0]:
        cosines = normals[1:] @ normals[0, option]
        rest = [others[cosine[others] <= most_cosine] for others, cosine in zip(options[1:], cosines, strict=True)]
        if not all(map(len, rest)):
            yield None
            continue
        for choice in _backtrack(normals[1:], rest, most_cosine):
            yield None if choice is None else [int(option), *choice]
