"""Which constraints a geometry breaks, as one with motor errors may."""

from collections.abc import Mapping

from torch import Tensor

from torchra.manifolds.vectors import pair_distances
from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.feasibility import cap_error
from torchra.model.geometry.mount import MountedPoses
from torchra.model.geometry.panels import panel_overlaps

# In radians, or in wavelengths.
_ROUNDING = 1e-8
COLLISIONS = ("min_panel_angle_deg", "min_spacing_wavelengths")
"""The keys whose constraints keep parts from touching."""


def broken_constraints(array: PlanarArray, geometry: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """For each key of `[array]` that limits a variable in `geometry` (D, ...), the drops (D,) that break it."""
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
    if "positions" in geometry and array.movable_wavelengths is not None:
        points = geometry["positions"][..., :2].unflatten(1, (array.panels, -1)) / array.wavelength
        excess["movable_wavelengths"] = points.abs() - points.new_tensor(array.movable_wavelengths) / 2
        excess["min_spacing_wavelengths"] = array.min_spacing_wavelengths - pair_distances(points)
    return {key: (values > _ROUNDING).unsqueeze(-1).flatten(1).any(-1) for key, values in excess.items()}
