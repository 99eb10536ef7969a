"""The manifolds that have a kernel, by exact type."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import numpy as np
import torch

from torchra.kernels import manifolds
from torchra.kernels.blocks import integers, table
from torchra.manifolds import SO3, Box, SphericalCap
from torchra.optim.projections import RIM

_KINDS = {geoopt.Euclidean: manifolds.PLAIN, SO3: manifolds.ROTATIONS, SphericalCap: manifolds.CAPS, Box: manifolds.BOX}


def manifold_has_kernel(manifold: geoopt.Manifold) -> bool:
    return type(manifold) in _KINDS and getattr(manifold, "max_angle", 1) > 0


def lane_manifolds(parameters: Sequence[Any], real: torch.dtype) -> manifolds.Manifolds:
    """For `parameters` (S, D, ...) that lie side by side."""
    segments = []
    first = 0
    for parameter in parameters:
        size = parameter.shape[2:].numel()
        segments.append((_KINDS[type(parameter.manifold)], first, size))
        first += size
    bounds = table(torch.from_numpy(np.concatenate(list(map(_bounds, parameters)), 1)).to(real))
    rim = RIM * torch.finfo(real).eps
    return manifolds.Manifolds(len(segments), integers(np.array(segments)), bounds, bounds.after(first), rim)


def _bounds(parameter: Any) -> np.ndarray:
    manifold, shape = parameter.manifold, parameter.shape[2:]
    if isinstance(manifold, Box):
        return np.stack([side.expand(shape).flatten().numpy() for side in (manifold.lower, manifold.upper)])
    angle = getattr(manifold, "max_angle", 0)
    return np.repeat([[math.sin(angle)], [math.cos(angle)]], shape.numel(), 1)
