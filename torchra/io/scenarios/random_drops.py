"""Drops that are drawn by a scenario's `[random]`.

A drop does not depend on how many follow it, nor a position on the numbers of receivers and clusters. Points are dealt
to the sites in turn, so that all sites get about equally many.
"""

import math

import torch
from torch import Tensor

from torchra.io.limits import check_size
from torchra.io.scenarios.random_paths import random_paths
from torchra.io.scenarios.schema import Random
from torchra.model.antennas.array import PlanarArray
from torchra.model.channels.propagation import Drops, PointSources
from torchra.model.randomness import point_uniforms

_CLUSTER_HEIGHTS_M = (5.0, 30.0)


def random_drops(settings: Random, array: PlanarArray, origin: str) -> Drops:
    count, sites = settings.drops, array.site_count
    clusters = 0 if settings.paths else settings.clusters
    # In the order of `ROLES`. Each key also names a stream of random numbers.
    numbers = {key: getattr(settings, key) for key in ("users", "eavesdroppers", "targets", "protected")}
    if settings.users_per_site is not None:
        numbers["users"] = settings.users_per_site * sites
    users = sum(numbers.values())
    sizes = {"elements": array.elements, "clusters": clusters, "paths": settings.paths or 0, "sites": sites}
    check_size(f"{origin}: [random]", drops=count, users=users, **sizes)

    heights = (settings.user_height_m, settings.user_height_m)
    positions = torch.cat([_scatter(settings, array, key, number, heights) for key, number in numbers.items()], 1)
    drawn: Drops
    if settings.paths:
        drawn = random_paths(settings, array, positions, numbers)
    else:
        streams = {"phases" if key == "users" else f"{key} phases": number for key, number in numbers.items()}
        turns = [point_uniforms(settings.seed, stream, count, number, clusters) for stream, number in streams.items()]
        drawn = PointSources(
            positions,
            positions.new_ones(count, users),
            _scatter(settings, array, "clusters", clusters, _CLUSTER_HEIGHTS_M),
            positions.new_full((count, clusters), settings.rcs_m2),
            2 * math.pi * torch.cat(turns, 1).mT.contiguous(),
            recipe=settings.recipe(),
        )
    roles = [code for code, number in enumerate(numbers.values()) for _ in range(number)]
    return drawn.with_roles(torch.tensor(roles, device="cpu"))


def _scatter(settings: Random, array: PlanarArray, stream: str, points: int, heights: tuple[float, float]) -> Tensor:
    """Positions (D, points, 3) that are uniform by area about their sites, and uniform between the `heights`."""
    area, turn, height = point_uniforms(settings.seed, stream, settings.drops, points, 3).unbind(-1)
    sites = torch.arange(points, device="cpu") % array.site_count
    if settings.sites is not None:
        radius, angle = _in_hexagon(settings.site_spacing_m, area, turn)
    else:
        sector = math.radians(settings.sector_deg)
        radius = settings.radius_m * area.sqrt()
        angle = (math.pi - sector) / 2 + sector * turn
        if settings.in_front:
            normals = array.site_poses[sites, 0, :, 2]
            angle = angle + torch.atan2(normals[:, 1], normals[:, 0]) - math.pi / 2
    x, y, _ = array.site_centres[sites].unbind(-1)
    low, high = heights
    return torch.stack([x + radius * angle.cos(), y + radius * angle.sin(), low + (high - low) * height], -1)


def _in_hexagon(width: float, area: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
    """The radius and the angle of uniform points in the hexagon that has its sides `width` apart, one across +x."""
    side = (6 * turn).floor()
    tangent = (2 * (6 * turn - side) - 1) / math.sqrt(3)
    return width / 2 * (area * (1 + tangent.square())).sqrt(), side * math.pi / 3 + tangent.atan()
