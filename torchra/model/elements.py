"""What a steered element sends along a ray when its pattern is not round, or its polarization counts."""

import torch
from torch import Tensor

from torchra.manifolds.vectors import unit
from torchra.model.patterns import Pattern, pattern_amplitude


def element_response(
    pattern: Pattern, boresight: Tensor, direction: Tensor, vertical: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The field amplitudes along the global theta-hat and phi-hat.

    All vectors are (3, ...) in the array's frame, and broadcast together. `vertical` is global up; with None,
    polarization is matched: the first result is the whole amplitude and the second is None.
    """
    x, y, z = _into_element_frame(boresight, direction)
    amplitude = pattern_amplitude(pattern, torch.stack([x, y, z]).movedim(0, -1))
    if vertical is None:
        return amplitude, None
    up_x, up_y, up_z = _into_element_frame(boresight, vertical)
    # Phi-hat about an axis is axis x direction. The element's axis is its -y, so its phi-hat has no y component.
    own_x, own_z = unit(torch.stack([-z, x]), 0)
    east_x, east_y, east_z = unit(torch.stack([up_y * z - up_z * y, up_z * x - up_x * z, up_x * y - up_y * x]), 0)
    aligned = east_x * own_x + east_z * own_z
    crossed = east_y * (own_z * x - own_x * z) + y * (east_z * own_x - east_x * own_z)
    return amplitude * aligned, amplitude * crossed


def _into_element_frame(boresight: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`element_frames(boresight)` transposed, times `vector`, without forming the matrices."""
    along = boresight[0] * vector[0] + boresight[1] * vector[1] + boresight[2] * vector[2]
    shift = (along + vector[2]) / (1 + boresight[2])
    return vector[0] - boresight[0] * shift, vector[1] - boresight[1] * shift, along
