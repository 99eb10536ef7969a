"""The built-in channel model on the compiled kernel."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.kernels import patterns
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import empty_lanes, to_lanes, to_rows
from torchra.kernels.packed_rays import PackedRays, packed_rays
from torchra.kernels.ray_sum import ray_sum
from torchra.model.antennas.patterns import TR38901_DB, CosinePattern, SoftEdgePattern, isotropic, tr38901
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.batch import Batch, channel_model, drop_size
from torchra.model.beamforming.downlink import refuse_second_derivative
from torchra.model.channels.ray_channel import analytic_sum_over_panels, is_built_in_channel

_OPERATIONS_PER_TERM = 100
# A block costs the same for one row as for 16. With this many terms in idle lanes, torch is faster.
_MOST_IDLE_TERMS = 60_000
# Table places are computed as floats, and float32 counts exactly only this far.
_LARGEST_TABLE = 1 << 24
_GEOMETRY = ("pose", "boresights", "positions")


def kernel_ray_sum(batch: Batch, pose: Tensor, boresights: Tensor, positions: Tensor) -> Tensor:
    """`sum_over_panels`, by the kernel wherever that can stand in and is faster."""
    idle = len(batch.rays) < WIDTH // 4 and WIDTH * drop_size(batch) > _MOST_IDLE_TERMS
    if idle or not channel_has_kernel(batch):
        return analytic_sum_over_panels(batch, pose, boresights, positions)
    return _RaySum.apply(pose, boresights, positions.reshape(-1, *positions.shape[-2:]), batch)


def channel_has_kernel(batch: Batch) -> bool:
    # The kernel gives no gradient by the rays, which change as the terminals' antennas move.
    is_covered = batch.weights.device.type == "cpu" and not batch.rays.gain.requires_grad
    return is_covered and is_built_in_channel(channel_model(batch)) and _pattern_arguments(batch) is not None


class LaneChannel:
    """H for a geometry in lanes, and then the gradient of that geometry."""

    def __init__(self, batch: Batch, rays: PackedRays) -> None:
        array = batch.array
        blocks = len(rays.rows)
        elements = array.elements // array.site_count
        per_metre = batch.rays.wavenumbers.numpy().astype(np.float64) / (2 * math.pi)
        kinds = (batch.rays.curvature is not None, array.polarization != "matched", array.panel_radius)
        self._size = blocks, _OPERATIONS_PER_TERM * WIDTH * elements * len(per_metre) * len(rays.rays) // blocks
        self._arguments = (*rays[1:], per_metre, *kinds, *(_pattern_arguments(batch) or ()))
        self._unused = empty_lanes(rays.rays.dtype, blocks, 0)
        self.matrix = empty_lanes(rays.rays.dtype, blocks, 2 * len(per_metre) * batch.rays.rows * elements)

    def forward(self, geometry: Mapping[str, np.ndarray]) -> np.ndarray:
        ray_sum(*self._size, False, *self._arguments, self.matrix, *map(geometry.get, _GEOMETRY), *[self._unused] * 3)
        return self.matrix

    def backward(self, geometry: Mapping[str, np.ndarray], gradients: Mapping[str, np.ndarray]) -> None:
        """Writes the `gradients` that are asked for. `matrix` must hold the gradient by H."""
        wanted = (gradients.get(name, self._unused) for name in _GEOMETRY)
        ray_sum(*self._size, True, *self._arguments, self.matrix, *map(geometry.get, _GEOMETRY), *wanted)


def _pattern_arguments(batch: Batch) -> tuple[Any, ...] | None:
    pattern = batch.array.pattern
    no_table = (batch.weights.new_empty(0).numpy(), 0)
    if type(pattern) is CosinePattern and not isinstance(pattern.directivity, Tensor):
        return patterns.COSINE, float(pattern.directivity), pattern.peak_amplitude, *no_table
    if type(pattern) is SoftEdgePattern:
        return patterns.SOFT_EDGE, pattern.width, pattern.peak_amplitude, *no_table
    if pattern is isotropic:
        return patterns.ISOTROPIC, 0.0, 1.0, *no_table
    if pattern is tr38901:
        return patterns.TR38901, 0.0, 0.0, batch.weights.new_tensor(TR38901_DB).numpy(), 0
    if type(pattern) is TabulatedPattern and not (pattern.has_field and batch.array.polarization != "matched"):
        table = pattern.amplitude_coefficients(batch.weights.device, batch.weights.dtype).numpy()
        return (patterns.TABLE, 0.0, 0.0, table, pattern.table.shape[1]) if len(table) < _LARGEST_TABLE else None
    return None


class _RaySum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pose: Tensor, boresights: Tensor, positions: Tensor, batch: Batch) -> Tensor:
        rays = packed_rays(batch)
        given = dict(zip(_GEOMETRY, (pose, boresights, positions), strict=True))
        ctx.rows = rays.rows
        ctx.shapes = {name: values.shape[1:] for name, values in given.items()}
        ctx.channel = LaneChannel(batch, rays)
        ctx.geometry = {name: to_lanes(x, rays.rows) for name, x in given.items()}
        parts = to_rows(ctx.channel.forward(ctx.geometry), rays.rows, len(batch.rays))
        return torch.view_as_complex(parts.view(len(parts), batch.band.subcarriers, batch.rays.rows, -1, 2))

    @staticmethod
    def backward(ctx: Any, grad_channel: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        count = len(grad_channel)
        needed = itertools.compress(_GEOMETRY, ctx.needs_input_grad)
        gradients = {name: np.empty_like(ctx.geometry[name]) for name in needed}
        to_lanes(grad_channel, ctx.rows, ctx.channel.matrix)
        ctx.channel.backward(ctx.geometry, gradients)
        found = {name: to_rows(x, ctx.rows, count).view(count, *ctx.shapes[name]) for name, x in gradients.items()}
        return *map(found.get, _GEOMETRY), None
