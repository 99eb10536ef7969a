"""How far a design is from its constraints."""

import math

import torch
from torch import Tensor

from torchra.model.geometry.angles import off_normal_angle


def rotation_error(pose: Tensor) -> Tensor:
    """The largest error (...) of R^T R = I or of det R = 1, for `pose` (..., 3, 3)."""
    x, y, z = pose.unbind(-1)
    determinant = (torch.linalg.cross(x, y) * z).sum(-1)
    identity = torch.eye(3, dtype=pose.dtype, device=pose.device)
    return torch.maximum((pose.mT @ pose - identity).abs().amax((-2, -1)), (determinant - 1).abs())


def cap_error(boresights: Tensor, max_steer: float) -> Tensor:
    """The largest error (...) in the length of `boresights` (..., M, 3), or radians by which one leaves its cap."""
    angle = off_normal_angle(boresights)
    return torch.maximum((boresights.norm(dim=-1) - 1).abs(), angle - min(max_steer, math.pi / 2)).amax(-1)
