"""The built-in patterns on lanes: sqrt(G), and its derivatives by the direction in the element's frame."""

import math

import numpy as np

from torchra.kernels.compilation import inline
from torchra.kernels.functions import Number, Vector, at_least, at_most, atan2, exp
from torchra.kernels.lanes import absolute, floor, look_up, power, sqrt, where, zero_like

COSINE, SOFT_EDGE, ISOTROPIC, TR38901, TABLE = range(5)
_NEPER_PER_DB = math.log(10) / 20
# Beyond this the sigmoid is 0 or 1 to rounding.
_WIDEST_SIGMOID = 40.0


@inline
def round_pattern(kind: int, parameter: float, peak: float, cosine: Number) -> tuple[Number, Number]:
    """`parameter` is the directivity, or the width of the soft edge."""
    if kind == ISOTROPIC:
        return zero_like(cosine) + 1, zero_like(cosine)
    if kind == SOFT_EDGE:
        z = cosine * (1 / parameter)
        sigmoid = 1 / (1 + exp(-at_most(at_least(z, -_WIDEST_SIGMOID), _WIDEST_SIGMOID), 6))
        return peak * sigmoid, (peak / parameter) * sigmoid * (1 - sigmoid)
    front = where(cosine > 0, cosine, 1.0)
    whole = int(parameter)
    if whole == parameter and whole <= 32:
        lower = 0 * cosine + peak
        for _ in range(whole - 1):
            lower *= front
        amplitude = lower * front if whole else lower
    else:
        amplitude = peak * power(front, parameter)
        lower = amplitude / at_least(front, 1e-12)
    return where(cosine > 0, amplitude, 0.0), where(cosine > 0, parameter * lower, 0.0)


@inline
def _spline_weights(t: Number) -> tuple[tuple[Number, ...], tuple[Number, ...]]:
    """Those of the cubic B-spline, and their derivatives."""
    u = 1 - t
    weights = u * u * u * (1 / 6), 2 / 3 - 0.5 * t * t * (1 + u), 2 / 3 - 0.5 * u * u * (1 + t), t * t * t * (1 / 6)
    return weights, (-0.5 * u * u, t * (1.5 * t - 2), u * (2 - 1.5 * u), 0.5 * t * t)


@inline
def _cell(place: Number, last: int) -> Number:
    """A NaN gives 0, so that it reads nothing outside the table."""
    return at_most(where(place > 0, floor(place), 0.0), last)


@inline
def _tr38901(constants: np.ndarray, down: Number, right: Number) -> tuple[Number, Number, Number]:
    """sqrt(G) of 3GPP TR 38.901, table 7.3-1, and its derivatives by the two angles."""
    peak_db, rising_db, most_db = constants[0], constants[1], constants[2]
    loss = rising_db * (down * down + right * right)
    amplitude = exp((peak_db - at_most(loss, most_db)) * _NEPER_PER_DB, 2)
    slope = where(loss > most_db, 0.0, amplitude * (-2 * rising_db * _NEPER_PER_DB))
    return amplitude, slope * down, slope * right


@inline
def _interpolate(table: np.ndarray, columns: int, down: Number, right: Number) -> tuple[Number, Number, Number]:
    """The magnitude of the bicubic spline (Unser, 1999), and its derivatives by the two angles."""
    steps = len(table) // (columns + 3) - 4
    row = (down * (1 / math.pi) + 0.5) * steps
    column = (right * (0.5 / math.pi) + 0.5) * columns
    top, left = _cell(row, steps), _cell(column, columns - 1)
    row_weights, row_slopes = _spline_weights(row - top)
    weights, slopes = _spline_weights(column - left)
    zero = zero_like(table)
    amplitude = grad_down = grad_right = zero
    for i in range(4):
        value = derivative = zero
        for j in range(4):
            coefficient = look_up(table, (top + i) * (columns + 3) + left + j)
            value += weights[j] * coefficient
            derivative += slopes[j] * coefficient
        amplitude += row_weights[i] * value
        grad_down += row_slopes[i] * value
        grad_right += row_weights[i] * derivative
    grad_down = where(amplitude < 0, -grad_down, grad_down) * (steps / math.pi)
    grad_right = where(amplitude < 0, -grad_right, grad_right) * (columns / (2 * math.pi))
    return absolute(amplitude), grad_down, grad_right


@inline
def angular_pattern(
    kind: int, table: np.ndarray, columns: int, x: Number, y: Number, z: Number
) -> tuple[Number, Vector]:
    """`table` has a `TabulatedPattern`'s coefficients, flat, for `columns` columns; or `TR38901_DB`."""
    radius_squared = at_least(x * x + z * z, 1e-12)
    radius = sqrt(radius_squared)
    down, right = atan2(y, radius), atan2(x, z)
    if kind == TR38901:
        amplitude, grad_down, grad_right = _tr38901(table, down, right)
    else:
        amplitude, grad_down, grad_right = _interpolate(table, columns, down, right)
    reciprocal = 1 / radius_squared
    azimuthal = grad_right * reciprocal
    radial = grad_down * y * radius * reciprocal
    return amplitude, (azimuthal * z - radial * x, grad_down * radius, -azimuthal * x - radial * z)
