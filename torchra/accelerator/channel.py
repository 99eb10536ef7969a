"""The built-in channel model on the compiled kernels."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.kernels import patterns, ray_sum
from torchra.kernels.arguments import Flat, Pointer
from torchra.kernels.blocks import Blocks, integers, table
from torchra.kernels.copying import clear
from torchra.kernels.steps import Step
from torchra.model.antennas.patterns import TR38901_DB, CosinePattern, SoftEdgePattern, isotropic, tr38901
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.batch import Batch
from torchra.model.channels.rays import Rays

_OPERATIONS_PER_TERM = 100
# More terms than this would leave the cache before the gradient reads them, so it computes them again.
_MOST_KEPT_TERMS = 2000
# Table places are computed as floats, and float32 counts exactly only this far.
_LARGEST_TABLE = 1 << 24
_MOST_PRODUCTS = 32


def channel_has_kernel(batch: Batch) -> bool:
    # The kernel gives no gradient by the rays, which change as the terminals' antennas move.
    is_covered = batch.weights.device.type == "cpu" and not batch.rays.gain.requires_grad
    return is_covered and _lane_pattern(batch, batch.weights.dtype) is not None


def has_kernel_shapes(batch: Batch, pose: Tensor, boresights: Tensor, positions: Tensor) -> bool:
    """The kernel checks no index, and a user's channel may pass any shapes that broadcast."""
    array = batch.array
    rows = len(batch.rays)
    vectors = (rows, array.site_panels * array.panel_elements, 3)
    has_rows = pose.shape == (rows, array.site_panels, 3, 3) and boresights.shape == vectors
    return has_rows and positions.shape in (vectors, vectors[1:])


