"""The built-in patterns on lanes. Each is a tuple of its constants, so that only the one in use is compiled."""

import math
from typing import Any, NamedTuple

from torchra.kernels.functions import Vector, at_least, at_most, atan2, exp
from torchra.kernels.inlining import inline, inline_by_type
from torchra.kernels.lanes import Number, Table, absolute, floor, look_up, power, sqrt, where, zero_like

_NEPER_PER_DB = math.log(10) / 20


class WholeCosine(NamedTuple):
    """The paper's pattern for a whole `directivity`, which needs only products."""

    directivity: int
    peak: float


class Cosine(NamedTuple):
    directivity: float
    peak: float


class SoftEdge(NamedTuple):
    width: float
    peak: float


class Isotropic(NamedTuple):
    peak: float


class TR38901(NamedTuple):
    peak_db: float
    rising_db: float
    most_db: float


class Tabulated(NamedTuple):
    """The coefficients of a `TabulatedPattern`, flat, for so many `steps` down and `columns` around."""

    coefficients: Table
    steps: int
    columns: int


ANGULAR = (TR38901, Tabulated)
"""The patterns that are no function of z alone."""


response = inline_by_type(lambda pattern, *direction: _RESPONSES[pattern.instance_class])
"""sqrt(G) and its gradient, for a pattern and a direction's parts along the element's right, down and boresight."""


def _whole_cosine(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    zero = zero_like(z)
    lower = where(z > 0, pattern.peak, zero)
    for _ in range(pattern.directivity - 1):
        lower *= z
    amplitude = lower * z if pattern.directivity else lower
    return amplitude, (zero, zero, pattern.directivity * lower)


def _cosine(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    zero = zero_like(z)
    amplitude = where(z > 0, pattern.peak * power(where(z > 0, z, 1.0), pattern.directivity), zero)
    return amplitude, (zero, zero, pattern.directivity * amplitude / at_least(z, 1e-12))


def _soft_edge(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    zero = zero_like(z)
    sigmoid = 1 / (1 + exp(z * (-1 / pattern.width)))
    return pattern.peak * sigmoid, (zero, zero, (pattern.peak / pattern.width) * sigmoid * (1 - sigmoid))


def _isotropic(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    zero = zero_like(z)
    return zero + pattern.peak, (zero, zero, zero)


def _tr38901(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    """3GPP TR 38.901, table 7.3-1."""
    down, right, radius = _angles(x, y, z)
    loss = pattern.rising_db * (down * down + right * right)
    amplitude = exp((pattern.peak_db - at_most(loss, pattern.most_db)) * _NEPER_PER_DB)
    slope = where(loss > pattern.most_db, 0.0, amplitude * (-2 * pattern.rising_db * _NEPER_PER_DB))
    return amplitude, _by_direction(slope * down, slope * right, radius, (x, y, z))


def _tabulated(pattern: Any, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    """The magnitude of the bicubic spline (Unser, 1999)."""
    table, steps, columns = pattern
    down, right, radius = _angles(x, y, z)
    row = (down * (1 / math.pi) + 0.5) * steps
    column = (right * (0.5 / math.pi) + 0.5) * columns
    top = _cell(row, steps)
    left = _cell(column, columns - 1)
    row_weights, row_slopes = _spline_weights(row - top)
    weights, slopes = _spline_weights(column - left)
    first = top * (columns + 3) + left
    value_0, slope_0 = _along_row(table, first, weights, slopes)
    value_1, slope_1 = _along_row(table, first + (columns + 3), weights, slopes)
    value_2, slope_2 = _along_row(table, first + 2 * (columns + 3), weights, slopes)
    value_3, slope_3 = _along_row(table, first + 3 * (columns + 3), weights, slopes)
    amplitude = _mix(row_weights, (value_0, value_1, value_2, value_3))
    grad_down = _mix(row_slopes, (value_0, value_1, value_2, value_3))
    grad_right = _mix(row_weights, (slope_0, slope_1, slope_2, slope_3))
    grad_down = where(amplitude < 0, -grad_down, grad_down) * (steps / math.pi)
    grad_right = where(amplitude < 0, -grad_right, grad_right) * (columns / (2 * math.pi))
    return absolute(amplitude), _by_direction(grad_down, grad_right, radius, (x, y, z))


_RESPONSES: dict[type, Any] = {
    WholeCosine: _whole_cosine,
    Cosine: _cosine,
    SoftEdge: _soft_edge,
    Isotropic: _isotropic,
    TR38901: _tr38901,
    Tabulated: _tabulated,
}


@inline
def _spline_weights(t: Number) -> tuple[tuple[Number, ...], tuple[Number, ...]]:
    """Those of the cubic B-spline, and their derivatives."""
    u = 1 - t
    weights = u * u * u * (1 / 6), 2 / 3 - 0.5 * t * t * (1 + u), 2 / 3 - 0.5 * u * u * (1 + t), t * t * t * (1 / 6)
    return weights, (-0.5 * u * u, t * (1.5 * t - 2), u * (2 - 1.5 * u), 0.5 * t * t)


@inline
def _along_row(table: Table, first: Number, weights: Any, slopes: Any) -> tuple[Number, Number]:
    """The spline of four coefficients from the place `first` on, and its derivative."""
    row = (look_up(table, first), look_up(table, first + 1), look_up(table, first + 2), look_up(table, first + 3))
    return _mix(weights, row), _mix(slopes, row)


@inline
def _mix(weights: Any, values: Any) -> Number:
    return weights[0] * values[0] + weights[1] * values[1] + weights[2] * values[2] + weights[3] * values[3]


@inline
def _cell(place: Number, last: int) -> Number:
    """A NaN gives 0, so that it reads nothing outside the table."""
    return at_most(where(place > 0, floor(place), 0.0), last)


@inline
def _angles(x: Number, y: Number, z: Number) -> tuple[Number, Number, Number]:
    """The angles down and to the right, and the distance from the y axis."""
    radius = sqrt(at_least(x * x + z * z, 1e-12))
    return atan2(y, radius), atan2(x, z), radius


@inline
def _by_direction(grad_down: Number, grad_right: Number, radius: Number, direction: Vector) -> Vector:
    """The gradient by the direction, from those by its `_angles`."""
    x, y, z = direction
    reciprocal = 1 / (radius * radius)
    azimuthal = grad_right * reciprocal
    radial = grad_down * y * radius * reciprocal
    return azimuthal * z - radial * x, grad_down * radius, -azimuthal * x - radial * z
