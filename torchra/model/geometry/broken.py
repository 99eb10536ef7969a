"""Which constraints a geometry breaks, as one with motor errors may."""

from collections.abc import Mapping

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
    return {key: (values > _ROUNDING).unsqueeze(-1).flatten(1).any(-1) for key, values in excess.items()}
