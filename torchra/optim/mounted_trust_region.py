"""Algorithm 1 of the paper, for a pose on a mount with limits."""

import torch
from torch import Tensor

from torchra.model.geometry.angles import angles_to_pose, motor_axes
from torchra.model.geometry.mount import angle_gradient
from torchra.optim.base import Group
from torchra.optim.line_search import DescentPath
from torchra.optim.linear_program import maximize_in_box
from torchra.optim.trust_region import TrustRegion, visibility_constraint


class MountedTrustRegion(TrustRegion):
    """Here delta is the change of the bearing, the downtilt and the roll, so their limits are rows of the program.

    Its parameters lie on `MountedPoses`.
    """

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> DescentPath:
        manifold = parameter.manifold  # type: ignore[attr-defined]
        angles = manifold.angles(point)
        axes = motor_axes(angles)
        descent = -angle_gradient(axes, point, gradient)
        identity = torch.eye(3, dtype=point.dtype, device=point.device).expand_as(axes)
        rows = [identity, -identity]
        bounds = [manifold.limits.upper.to(point) - angles, angles - manifold.limits.lower.to(point)]
        feasible = None
        if group["visible"] is not None:
            directions, local, feasible = visibility_constraint(point, group["visible"])
            rows.append(-directions @ torch.linalg.cross(axes, axes[..., 2:, :]).mT)
            bounds.append(local[..., 2].clamp_min(0))
        delta = maximize_in_box(descent, torch.cat(rows, -2), torch.cat(bounds, -1), group["radius"])

        def turned(size: Tensor) -> Tensor:
            return angles_to_pose(manifold.limits.projx(angles + size[..., 0] * delta))

        return DescentPath((descent * delta).sum(-1), turned, feasible)
