"""Movable antennas that sit on the points of a grid, as those of a fluid antenna do."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchra.model.geometry.discrete import DiscreteVariable
from torchra.model.geometry.positions import Positions, Region
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import InfeasibleError

if TYPE_CHECKING:
    from torchra.model.batch import Batch

# The integer program that looks for a tight layout takes at most so many close pairs, and so many seconds.
_MOST_PAIRS, _MOST_SECONDS = 200_000, 20


class Ports(DiscreteVariable):
    """`positions` on the ports of their region."""

    region: Region

    def __init__(self, positions: Positions, wavelength: float) -> None:
        super().__init__(positions, torch.nn.functional.pad(positions.region.port_points() * wavelength, (0, 1)))
        vars(self).update(region=positions.region)

    @property
    def interchangeable(self) -> int:
        return self.region.antennas

    def feasible(self, batch: "Batch") -> Tensor:
        numbers = torch.tensor(spaced_ports(self.region), device=batch.weights.device)
        return self.values(batch, numbers.repeat(len(batch), self.entries // len(numbers)))

    def violation_changes(self, batch: "Batch", value: Tensor, entry: int) -> Tensor:
        """Only the distances from that antenna change, so the work is linear in the antennas."""
        if not isinstance(self.continuous, Positions):
            return super().violation_changes(batch, value, entry)
        wavelength = batch.array.wavelength
        group, own = divmod(entry, self.region.antennas)
        points = self.region.points(value, wavelength)[:, group]
        others = torch.cat([points[:, :own], points[:, own + 1 :]], 1).unsqueeze(1)

        def overlap(places: Tensor) -> Tensor:
            return (self.region.min_spacing - (places.unsqueeze(-2) - others).norm(dim=-1)).relu().sum(-1)

        return overlap(self.choices[:, :2].to(value) / wavelength) - overlap(points[:, own : own + 1])


class TerminalPorts(Ports):
    """Only users move their antennas."""

    def moving_entries(self, batch: "Batch") -> Tensor:
        return batch.terminal.per_antenna(batch.has_role("user"))


@lru_cache(maxsize=256)
def spaced_ports(region: Region) -> tuple[int, ...]:
    """The numbers of one port for each antenna, all the minimum spacing apart."""
    from scipy.spatial import KDTree

    points = region.port_points().numpy()
    least = region.min_spacing - FEASIBLE / 2
    taken: list[int] = []
    is_free = np.ones(len(points), bool)
    while is_free.any() and len(taken) < region.antennas:
        taken.append(int(is_free.argmax()))
        is_free &= np.linalg.norm(points - points[taken[-1]], axis=-1) >= least
    if len(taken) == region.antennas:
        return tuple(taken)
    pairs = KDTree(points).query_pairs(least, output_type="ndarray")
    found = _independent_set(len(points), pairs, region.antennas) if 0 < len(pairs) <= _MOST_PAIRS else ()
    if not found:
        raise InfeasibleError(
            f"no {region.antennas} of these {len(points):,} ports were found that are {region.min_spacing:g} "
            "wavelengths apart; use more ports or a larger region, or lower min_spacing_wavelengths"
        )
    return found


def _independent_set(count: int, pairs: np.ndarray, size: int) -> tuple[int, ...]:
    """`size` of the numbers below `count`, no two of which are one of the `pairs` (P, 2); empty if none is found."""
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import csr_array

    members = csr_array((np.ones(pairs.size), (np.arange(pairs.size) // 2, pairs.ravel())), (len(pairs), count))
    constraints = [LinearConstraint(members, ub=1), LinearConstraint(np.ones(count), size, size)]
    options = {"time_limit": _MOST_SECONDS}
    result = milp(np.zeros(count), constraints=constraints, integrality=1, bounds=(0, 1), options=options)
    return () if result.x is None else tuple(np.flatnonzero(result.x > 0.5).tolist())
