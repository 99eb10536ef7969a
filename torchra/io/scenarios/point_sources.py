"""Drops of users and clusters, from a scenario's `[[drops]]` or drawn by its `[random]`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.io.limits import check_size
from torchra.io.scenarios.schema import Drop, Random
from torchra.model.antennas.array import PlanarArray
from torchra.model.channels.propagation import PointSources
from torchra.model.randomness import drop_uniforms
from torchra.model.roles import ROLES

_DEFAULT_RCS_M2 = 10.0
_CLUSTER_HEIGHTS_M = (5.0, 30.0)


def listed_drops(drops: Sequence[Drop], array: PlanarArray, origin: str) -> PointSources:
    count = len(drops)
    users, clusters = max(len(d.users_m) for d in drops), max(len(d.clusters_m) for d in drops)
    check_size(origin, drops=count, users=users, elements=array.elements, clusters=clusters)
    positions = np.full((count, users, 3), np.nan)
    weights = np.zeros((count, users))
    scatterers = np.full((count, clusters, 3), np.nan)
    sections = np.zeros((count, clusters))
    phases = np.zeros((count, clusters, users))
    roles = np.zeros((count, users), np.int64)
    for index, drop in enumerate(drops):
        own_users, own_clusters = len(drop.users_m), len(drop.clusters_m)
        positions[index, :own_users] = drop.users_m
        weights[index, :own_users] = 1 if drop.weights is None else drop.weights
        roles[index, :own_users] = 0 if drop.roles is None else list(map(ROLES.index, drop.roles))
        if own_clusters:
            scatterers[index, :own_clusters] = drop.clusters_m
            sections[index, :own_clusters] = _DEFAULT_RCS_M2 if drop.rcs_m2 is None else drop.rcs_m2
            phases[index, :own_clusters, :own_users] = drop.phases_rad or 0
    tensors: list[Any] = list(map(torch.from_numpy, (positions, weights, scatterers, sections, phases)))
    return PointSources(*tensors).with_roles(torch.from_numpy(roles))


def random_drops(settings: Random, array: PlanarArray, origin: str) -> PointSources:
    """Users and clusters uniform by area on a sector about +y from the array's foot; 180° in the paper's section V-B.

    A drop does not depend on how many follow it, nor a position on the numbers of receivers and clusters.
    """
    count, clusters = settings.drops, settings.clusters
    # In the order of `ROLES`. Each key also names a stream of random numbers.
    numbers = {key: getattr(settings, key) for key in ("users", "eavesdroppers", "targets", "protected")}
    users = sum(numbers.values())
    check_size(f"{origin}: [random]", drops=count, users=users, elements=array.elements, clusters=clusters)
    sector = math.radians(settings.sector_deg)

    def columns(stream: str, points: int, size: int) -> Tensor:
        """(D, points, size), from a stream for each point, so that adding points leaves the first ones as they are."""
        drawn = [drop_uniforms(settings.seed, f"{stream} {point}", 0, (count, 1, size)) for point in range(points)]
        return torch.cat([torch.empty(count, 0, size, dtype=torch.float64, device="cpu"), *drawn], 1)

    def scatter(stream: str, points: int, low: float, high: float) -> Tensor:
        area, turn, height = columns(stream, points, 3).unbind(-1)
        radius = settings.radius_m * area.sqrt()
        angle = (math.pi - sector) / 2 + sector * turn
        x, y = array.position[0] + radius * angle.cos(), array.position[1] + radius * angle.sin()
        return torch.stack([x, y, low + (high - low) * height], -1)

    height = settings.user_height_m
    positions = torch.cat([scatter(key, number, height, height) for key, number in numbers.items()], 1)
    turns = [columns("phases" if key == "users" else f"{key} phases", n, clusters) for key, n in numbers.items()]
    roles = [code for code, number in enumerate(numbers.values()) for _ in range(number)]
    drawn = PointSources(
        positions,
        positions.new_ones(count, users),
        scatter("clusters", clusters, *_CLUSTER_HEIGHTS_M),
        positions.new_full((count, clusters), settings.rcs_m2),
        2 * math.pi * torch.cat(turns, 1).mT.contiguous(),
        recipe=settings.model_dump(),
    )
    return drawn.with_roles(torch.tensor(roles, device="cpu"))
