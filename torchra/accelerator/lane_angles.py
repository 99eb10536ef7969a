"""A loss in lanes that takes rotations, as a function of their angles."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.compiled_lbfgs import LaneLoss
from torchra.kernels.layout import empty_lanes
from torchra.model.geometry.angles import angles_to_pose, motor_axes
from torchra.model.geometry.mount import angle_gradient


class LossOfAngles:
    """`loss`, where the parameters with the numbers `places` are given by their angles."""

    def __init__(self, loss: LaneLoss, places: Sequence[int]) -> None:
        self._loss = loss
        self._places = places
        self.rows = loss.rows
        self.real = loss.real

    def __call__(self, points: list[np.ndarray], gradients: list[np.ndarray]) -> np.ndarray:
        values = list(points)
        value_gradients = list(gradients)
        for place in self._places:
            blocks, angles, _ = points[place].shape
            values[place] = empty_lanes(self.real, blocks, 3 * angles)
            value_gradients[place] = empty_lanes(self.real, blocks, 3 * angles)
            _by_panel(values[place], 3, 3).copy_(angles_to_pose(_by_panel(points[place], 3)))
        losses = self._loss(values, value_gradients)
        for place in self._places:
            axes = motor_axes(_by_panel(points[place], 3))
            slopes = angle_gradient(axes, _by_panel(values[place], 3, 3), _by_panel(value_gradients[place], 3, 3))
            _by_panel(gradients[place], 3).copy_(slopes)
        return losses


def _by_panel(lanes: np.ndarray, *shape: int) -> Tensor:
    """A view `(blocks, 16, panels, *shape)`."""
    return torch.from_numpy(lanes).mT.unflatten(-1, (-1, *shape))
