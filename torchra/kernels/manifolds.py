"""`optim.projections` on lanes, for a point that is made of rotations, points of caps, boxes and plain numbers."""

import math
from collections import namedtuple
from typing import NamedTuple

from torchra.kernels.functions import (
    Vector,
    at_least,
    at_most,
    cos_sin,
    cross,
    dot,
    load_vector,
    plus,
    store_vector,
    times,
)
from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Table, after, sqrt, where, zero_like

PLAIN, ROTATIONS, CAPS, BOX = range(4)


class Manifolds(NamedTuple):
    """Those of some `parameters`.

    Attributes:
        segments: (parameters, 3): each one's kind, its first coordinate, and how many it has.
        lower: For each coordinate, the lower side of its box, or the sine of its cap's angle.
        upper: The upper side, or the cosine.
        rim: How near to the rim of a cap a point is on it.
    """

    parameters: int
    segments: Table
    lower: Table
    upper: Table
    rim: float


_Cap = namedtuple("_Cap", "sine cosine rim")
_Box = namedtuple("_Box", "lower upper")


@inline
def make_riemannian(space: Manifolds, point: Entries, gradient: Entries, normals: Entries) -> None:
    """Changes a Euclidean `gradient`, and writes the `normals` of the rims and sides that block descent."""
    for number in range(space.parameters):
        kind, first, size = _segment(space, number)
        x, slope, normal = after(point, first), after(gradient, first), after(normals, first)
        if kind == ROTATIONS:
            _rotation_gradient(size, x, slope)
        elif kind == CAPS:
            _cap_gradient(size, _Cap(space.lower[first], space.upper[first], space.rim), x, slope, normal)
        elif kind == BOX:
            _box_gradient(size, _Box(after(space.lower, first), after(space.upper, first)), x, slope, normal)


@inline
def free_direction(space: Manifolds, normals: Entries, direction: Entries) -> None:
    """Removes its part along the `normals`."""
    for number in range(space.parameters):
        kind, first, size = _segment(space, number)
        if kind == CAPS:
            _cap_direction(size, after(normals, first), after(direction, first))
        elif kind == BOX:
            _box_direction(size, after(normals, first), after(direction, first))


@inline
def retract(space: Manifolds, point: Entries, step: Entries, trial: Entries) -> None:
    """The `trial` holds point + step, and gets the retraction."""
    for number in range(space.parameters):
        kind, first, size = _segment(space, number)
        if kind == ROTATIONS:
            _retract_rotations(size, after(point, first), after(step, first), after(trial, first))
        elif kind == CAPS:
            _retract_caps(size, _Cap(space.lower[first], space.upper[first], space.rim), after(trial, first))
        elif kind == BOX:
            _retract_box(size, _Box(after(space.lower, first), after(space.upper, first)), after(trial, first))


@inline
def _segment(space: Manifolds, number: int) -> tuple[int, int, int]:
    return space.segments[3 * number], space.segments[3 * number + 1], space.segments[3 * number + 2]


@inline
def _rotation_gradient(size: int, point: Entries, gradient: Entries) -> None:
    for first in range(0, size, 9):
        w = _rotation_vector(point, gradient, first)
        for row in range(first, first + 9, 3):
            store_vector(gradient, row, cross(load_vector(point, row), w))


@inline
def _retract_rotations(size: int, point: Entries, step: Entries, trial: Entries) -> None:
    for first in range(0, size, 9):
        w = _rotation_vector(point, step, first)
        half_angle = 0.5 * sqrt(dot(w, w) + 1e-30)
        cosine, sine = cos_sin(half_angle * (0.5 / math.pi))
        sinc = sine / half_angle
        # Rodrigues' formula on the first two rows. Gram-Schmidt then keeps rounding from adding up.
        x = load_vector(point, first)
        y = load_vector(point, first + 3)
        x = plus(plus(x, sinc * cosine, cross(x, w)), 0.5 * sinc * sinc, cross(cross(x, w), w))
        y = plus(plus(y, sinc * cosine, cross(y, w)), 0.5 * sinc * sinc, cross(cross(y, w), w))
        x = times(1.5 - 0.5 * dot(x, x), x)
        y = plus(times(1.5 - 0.5 * dot(y, y), y), -dot(x, y), x)
        store_vector(trial, first, x)
        store_vector(trial, first + 3, y)
        store_vector(trial, first + 6, cross(x, y))


@inline
def _rotation_vector(rotation: Entries, matrix: Entries, first: int) -> Vector:
    """The vector w for which R skew(w) is the tangent nearest to the `matrix`. Both begin at `first`."""
    zero = zero_like(rotation)
    w = (zero, zero, zero)
    for row in range(first, first + 9, 3):
        w = plus(w, zero + 0.5, cross(load_vector(matrix, row), load_vector(rotation, row)))
    return w


@inline
def _cap_gradient(size: int, cap: _Cap, point: Entries, gradient: Entries, normals: Entries) -> None:
    for first in range(0, size, 3):
        x = load_vector(point, first)
        g = load_vector(gradient, first)
        # On the rim, the angle of x is that of the cap.
        cotangent = cap.cosine / cap.sine
        outward = (x[0] * cotangent, x[1] * cotangent, zero_like(point) - cap.sine)
        on_rim = x[2] * cap.sine - sqrt(x[0] * x[0] + x[1] * x[1]) * cap.cosine < cap.rim
        normal = times(where(on_rim & (dot(outward, g) < 0), zero_like(point) + 1, 0.0), outward)
        store_vector(normals, first, normal)
        store_vector(gradient, first, plus(plus(g, -dot(x, g), x), -dot(normal, g), normal))


@inline
def _cap_direction(size: int, normals: Entries, direction: Entries) -> None:
    for first in range(0, size, 3):
        normal = load_vector(normals, first)
        move = load_vector(direction, first)
        store_vector(direction, first, plus(move, -dot(normal, move), normal))


@inline
def _retract_caps(size: int, cap: _Cap, trial: Entries) -> None:
    for first in range(0, size, 3):
        x = load_vector(trial, first)
        across = x[0] * x[0] + x[1] * x[1] + 1e-30
        inside = ~(x[2] < 0) & ~(across * (cap.cosine * cap.cosine) > x[2] * x[2] * (cap.sine * cap.sine))
        length = sqrt(where(inside, across + x[2] * x[2], across))
        scale = where(inside, zero_like(trial) + 1, cap.sine) / length
        store_vector(trial, first, (x[0] * scale, x[1] * scale, where(inside, x[2] * scale, cap.cosine)))


@inline
def _box_gradient(size: int, box: _Box, point: Entries, gradient: Entries, normals: Entries) -> None:
    for entry in range(size):
        value, slope = point[entry], gradient[entry]
        blocked = (~(value > box.lower[entry]) & (slope > 0)) | (~(value < box.upper[entry]) & (slope < 0))
        normals[entry] = where(blocked, 1.0, zero_like(point))
        gradient[entry] = slope * (1 - normals[entry])


@inline
def _box_direction(size: int, normals: Entries, direction: Entries) -> None:
    for entry in range(size):
        direction[entry] *= 1 - normals[entry]


@inline
def _retract_box(size: int, box: _Box, trial: Entries) -> None:
    for entry in range(size):
        trial[entry] = at_most(at_least(trial[entry], box.lower[entry]), box.upper[entry])
