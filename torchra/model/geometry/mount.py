"""Real mounts: limits on a panel's bearing, downtilt and roll. All angles are in radians."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchra.manifolds import SO3, Box
from torchra.model.geometry.angles import angles_to_pose, motor_axes, pose_to_angles, wrapped

# The bound of an angle that has no limit. No optimizer turns that far.
_UNLIMITED = 16 * math.pi
# This near to straight up or down, rounding decides how a turn is divided between the bearing and the roll.
_NEARLY_VERTICAL = 1e-4
# An angle this many rounding errors from its limit is on it.
_ON_LIMIT = 64


@dataclass(frozen=True)
class Mount:
    """The limits of every panel; None stands for no limit.

    Attributes:
        max_turn: Of the bearing, either way from the panel's unmoved one.
        downtilt_range: The least and the most downtilt of the normal.
        max_roll: Either way from upright.
    """

    max_turn: float | None = None
    downtilt_range: tuple[float, float] | None = None
    max_roll: float | None = None

    @property
    def has_limits(self) -> bool:
        return self != Mount()

    def poses(self, unmoved: Tensor) -> SO3:
        """The manifold of the poses that panels with the `unmoved` poses (..., 3, 3) can take."""
        if not self.has_limits:
            return SO3()
        turn = _UNLIMITED if self.max_turn in (None, math.pi) else self.max_turn
        roll = _UNLIMITED if self.max_roll in (None, math.pi) else self.max_roll
        least_tilt, most_tilt = self.downtilt_range or (-math.pi / 2, math.pi / 2)
        assert turn is not None and roll is not None
        centre = pose_to_angles(unmoved) * unmoved.new_tensor((1, 0, 0))
        lower = centre + unmoved.new_tensor((-turn, least_tilt, -roll))
        upper = centre + unmoved.new_tensor((turn, most_tilt, roll))
        return MountedPoses(Box(lower, upper))


class MountedPoses(SO3):
    """Rotations whose bearing, downtilt and roll lie in the box `limits`. A step that passes a limit stops at it."""

    name = "SO3 within the mount's limits"

    def __init__(self, limits: Box) -> None:
        super().__init__()
        self.limits = limits

    def free_angles(self, pose: Tensor) -> Tensor:
        """The angles (..., 3) of `pose` (..., 3, 3), in the form that lies nearest to the limits."""
        middle = ((self.limits.lower + self.limits.upper) / 2).to(pose)
        angles = middle + wrapped(pose_to_angles(pose) - middle)
        bearing, downtilt, _ = angles.unbind(-1)
        # A vertical normal fixes only this sum, so what one motor cannot reach is left to the other.
        sign = downtilt.sign()
        total = bearing - sign * angles[..., 2]
        roll = self.limits.projx(angles)[..., 2]
        bearing = middle[..., 0] + wrapped(total + sign * roll - middle[..., 0])
        bearing = self.limits.projx(torch.stack([bearing, downtilt, roll], -1))[..., 0]
        divided = torch.stack([bearing, downtilt, sign * wrapped(bearing - total)], -1)
        return torch.where((downtilt.cos() < _NEARLY_VERTICAL).unsqueeze(-1), divided, angles)

    def angles(self, pose: Tensor) -> Tensor:
        """The angles (..., 3) of `pose` (..., 3, 3), each stopped at its limits."""
        return self.limits.projx(self.free_angles(pose))

    def excess(self, pose: Tensor) -> Tensor:
        """How far (..., 3) each angle of `pose` (..., 3, 3) is beyond its limits."""
        angles = self.free_angles(pose)
        return (angles - self.limits.projx(angles)).abs()

    def uniform_angles(self, uniform: Tensor) -> Tensor:
        """The angles (..., 3) of poses that are uniform among the allowed rotations, from `uniform` (..., 3)."""
        lower, upper = self.limits.lower.to(uniform), self.limits.upper.to(uniform)
        bearing, _, roll = torch.lerp(lower, upper, uniform).unbind(-1)
        downtilt = torch.lerp(lower[..., 1].sin(), upper[..., 1].sin(), uniform[..., 1]).asin()
        return torch.stack([bearing, downtilt, roll], -1)

    def projx(self, x: Tensor) -> Tensor:
        return angles_to_pose(self.angles(super().projx(x)))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return angles_to_pose(self.angles(super().expmap(x, u)))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The turn of the motors that follows the gradient of a loss, without those that press against a limit."""
        angles = self.angles(x)
        axes = motor_axes(angles)
        slopes = angle_gradient(axes, x, u)
        rounding = _ON_LIMIT * torch.finfo(x.dtype).eps
        slopes = self.limits.egrad2rgrad(angles - rounding * slopes.sign(), slopes)
        # A turn of one radian has the squared norm 2.
        turn = (slopes.unsqueeze(-1) * axes).sum(-2) / 2
        return torch.linalg.cross(turn.unsqueeze(-1), x, dim=-2)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        if (self.excess(x) > atol).any():
            return False, "an angle is beyond the mount's limits"
        return super()._check_point_on_manifold(x, atol=atol, rtol=rtol)


def angle_gradient(axes: Tensor, pose: Tensor, gradient: Tensor) -> Tensor:
    """The gradient (..., 3) by the angles about the `motor_axes`, from that (..., 3, 3) by the entries of `pose`."""
    torque = torch.linalg.cross(pose, gradient, dim=-2).sum(-1)
    return (axes * torque.unsqueeze(-2)).sum(-1)
