"""What a slice of a scenario keeps of the whole: the numbers of its drops, and their padding.

The random starts of a drop depend on both, so a saved slice needs them to give the same design again. In its section
`[slice]`, `first_drop` is the number that the first drop had in the whole scenario, and is 0 by default. `users` and
`clusters` are the sizes to which the drops are padded, by default those of the largest drop.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.io.limits import check_size
from torchra.io.scenarios.schema import Slice
from torchra.model.channels.propagation import PointSources
from torchra.model.scenario import Scenario


def slice_keys(scenario: Scenario) -> dict[str, int]:
    """The `[slice]` section of a scenario; empty if its drops say everything."""
    drops = scenario.drops
    keys = {"first_drop": scenario.first_drop} if scenario.first_drop else {}
    if isinstance(drops, PointSources):
        for name, points in {"users": drops.users, "clusters": drops.clusters}.items():
            if points[..., 0].isfinite().sum(-1).max() < points.shape[1]:
                keys[name] = points.shape[1]
    return keys


def as_slice(scenario: Scenario, keys: Slice) -> Scenario:
    """`scenario` with its drops numbered and padded as `keys` say."""
    drops, origin = scenario.drops, scenario.origin
    if keys.users is not None or keys.clusters is not None:
        if not isinstance(drops, PointSources):
            raise InputError(f"{origin}: a paths file holds its own padding; remove users and clusters from [slice]")
        users = _padded_count(keys.users, scenario.users, "users", origin)
        clusters = _padded_count(keys.clusters, drops.clusters.shape[1], "clusters", origin)
        elements = scenario.array.elements
        check_size(f"{origin}: [slice]", drops=len(drops), users=users, elements=elements, clusters=clusters)
        drops = PointSources(
            _padded(drops.users, 1, users, math.nan),
            _padded(drops.weights, 1, users),
            _padded(drops.clusters, 1, clusters, math.nan),
            _padded(drops.cross_sections, 1, clusters),
            _padded(_padded(drops.phases, 1, clusters), 2, users),
            given_serving=None if drops.given_serving is None else _padded(drops.given_serving, 1, users, -1),
        ).with_roles(_padded(drops.roles, 1, users))
    return replace(scenario, drops=drops, first_drop=keys.first_drop)


def _padded(values: Tensor, axis: int, length: int, fill: float = 0.0) -> Tensor:
    # In torch 2.4, `torch.nn.functional.pad` refuses an axis that stays empty.
    shape = (*values.shape[:axis], length - values.shape[axis], *values.shape[axis + 1 :])
    return torch.cat([values, values.new_full(shape, fill)], axis)


def _padded_count(wanted: int | None, largest: int, name: str, origin: str) -> int:
    count = largest if wanted is None else wanted
    require(count >= largest, f"{origin}: slice.{name} = {count}, but a drop has {largest}; remove the key")
    return count
