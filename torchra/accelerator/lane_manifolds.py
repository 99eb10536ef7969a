"""The manifolds that have kernels, by exact type, and their steps in a pass of L-BFGS."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import geoopt
import torch

from torchra.kernels import manifolds
from torchra.kernels.arguments import Pointer
from torchra.kernels.blocks import table
from torchra.kernels.steps import Step
from torchra.manifolds import SO3, Box, SphericalCap
from torchra.optim.projections import RIM


class Vectors(NamedTuple):
    """One parameter's part of each."""

    point: Pointer
    normals: Pointer
    direction: Pointer
    trial: Pointer
    trial_gradient: Pointer
    trial_normals: Pointer


class Projections(NamedTuple):
    """The steps for one parameter's gradient, its direction and its trial."""

    gradient: Sequence[Step] = ()
    direction: Sequence[Step] = ()
    retraction: Sequence[Step] = ()


def _rotations(parameter: Any, x: Vectors, real: torch.dtype) -> Projections:
    count = parameter.shape[2:].numel() // 9
    gradient = manifolds.rotation_gradient(count, x.trial, x.trial_gradient)
    return Projections([gradient], (), [manifolds.retract_rotations(count, x.point, x.direction, x.trial)])


def _caps(parameter: Any, x: Vectors, real: torch.dtype) -> Projections:
    count = parameter.shape[2:].numel() // 3
    angle = parameter.manifold.max_angle
    cap = manifolds.Cap(math.sin(angle), math.cos(angle), RIM * torch.finfo(real).eps)
    gradient = manifolds.cap_gradient(count, cap, x.trial, x.trial_gradient, x.trial_normals)
    direction = manifolds.cap_direction(count, x.normals, x.direction)
    return Projections([gradient], [direction], [manifolds.retract_caps(count, cap, x.trial)])


def _box(parameter: Any, x: Vectors, real: torch.dtype) -> Projections:
    shape = parameter.shape[2:]
    sides = (parameter.manifold.lower, parameter.manifold.upper)
    box = manifolds.Box(*(table(side.to(real).expand(shape).contiguous()) for side in sides))
    gradient = manifolds.box_gradient(shape.numel(), box, x.trial, x.trial_gradient, x.trial_normals)
    direction = manifolds.box_direction(shape.numel(), x.normals, x.direction)
    return Projections([gradient], [direction], [manifolds.retract_box(shape.numel(), box, x.trial)])


PROJECTIONS: dict[type, Callable[..., Projections]] = {
    geoopt.Euclidean: lambda *_: Projections(),
    SO3: _rotations,
    SphericalCap: _caps,
    Box: _box,
}


def manifold_has_kernel(manifold: geoopt.Manifold) -> bool:
    return type(manifold) in PROJECTIONS and getattr(manifold, "max_angle", 1) > 0
