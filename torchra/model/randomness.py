"""Random numbers that belong to a drop, whatever chunk it is in."""

import functools
import math

import numpy as np
import torch
from torch import Tensor


def drop_uniforms(seed: int, stream: str, first_drop: int, shape: tuple[int, ...]) -> Tensor:
    """Float64 numbers in [0, 1) of `shape` (drops, ...), on the CPU, for the drops from `first_drop` on.

    Each named `stream` is one sequence, of which every drop owns a fixed stretch. Saved scenarios depend on it.
    """
    generator = np.random.PCG64(_seed_sequence(seed, stream))
    generator.advance(first_drop * math.prod(shape[1:]))
    # NumPy guarantees the raw bits across its versions, but not the methods of `Generator`.
    return torch.from_numpy((generator.random_raw(shape) >> np.uint64(11)) * 2.0**-53)


@functools.lru_cache(256)
def _seed_sequence(seed: int, stream: str) -> np.random.SeedSequence:
    """Mixing the letters takes longer than drawing a few numbers."""
    return np.random.SeedSequence([seed, *stream.encode()])


def numbered_uniforms(seed: int, stream: str, drops: list[int], shape: tuple[int, ...]) -> Tensor:
    """The numbers `(D, *shape)` of `drop_uniforms` for any drop numbers."""
    if drops == list(range(drops[0], drops[0] + len(drops))):
        return drop_uniforms(seed, stream, drops[0], (len(drops), *shape))
    return torch.cat([drop_uniforms(seed, stream, drop, (1, *shape)) for drop in drops])


def point_uniforms(seed: int, stream: str, drops: int, points: int, size: int) -> Tensor:
    """(drops, points, size), from a stream for each point, so that adding points leaves the first ones as they are."""
    drawn = [drop_uniforms(seed, f"{stream} {point}", 0, (drops, 1, size)) for point in range(points)]
    return torch.cat([torch.empty(drops, 0, size, dtype=torch.float64, device="cpu"), *drawn], 1)


def to_gaussian(uniforms: Tensor) -> Tensor:
    """Standard normal numbers from uniform ones in [0, 1)."""
    least = torch.finfo(uniforms.dtype).eps / 2
    return torch.special.ndtri(uniforms.clamp(least, 1 - least))


def random_directions(uniforms: Tensor) -> Tensor:
    """Unit vectors (..., 3), uniform on the sphere, from `uniforms` (..., 2)."""
    height = 2 * uniforms[..., 0] - 1
    turn = 2 * math.pi * uniforms[..., 1]
    across = (1 - height * height).sqrt()
    return torch.stack([across * turn.cos(), across * turn.sin(), height], -1)
