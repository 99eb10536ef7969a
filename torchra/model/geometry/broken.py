"""Which constraints a geometry breaks, as one with motor errors may."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchra.manifolds.vectors import pair_distances
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.terminal import TERMINAL_POSITIONS, Terminal
from torchra.model.geometry.feasibility import cap_error
from torchra.model.geometry.mount import MountedPoses
from torchra.model.geometry.panels import panel_overlaps
from torchra.model.geometry.positions import movable_regions

# In radians, or in wavelengths.
_ROUNDING = 1e-8
COLLISIONS = ("min_panel_angle_deg", "min_spacing_wavelengths")
"""The keys whose constraints keep parts from touching."""


def broken_constraints(
    array: PlanarArray, geometry: Mapping[str, Tensor], terminal: Terminal | None = None
) -> dict[str, Tensor]:
    """For each key that limits a variable in `geometry` (D, ...), the drops (D,) that break it.

    The keys of `[array]` have no prefix.
    """
    excess = {}
    if "boresights" in geometry:
        excess["max_steer_deg"] = cap_error(geometry["boresights"], array.max_steer)
    if "pose" in geometry:
        pose = geometry["pose"]
        manifold = array.mount.poses(array.start_pose)
        if isinstance(manifold, MountedPoses):
            keys = ("max_turn_deg", "downtilt_range_deg", "max_roll_deg")
            excess |= zip(keys, manifold.excess(pose).unbind(-1), strict=True)
        excess["min_panel_angle_deg"] = panel_overlaps(array, pose)
    for name, region in movable_regions(array, terminal or Terminal()).items():
        if name in geometry:
            section = "terminal." if name == TERMINAL_POSITIONS else ""
            points = region.points(geometry[name], array.wavelength)
            excess[f"{section}movable_wavelengths"] = points.abs() - points.new_tensor(region.sides) / 2
            excess[f"{section}min_spacing_wavelengths"] = region.min_spacing - pair_distances(points)
    return _by_drop(excess)


def missed_choices(array: PlanarArray, geometry: Mapping[str, Tensor], terminal: Terminal) -> dict[str, Tensor]:
    """The same for the keys that list a variable's choices."""
    distances = {}
    if "boresights" in geometry and (codebook := array.codebook_directions) is not None:
        distances["codebook_deg"] = _least_distance(geometry["boresights"], codebook)
    for name, region in movable_regions(array, terminal).items():
        if name in geometry and region.ports:
            points = region.points(geometry[name], array.wavelength)
            distance = _least_distance(points, region.port_points())
            if name == TERMINAL_POSITIONS:
                # The antennas of receivers that are not users stay in their line.
                has_moved = (points - terminal.layout[:, :2]).abs().amax((-2, -1)) > _ROUNDING
                distances["terminal.ports"] = distance * has_moved.unsqueeze(-1)
            else:
                distances["ports"] = distance
    return _by_drop(distances)


def _least_distance(points: Tensor, choices: Tensor) -> Tensor:
    return torch.cdist(points, choices, compute_mode="donot_use_mm_for_euclid_dist").amin(-1)


def _by_drop(excess: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: (values > _ROUNDING).unsqueeze(-1).flatten(1).any(-1) for key, values in excess.items()}
