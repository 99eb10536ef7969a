"""A design in the angles of engineers and ray tracers.

3GPP TR 38.901 and Sionna put an antenna's boresight on local +x and its up on +z, and turn it by
Rz(bearing) Ry(downtilt) Rx(roll). All angles here are in radians.
"""

import math

import torch
from torch import Tensor

# Columns: their x, y and z axes in our local frame.
_THEIR_AXES = ((0.0, -1.0, 0.0), (0.0, 0.0, -1.0), (1.0, 0.0, 0.0))
_VERTICAL = 1e-9


def pose_to_angles(pose: Tensor) -> Tensor:
    """Bearing (from +x towards +y), downtilt and roll (..., 3) of `pose` (..., 3, 3)."""
    forward, left, up = (pose @ pose.new_tensor(_THEIR_AXES)).unbind(-1)
    level = torch.hypot(forward[..., 0], forward[..., 1])
    # Straight up or down, the bearing and the roll are one turn, and the bearing takes all of it.
    vertical_bearing = torch.atan2(-left[..., 0], left[..., 1])
    bearing = torch.where(level > _VERTICAL, torch.atan2(forward[..., 1], forward[..., 0]), vertical_bearing)
    unrolled = torch.stack([-bearing.sin(), bearing.cos(), torch.zeros_like(level)], -1)
    roll = torch.atan2(-(up * unrolled).sum(-1), (left * unrolled).sum(-1))
    return torch.stack([bearing, torch.atan2(-forward[..., 2], level), roll], -1)


def angles_to_pose(angles: Tensor) -> Tensor:
    """The pose (..., 3, 3) with the bearing, downtilt and roll `angles` (..., 3)."""
    cos_bearing, cos_tilt, cos_roll = angles.cos().unsqueeze(-2).unbind(-1)
    sin_bearing, sin_tilt, sin_roll = angles.sin().unsqueeze(-2).unbind(-1)
    normal = torch.cat([cos_tilt * cos_bearing, cos_tilt * sin_bearing, -sin_tilt], -1)
    right = torch.cat([sin_bearing, -cos_bearing, torch.zeros_like(sin_tilt)], -1)
    down = torch.linalg.cross(normal, right)
    return torch.stack([cos_roll * right + sin_roll * down, cos_roll * down - sin_roll * right, normal], -1)


def motor_axes(angles: Tensor) -> Tensor:
    """Rows (..., 3, 3): the global axes about which the bearing, the downtilt and the roll turn at `angles`."""
    bearing = angles[..., 0]
    zero = torch.zeros_like(bearing)
    vertical = torch.stack([zero, zero, zero + 1], -1)
    left = torch.stack([-bearing.sin(), bearing.cos(), zero], -1)
    return torch.stack([vertical, left, angles_to_pose(angles)[..., 2]], -2)


def wrapped(angle: Tensor) -> Tensor:
    """The same angle from -pi to pi."""
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def boresights_to_pan_tilt(boresights: Tensor) -> Tensor:
    """Pan (to the array's left) and tilt (to its down) (..., 2) of local `boresights` (..., 3)."""
    x, y, z = boresights.unbind(-1)
    return torch.stack([torch.atan2(-x, z), torch.atan2(y, torch.hypot(x, z))], -1)


def off_normal_angle(boresights: Tensor) -> Tensor:
    """The angle (...) of local `boresights` (..., 3) from the array's normal."""
    return torch.atan2(boresights[..., :2].norm(dim=-1), boresights[..., 2])


def pan_tilt_to_boresights(angles: Tensor) -> Tensor:
    pan, tilt = angles.unbind(-1)
    return torch.stack([-pan.sin() * tilt.cos(), tilt.sin(), pan.cos() * tilt.cos()], -1)


def sionna_order(shape: tuple[int, int]) -> Tensor:
    """Our element number (M,) at each place of Sionna's `PlanarArray(num_rows=My, num_cols=Mx)`."""
    columns, rows = shape
    return torch.arange(columns * rows, device="cpu").view(rows, columns).flip(1).T.flatten()