def row_order(batch: Batch, starts: int, sites: int = 1) -> np.ndarray:
    """The rows of so many `starts` of each drop. Those of one drop go together, and the drops with few paths first.

    A block costs as much as its row with the most paths, and the next round finds a drop's rows in few blocks.
    """
    rays = batch.rays
    drops = np.arange(len(rays) // sites)
    if rays.curvature is None:
        paths = _is_heard(rays).reshape(len(drops), -1).sum(1)
        drops = np.lexsort([batch.drop_numbers.numpy().repeat(len(drops) // len(batch)), paths])
    return (drops[:, None] + len(drops) * np.arange(starts)).ravel()


class LaneChannel:
    """The steps for one site's H, whose numbers are in the order (M, N, R), with `element_stride` for each element.

    Args:
        blocks: Row r has the rays of drop r % D.
        batch: Gives the rays and the array.
        geometry: The pose, the boresights and the positions of that site.
        site: Its number; with None, each site of a drop counts as a drop.
        keeps_terms: Whether `backward` will follow `forward` in the same work space.

    Attributes:
        before: The steps that load the rays.
    """

    def __init__(
        self, blocks: Blocks, batch: Batch, geometry: Sequence[Pointer], site: int | None, keeps_terms: bool
    ) -> None:
        array, rays = batch.array, batch.rays
        elements = array.elements // array.site_count
        count = rays.direction.shape[1]
        subcarriers = batch.band.subcarriers
        self.element_stride = 2 * subcarriers * rays.rows
        self._antennas = rays.rows
        blocks.work += _OPERATIONS_PER_TERM * elements * count * subcarriers
        pattern = _lane_pattern(batch, blocks.real)
        polarized = array.polarization != "matched"
        case = ray_sum.Case(
            spherical=rays.curvature is not None,
            angular=isinstance(pattern, patterns.ANGULAR),
            polarized=polarized,
            crossed=polarized and rays.gain_h is not None,
            narrowband=subcarriers == 1,
        )
        own_rows = slice(site, None, None if site is None else array.site_count)
        lane_rays, self.before = _lane_rays(blocks, rays, own_rows, case)
        lane_array = ray_sum.Array(array.site_panels, array.panel_elements, float(array.panel_radius), *geometry)
        stride = ray_sum.TERM_ENTRIES * count if keeps_terms and elements * count <= _MOST_KEPT_TERMS else 0
        terms = blocks.reserve(stride * elements or ray_sum.TERM_ENTRIES * count)
        work = ray_sum.WorkSpace(blocks.reserve(ray_sum.RAY_ENTRIES * count), terms, stride)
        self._arguments = tuple(map(Flat, (case, lane_rays, pattern, lane_array, work)))

    def forward(self, channel: Pointer) -> Step:
        return ray_sum.forward(*self._arguments, self._matrix(channel))

    def backward(self, grad_channel: Pointer, grads: Sequence[Pointer], wants_positions: bool) -> Step:
        """It writes the `grads` by the three parts of the geometry."""
        pose, boresights, positions = grads
        return ray_sum.backward(
            *self._arguments,
            self._matrix(grad_channel),
            ray_sum.Gradients(pose, boresights, positions, int(wants_positions)),
        )

    def _matrix(self, entries: Pointer) -> ray_sum.Channel:
        return ray_sum.Channel(entries, 2 * self._antennas, 2, self.element_stride)


def _lane_rays(blocks: Blocks, rays: Rays, rows: slice, case: ray_sum.Case) -> tuple[ray_sum.Rays, list[Step]]:
    count = rays.direction.shape[1]
    _, subcarriers, groups, group_size, paths = rays.gain.shape
    directions = blocks.reserve(4 * count)
    gains = blocks.reserve(2 * subcarriers * rays.rows * paths)
    cross_gains = blocks.reserve(2 * subcarriers * rays.rows * paths * case.crossed)
    steps = [blocks.load(rays.direction.permute(2, 0, 1)[rows], directions), blocks.load(rays.gain[rows], gains)]
    if case.crossed and rays.gain_h is not None:
        steps.append(blocks.load(rays.gain_h[rows], cross_gains))
    listeners, active, group_starts = _ray_tables(groups, group_size, paths, rays.shared)
    if rays.curvature is None:
        steps.append(clear(count, directions.after(3 * count)))
        is_heard = _is_heard(rays)[rows]
        is_active = is_heard[blocks.rows % len(is_heard)].any(1)
        active = integers(np.column_stack([is_active.sum(1), np.argsort(~is_active, kind="stable")]), by_block=True)
        counts = is_active.reshape(len(blocks), groups, -1).sum(-1)
        group_starts = integers(np.pad(counts.cumsum(1), ((0, 0), (1, 0))), by_block=True)
    else:
        steps.append(blocks.load(rays.curvature.T[rows], directions.after(3 * count)))
    per_metre = table((rays.wavenumbers / (2 * math.pi)).to(blocks.real))
    sizes = (count, rays.rows, groups, group_size, paths, subcarriers)
    return ray_sum.Rays(*sizes, active, group_starts, listeners, directions, gains, cross_gains, per_metre), steps


@functools.lru_cache(64)
def _ray_tables(groups: int, group_size: int, paths: int, shared: int) -> tuple[Pointer, ...]:
    """The listeners of `ray_sum.Rays`, and its active rays and group starts if all rays are active."""
    own = paths - shared
    listeners = [(group * group_size, (group + 1) * group_size, path) for group in range(groups) for path in range(own)]
    listeners += [(0, groups * group_size, path) for path in range(own, paths)]
    active = [len(listeners), *range(len(listeners))]
    return tuple(integers(np.array(numbers)) for numbers in (listeners, active, own * np.arange(groups + 1)))


def _is_heard(rays: Rays) -> np.ndarray:
    """(D, A) for plane waves: False for a path that is only padding."""
    gains = [gain.detach().resolve_conj().numpy() != 0 for gain in (rays.gain, rays.gain_h) if gain is not None]
    return np.any(gains, (0, 2, 4)).reshape(len(rays), -1)


def _lane_pattern(batch: Batch, real: torch.dtype) -> Any:
    """None for a pattern that has no kernel."""
    pattern = batch.array.pattern
    if type(pattern) is CosinePattern and not isinstance(pattern.directivity, Tensor):
        if pattern.directivity % 1 == 0 and pattern.directivity <= _MOST_PRODUCTS:
            return patterns.WholeCosine(int(pattern.directivity), float(pattern.peak_amplitude))
        return patterns.Cosine(float(pattern.directivity), float(pattern.peak_amplitude))
    if type(pattern) is SoftEdgePattern:
        return patterns.SoftEdge(float(pattern.width), float(pattern.peak_amplitude))
    if pattern is isotropic:
        return patterns.Isotropic(1.0)
    if pattern is tr38901:
        return patterns.TR38901(*map(float, TR38901_DB))
    if type(pattern) is TabulatedPattern and not (pattern.has_field and batch.array.polarization != "matched"):
        coefficients = pattern.amplitude_coefficients(batch.weights.device, real).contiguous()
        columns = pattern.table.shape[1]
        steps = len(coefficients) // (columns + 3) - 4
        return patterns.Tabulated(table(coefficients), steps, columns) if len(coefficients) < _LARGEST_TABLE else None
    return None
