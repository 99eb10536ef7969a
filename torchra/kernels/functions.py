"""Elementary functions and 3-vectors on lanes."""

import math

from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Number, absolute, binary_exponent, nearest, power_of_two, series, where

Vector = tuple[Number, Number, Number]

# Taylor series in x^2 of sin(pi x) / x and cos(pi x) for |x| <= 1/2, and of atan(x) / x for |x| <= tan(pi / 8).
_sine_series = series(lambda n: (-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1), 6, 10)
_cosine_series = series(lambda n: (-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n), 7, 11)
_arctangent_series = series(lambda n: (-1) ** n / (2 * n + 1), 8, 19)
# Those of (exp(x) - 1) / x for |x| <= 0.35, and in x^2 of 2 atanh(x) / x for |x| <= 0.18.
_exponential_series = series(lambda n: 1 / math.factorial(n + 1), 7, 13)
_logarithm_series = series(lambda n: 2 / (2 * n + 1), 5, 11)
_LN2 = math.log(2)
# A part of ln 2 whose small multiples are exact, and the rest.
_LN2_HEAD, _LN2_TAIL = 355 / 512, -2.1219444005469058e-4


@inline
def cos_sin(cycles: Number) -> tuple[Number, Number]:
    """Of 2 pi `cycles`, through the half angle."""
    x = cycles - nearest(cycles)
    sine = x * _sine_series(x * x)
    cosine = _cosine_series(x * x)
    return cosine * cosine - sine * sine, 2 * sine * cosine


@inline
def atan2(y: Number, x: Number) -> Number:
    steep = absolute(y) > absolute(x)
    small, large = absolute(where(steep, x, y)), absolute(where(steep, y, x))
    # Beyond 22.5 degrees, the angle is measured from 45.
    wide = small > (math.sqrt(2) - 1) * large
    ratio = where(wide, small - large, small) / (where(wide, small + large, large) + 1e-30)
    angle = ratio * _arctangent_series(ratio * ratio)
    angle = where(wide, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, -angle, angle)


@inline
def exp(x: Number) -> Number:
    # Beyond this, the result is 0 or infinite.
    x = at_most(at_least(x, -1e3), 1e3)
    doublings = nearest(x * (1 / _LN2))
    rest = x - doublings * _LN2_HEAD - doublings * _LN2_TAIL
    return (1 + rest * _exponential_series(rest)) * power_of_two(doublings)


@inline
def expm1(x: Number) -> Number:
    return where(absolute(x) < _LN2 / 2, x * _exponential_series(x), exp(x) - 1)


@inline
def log(x: Number) -> Number:
    doublings = binary_exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-doublings)
    ratio = (mantissa - 1) / (mantissa + 1)
    result = doublings * _LN2 + ratio * _logarithm_series(ratio * ratio)
    result = where(x < math.inf, result, x)
    return where(x == 0, -math.inf, where(x < 0, math.nan, result))


@inline
def log1p(x: Number) -> Number:
    """The factor undoes the rounding of 1 + x."""
    rounded = 1 + x
    return where((rounded == 1) | (x == math.inf), x, log(rounded) * (x / (rounded - 1)))


@inline
def at_least(x: Number, least: float) -> Number:
    """A NaN stays."""
    return where(x < least, least, x)


@inline
def at_most(x: Number, most: float) -> Number:
    """A NaN stays."""
    return where(x > most, most, x)


@inline
def dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def times(factor: Number, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def plus(a: Vector, factor: Number, b: Vector) -> Vector:
    """a + factor * b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def load_vector(entries: Entries, first: int) -> Vector:
    return entries[first], entries[first + 1], entries[first + 2]


@inline
def store_vector(entries: Entries, first: int, value: Vector) -> None:
    entries[first] = value[0]
    entries[first + 1] = value[1]
    entries[first + 2] = value[2]
