"""What real motors make of a design: finite steps and pointing errors. Angles are in radians."""

import math

import torch
from torch import Tensor

from torchra.model.geometry.angles import boresights_to_pan_tilt, off_normal_angle, pan_tilt_to_boresights
from torchra.model.randomness import drop_uniforms, to_gaussian


def round_boresights(boresights: Tensor, step: float, max_steer: float) -> Tensor:
    """The nearest `boresights` (D, M, 3) whose pan and tilt are multiples of `step`, within the cap."""
    below = (boresights_to_pan_tilt(boresights) / step).floor().unsqueeze(-2)
    # Of the four settings around a boresight, the one nearest the normal is always inside the cap.
    corners = pan_tilt_to_boresights((below + below.new_tensor([[0, 0], [0, 1], [1, 0], [1, 1]])) * step)
    miss = (corners - boresights.unsqueeze(-2)).norm(dim=-1)
    inside = off_normal_angle(corners) <= max_steer + 1e-12
    nearest = torch.where(inside, miss, torch.inf).argmin(-1)[..., None, None]
    return corners.take_along_dim(nearest, -2).squeeze(-2)


def add_pointing_error(
    pose: Tensor, boresights: Tensor, rms: float, seed: int, first_drop: int = 0
) -> tuple[Tensor, Tensor]:
    """Turns each panel, and each element within it, by its own Gaussian rotation vector of RMS length `rms`."""
    import roma

    panels = pose.reshape(len(pose), -1, 3, 3)
    uniforms = drop_uniforms(seed, "pointing error", first_drop, (len(pose), panels.shape[1] + boresights.shape[1], 3))
    turns = roma.rotvec_to_rotmat(to_gaussian(uniforms) * (rms / math.sqrt(3)))
    of_panels, of_elements = turns.split([panels.shape[1], boresights.shape[1]], 1)
    return (panels @ of_panels).view(pose.shape), (of_elements @ boresights.unsqueeze(-1)).squeeze(-1)


def add_position_error(positions: Tensor, rms: float, seed: int, first_drop: int = 0) -> Tensor:
    """Shifts each of the local `positions` (D, M, 3) in its panel's plane, by a Gaussian vector of RMS length `rms`."""
    uniforms = drop_uniforms(seed, "position error", first_drop, (*positions.shape[:2], 2))
    shifts = to_gaussian(uniforms) * (rms / math.sqrt(2))
    return positions + torch.nn.functional.pad(shifts, (0, 1))
