"""Rotations between the global, array and element frames."""

import torch
from torch import Tensor

from torchra.manifolds.so3 import skew
from torchra.manifolds.vectors import perpendicular, unit


def pose_from_normal(normal: Tensor, roll: Tensor) -> Tensor:
    """The pose (..., 3, 3) that faces `normal` (..., 3), turned right-handedly about it by `roll` (...) radians.

    At roll 0, local x lies along normal x z (global x if the normal is vertical), so local -y points up.
    """
    normal = unit(normal)
    return pose_from_axes(perpendicular(normal), normal, roll)


def pose_from_axes(reference: Tensor, normal: Tensor, roll: Tensor) -> Tensor:
    """The pose whose local x is the unit vector `reference`, turned about the unit `normal` by `roll` radians."""
    angle = roll.unsqueeze(-1)
    x_axis = angle.cos() * reference + angle.sin() * torch.linalg.cross(normal, reference)
    normal = normal.expand_as(x_axis)
    return torch.stack([x_axis, torch.linalg.cross(normal, x_axis), normal], -1)


def element_frames(boresights: Tensor) -> Tensor:
    """Each element's frame (..., 3, 3) in the array's: the shortest rotation from +z to its boresight (..., 3)."""
    x, y, z = boresights.unbind(-1)
    generator = skew(torch.stack([-y, x, torch.zeros_like(z)], -1))
    identity = torch.eye(3, dtype=z.dtype, device=z.device)
    return identity + generator + generator @ generator / (1 + z)[..., None, None]


def turn_to_normal(pose: Tensor, normal: Tensor) -> Tensor:
    """`pose` (..., 3, 3) after the shortest turn that brings its normal onto the unit vector `normal` (..., 3)."""
    local = (normal.unsqueeze(-2) @ pose).squeeze(-2)
    across = local[..., :2].norm(dim=-1)
    in_plane = unit(torch.stack([-local[..., 1], local[..., 0], torch.zeros_like(across)], -1))
    axis = torch.where((across > 0).unsqueeze(-1), in_plane, perpendicular(local))
    generator = skew(axis)
    angle = torch.atan2(across, local[..., 2])[..., None, None]
    return pose + pose @ (angle.sin() * generator + (1 - angle.cos()) * (generator @ generator))
