"""Drops of users and clusters, from a scenario's `[[drops]]`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchra.io.limits import check_size
from torchra.io.scenarios.schema import Drop
from torchra.model.antennas.array import PlanarArray
from torchra.model.channels.propagation import PointSources
from torchra.model.roles import ROLES

_DEFAULT_RCS_M2 = 10.0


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
    serving = np.full((count, users), -1)
    for index, drop in enumerate(drops):
        own_users, own_clusters = len(drop.users_m), len(drop.clusters_m)
        positions[index, :own_users] = drop.users_m
        weights[index, :own_users] = 1 if drop.weights is None else drop.weights
        roles[index, :own_users] = 0 if drop.roles is None else list(map(ROLES.index, drop.roles))
        serving[index, :own_users] = -1 if drop.serving is None else drop.serving
        if own_clusters:
            scatterers[index, :own_clusters] = drop.clusters_m
            sections[index, :own_clusters] = _DEFAULT_RCS_M2 if drop.rcs_m2 is None else drop.rcs_m2
            phases[index, :own_clusters, :own_users] = drop.phases_rad or 0
    tensors: list[Any] = list(map(torch.from_numpy, (positions, weights, scatterers, sections, phases)))
    return PointSources(*tensors).with_roles(torch.from_numpy(roles)).with_serving(torch.from_numpy(serving))
