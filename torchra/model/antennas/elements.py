"""What a steered element sends along a ray when its pattern is not round, or its polarization counts."""

import torch
from torch import Tensor

from torchra.manifolds.vectors import safe_sqrt
from torchra.model.antennas.patterns import Pattern, is_cosine, pattern_amplitude
from torchra.model.antennas.tabulated import TabulatedPattern

Vector = tuple[Tensor, ...]


def element_response(
    pattern: Pattern, boresight: Tensor, direction: Tensor, vertical: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The field amplitudes along the global theta-hat and phi-hat. They are complex for a pattern that has fields.

    All vectors are (3, ...) in the array's frame, and broadcast together. `vertical` is global up; with None,
    polarization is matched: the first result is the whole amplitude and the second is None.
    """
    steer, ray = boresight.unbind(0), direction.unbind(0)
    right, down = _element_axes(*steer)
    axes = (right, down, steer)
    if vertical is not None and isinstance(pattern, TabulatedPattern) and pattern.has_field:
        field = _field(pattern, _in_frame(axes, ray)).unbind(-1)
        east = _cross(vertical.unbind(0), ray)
        scale = _dot(east, east).clamp_min(1e-20).rsqrt()
        hats = (_cross(east, ray), east)
        theta_part, phi_part = (_dot(field, tuple(_dot(axis, hat) * scale for axis in axes)) for hat in hats)
        return theta_part, phi_part
    if is_cosine(pattern):
        amplitude = pattern.amplitude(_dot(steer, ray))
    else:
        amplitude = pattern_amplitude(pattern, _in_frame(axes, ray))
    if vertical is None:
        return amplitude, None
    east = _cross(vertical.unbind(0), ray)
    # The field lies along the part of the element's down that is across the ray. Both projections carry the
    # length of `east`, which drops out.
    along_theta, along_phi = _dot(down, _cross(east, ray)), _dot(down, east)
    scale = amplitude * (along_theta * along_theta + along_phi * along_phi).clamp_min(1e-20).rsqrt()
    return scale * along_theta, scale * along_phi


def _field(pattern: TabulatedPattern, direction: Tensor) -> Tensor:
    """The complex field (..., 3). A user's subclass has its own gain, with the table's polarization and phase."""
    field = pattern.field(direction)
    if type(pattern) is TabulatedPattern:
        return field
    length = safe_sqrt(torch.view_as_real(field).square().sum((-2, -1)))
    return field * (pattern_amplitude(pattern, direction) / length).unsqueeze(-1)


def _element_axes(x: Tensor, y: Tensor, z: Tensor) -> tuple[Vector, Vector]:
    """The first two columns of `element_frames`."""
    shrink = -1 / (1 + z)
    mixed = x * y * shrink
    return (1 + x * x * shrink, mixed, -x), (mixed, 1 + y * y * shrink, -y)


def _in_frame(axes: tuple[Vector, ...], ray: Vector) -> Tensor:
    return torch.stack([_dot(axis, ray) for axis in axes]).movedim(0, -1)


def _dot(a: Vector, b: Vector) -> Tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
