"""Aiming the peak of a beam, which need not lie on the element's boresight."""

import torch
from torch import Tensor

from torchra.manifolds.vectors import unit
from torchra.model.antennas.patterns import Pattern
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.geometry.frames import element_frames, pose_from_normal

_ITERATIONS = 8
# An element's frame is not defined for a boresight that points straight back.
_LEAST_HEIGHT = -0.9


def boresights_for(pattern: Pattern, targets: Tensor) -> Tensor:
    """Local boresights (..., 3) whose beams peak along the local `targets` (..., 3). They may lie outside any cap."""
    if not isinstance(pattern, TabulatedPattern):
        return targets
    peak = targets.new_tensor(pattern.peak_direction)
    targets = unit(targets)
    boresights = targets
    for _ in range(_ITERATIONS):
        boresights = unit(torch.cat([boresights[..., :2], boresights[..., 2:].clamp_min(_LEAST_HEIGHT)], -1))
        beam = element_frames(boresights) @ peak
        # To first order, the turn that takes the beam to its target.
        boresights = boresights + torch.linalg.cross(torch.linalg.cross(beam, targets), boresights)
    return unit(boresights)


def pose_for(pattern: Pattern, direction: Tensor, roll: Tensor) -> Tensor:
    """The pose (..., 3, 3) in which an unsteered element's beam peaks along the global `direction` (..., 3)."""
    pose = pose_from_normal(direction, roll)
    if not isinstance(pattern, TabulatedPattern):
        return pose
    x, y, z = pattern.peak_direction
    # The beam's own frame, by the rule that gives the unmoved array its frame from its normal.
    unmoved = pose_from_normal(pose.new_tensor((0, 1, 0)), pose.new_zeros(()))
    beam = unmoved.mT @ pose_from_normal(pose.new_tensor((x, z, -y)), pose.new_zeros(()))
    return pose @ beam.mT
