"""A batch's rays in the layout of the channel kernel: blocks of 16 rows, with no path that is only padding."""

import weakref
from typing import NamedTuple

import numpy as np

from torchra.kernels.compilation import kernel
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import as_rows, lane_rows
from torchra.model.batch import Batch
from torchra.model.channels.rays import Rays


class PackedRays(NamedTuple):
    """A link is one ray heard by one user.

    rows: (blocks, 16), the row in each lane. The last block repeats a row.
    first_ray: (blocks + 1,), where each block's rays begin.
    listeners: (rays, 3): a ray's first user, the one after its last, and its first link.
    rays: (rays, 4, 16): the global direction and the curvature.
    gains: (links, N, 2 or 4, 16): the real and imaginary parts of each polarization.
    """

    rows: np.ndarray
    first_ray: np.ndarray
    listeners: np.ndarray
    rays: np.ndarray
    gains: np.ndarray


_PACKED = weakref.WeakKeyDictionary[Rays, PackedRays]()


def packed_rays(batch: Batch) -> PackedRays:
    """With one row per drop. They are kept for as long as the batch's rays live."""
    if batch.rays not in _PACKED:
        _PACKED[batch.rays] = pack_rays(batch, 1)
    return _PACKED[batch.rays]


def pack_rays(batch: Batch, copies: int) -> PackedRays:
    """For several rows per drop: row r belongs to drop r % D."""
    rays = batch.rays
    users = rays.rows
    shape = (len(rays), -1, users, rays.gain.shape[-1], 2)
    gain = as_rows(rays.gain).reshape(shape)
    gain_h = gain if rays.gain_h is None else as_rows(rays.gain_h).reshape(shape)
    polarizations = 1 if rays.gain_h is None else 2
    spherical = rays.curvature is not None
    clusters = rays.shared
    if spherical:
        rows = lane_rows(np.arange(copies * len(rays)))
        counts = np.ones((len(rows), users), np.int64)
    else:
        paths = np.empty((len(rays), users), np.int64)
        _count_paths(len(rays), gain[0].size, gain, gain_h, paths)
        drop_numbers = batch.drop_numbers.numpy().repeat(len(rays) // len(batch))
        # A block costs as much as its row with the most paths, so the rows of one drop go together.
        rows = lane_rows(np.lexsort(np.tile([drop_numbers, paths.sum(1)], copies)))
        counts = paths[rows % len(rays)].max(1)
    first_ray, first_link = (np.append(0, np.cumsum(counts.sum(1) + n)) for n in (clusters, clusters * users))
    packed = PackedRays(
        rows,
        first_ray,
        np.empty((first_ray[-1], 3), np.int64),
        batch.weights.new_zeros(first_ray[-1], 4, WIDTH).numpy(),
        batch.weights.new_zeros(first_link[-1], gain.shape[1], 2 * polarizations, WIDTH).numpy(),
    )
    direction = rays.direction.contiguous().numpy()
    curvature = direction[0, :0] if rays.curvature is None else rays.curvature.contiguous().numpy()
    sources = (direction, curvature, gain, gain_h, rays.gain.shape[3])
    _fill(len(rows), WIDTH * gain[0].size, *packed, first_link, counts, *sources)
    return packed


@kernel("{}[:,:,:,:,::1], {}[:,:,:,:,::1], int64[:,::1]")
def _count_paths(first: int, last: int, gain: np.ndarray, gain_h: np.ndarray, paths: np.ndarray) -> None:
    for row in range(first, last):
        for k in range(gain.shape[2]):
            count = 0
            for j in range(gain.shape[3]):
                size = abs(gain[row, 0, k, j, 0]) + abs(gain[row, 0, k, j, 1])
                count += size + abs(gain_h[row, 0, k, j, 0]) + abs(gain_h[row, 0, k, j, 1]) > 0
            paths[row, k] = count


@kernel(
    "int64[:,::1], int64[::1], int64[:,::1], {}[:,:,::1], {}[:,:,:,::1], int64[::1], int64[:,::1], {}[:,:,::1], "
    "{}[:,::1], {}[:,:,:,:,::1], {}[:,:,:,:,::1], int64"
)
def _fill(
    first: int,
    last: int,
    rows: np.ndarray,
    first_ray: np.ndarray,
    listeners: np.ndarray,
    rays: np.ndarray,
    gains: np.ndarray,
    first_link: np.ndarray,
    counts: np.ndarray,
    direction: np.ndarray,
    curvature: np.ndarray,
    gain: np.ndarray,
    gain_h: np.ndarray,
    group_size: int,
) -> None:
    """Each user's own rays come first, and then the clusters, which all users hear."""
    users, paths = gain.shape[2:4]
    spherical = len(curvature) > 0
    for block in range(first, last):
        own_ray, own_link = first_ray[block], first_link[block]
        for k in range(users):
            for slot in range(counts[block, k]):
                listeners[own_ray + slot, 0], listeners[own_ray + slot, 1] = k, k + 1
                listeners[own_ray + slot, 2] = own_link + slot
            for lane in range(WIDTH):
                row = rows[block, lane] % len(gain)
                slot = 0
                for j in range(paths):
                    size = abs(gain[row, 0, k, j, 0]) + abs(gain[row, 0, k, j, 1])
                    size += abs(gain_h[row, 0, k, j, 0]) + abs(gain_h[row, 0, k, j, 1])
                    if spherical and j > 0:
                        source = users + j - 1
                        ray, link = first_ray[block] + source, first_link[block] + j * users + k
                        listeners[ray, 0], listeners[ray, 1], listeners[ray, 2] = 0, users, link - k
                    elif spherical or size > 0:
                        source = k if spherical else k // group_size * paths + j
                        ray, link = own_ray + slot, own_link + slot
                        slot += 1
                    else:
                        continue
                    for axis in range(3):
                        rays[ray, axis, lane] = direction[axis, source, row]
                    rays[ray, 3, lane] = curvature[source, row] if spherical else 0
                    for n in range(gains.shape[1]):
                        for part in range(2):
                            gains[link, n, part, lane] = gain[row, n, k, j, part]
                            if gains.shape[2] == 4:
                                gains[link, n, 2 + part, lane] = gain_h[row, n, k, j, part]
            own_ray, own_link = own_ray + counts[block, k], own_link + counts[block, k]
