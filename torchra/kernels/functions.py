"""Elementary functions and 3-vectors on lanes."""

import math
from typing import Any

import numpy as np

from torchra.kernels.compilation import inline, inline_allocating
from torchra.kernels.lanes import CACHE_LINE, WIDTH, absolute, load, nearest, series, store, where

Number = Any
"""One number in each lane."""
Vector = tuple[Number, Number, Number]

# Taylor series in x^2 of sin(pi x) / x and cos(pi x) for |x| <= 1/2, and of atan(x) / x for |x| <= tan(pi / 8).
_sine_series = series(lambda n: (-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1), 6, 10)
_cosine_series = series(lambda n: (-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n), 7, 11)
_arctangent_series = series(lambda n: (-1) ** n / (2 * n + 1), 8, 19)
# That of exp(x) for |x| <= 0.7.
_exponential_series = series(lambda n: 1 / math.factorial(n), 10, 17)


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
def exp(x: Number, halvings: int) -> Number:
    """For |x| <= 0.7 * 2^halvings."""
    result = _exponential_series(x * 0.5**halvings)
    for _ in range(halvings):
        result *= result
    return result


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
def load_vector(array: np.ndarray, block: int, first: int) -> Vector:
    """Entries `first` to `first` + 2 of one block of `array` (blocks, entries, lanes)."""
    return load(array, (block, first)), load(array, (block, first + 1)), load(array, (block, first + 2))


@inline
def store_vector(array: np.ndarray, block: int, first: int, value: Vector) -> None:
    store(array, (block, first), value[0])
    store(array, (block, first + 1), value[1])
    store(array, (block, first + 2), value[2])


@inline
def load_complex(array: np.ndarray, block: int, first: int) -> tuple[Number, Number]:
    return load(array, (block, first)), load(array, (block, first + 1))


@inline
def store_complex(array: np.ndarray, block: int, first: int, real: Number, imag: Number) -> None:
    store(array, (block, first), real)
    store(array, (block, first + 1), imag)


@inline_allocating
def scratch(entries: int, like: np.ndarray) -> np.ndarray:
    """One block of zeros (1, entries, lanes) that begins on a cache line."""
    memory = np.zeros(entries * WIDTH + CACHE_LINE, like.dtype)
    skip = (CACHE_LINE - np.int64(memory.ctypes.data) % CACHE_LINE) // memory.itemsize
    return memory[skip : skip + entries * WIDTH].reshape(1, entries, WIDTH)
