"""The kernels of `optim.product.RowProduct`, for `count` rotations, points of a cap, or numbers in a box.

Those of a gradient make it Riemannian in place, and write the normals of the rims and sides that block descent. Those
of a direction remove its part along these normals. A retraction gets point + step as its `trial`.
"""

import math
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
from torchra.kernels.lanes import Entries, Table, sqrt, where, zero_like
from torchra.kernels.steps import kernel


class Cap(NamedTuple):
    """The sine and the cosine of its angle, and how near to the `rim` a point is on it."""

    sine: float
    cosine: float
    rim: float


class Box(NamedTuple):
    lower: Table
    upper: Table


@kernel
def rotation_gradient(count: int, point: Entries, gradient: Entries) -> None:
    for first in range(0, 9 * count, 9):
        w = _rotation_vector(point, gradient, first)
        for row in range(first, first + 9, 3):
            store_vector(gradient, row, cross(load_vector(point, row), w))


@kernel
def retract_rotations(count: int, point: Entries, step: Entries, trial: Entries) -> None:
    for first in range(0, 9 * count, 9):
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


@kernel
def cap_gradient(count: int, cap: Cap, point: Entries, gradient: Entries, normals: Entries) -> None:
    for first in range(0, 3 * count, 3):
        x = load_vector(point, first)
        g = load_vector(gradient, first)
        # On the rim, the angle of x is that of the cap.
        cotangent = cap.cosine / cap.sine
        outward = (x[0] * cotangent, x[1] * cotangent, zero_like(point) - cap.sine)
        on_rim = x[2] * cap.sine - sqrt(x[0] * x[0] + x[1] * x[1]) * cap.cosine < cap.rim
        normal = times(where(on_rim & (dot(outward, g) < 0), zero_like(point) + 1, 0.0), outward)
        store_vector(normals, first, normal)
        store_vector(gradient, first, plus(plus(g, -dot(x, g), x), -dot(normal, g), normal))


@kernel
def cap_direction(count: int, normals: Entries, direction: Entries) -> None:
    for first in range(0, 3 * count, 3):
        normal = load_vector(normals, first)
        move = load_vector(direction, first)
        store_vector(direction, first, plus(move, -dot(normal, move), normal))


@kernel
def retract_caps(count: int, cap: Cap, trial: Entries) -> None:
    for first in range(0, 3 * count, 3):
        x = load_vector(trial, first)
        across = x[0] * x[0] + x[1] * x[1] + 1e-30
        inside = ~(x[2] < 0) & ~(across * (cap.cosine * cap.cosine) > x[2] * x[2] * (cap.sine * cap.sine))
        length = sqrt(where(inside, across + x[2] * x[2], across))
        scale = where(inside, zero_like(trial) + 1, cap.sine) / length
        store_vector(trial, first, (x[0] * scale, x[1] * scale, where(inside, x[2] * scale, cap.cosine)))


@kernel
def box_gradient(count: int, box: Box, point: Entries, gradient: Entries, normals: Entries) -> None:
    for entry in range(count):
        value, slope = point[entry], gradient[entry]
        blocked = (~(value > box.lower[entry]) & (slope > 0)) | (~(value < box.upper[entry]) & (slope < 0))
        normals[entry] = where(blocked, 1.0, zero_like(point))
        gradient[entry] = slope * (1 - normals[entry])


@kernel
def box_direction(count: int, normals: Entries, direction: Entries) -> None:
    for entry in range(count):
        direction[entry] *= 1 - normals[entry]


@kernel
def retract_box(count: int, box: Box, trial: Entries) -> None:
    for entry in range(count):
        trial[entry] = at_most(at_least(trial[entry], box.lower[entry]), box.upper[entry])
