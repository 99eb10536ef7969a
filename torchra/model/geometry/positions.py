"""The variable `positions`: where movable elements are in their panel's plane, in metres."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchra.manifolds import Box
from torchra.manifolds.vectors import pair_distances
from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.variable import Starts, Variable

if TYPE_CHECKING:
    from torchra.model.batch import Batch

_STEP_WAVELENGTHS = 0.7


class Positions(Variable):
    """(M, 3), inside a rectangle. Two elements of one panel are at least the minimum spacing apart."""

    @classmethod
    def of(cls, array: PlanarArray) -> "Positions":
        assert array.movable_wavelengths is not None
        corner = torch.tensor((*array.movable_wavelengths, 0), dtype=torch.float64, device="cpu") * array.wavelength / 2
        return cls("positions", array.element_positions, Box(-corner, corner), _STEP_WAVELENGTHS * array.wavelength)

    @property
    def can_move(self) -> bool:
        return bool(self.manifold.upper.any())

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """The layout, stretched over the whole rectangle. That brings no two elements closer."""
        positions = design["positions"]
        stretch = self.manifold.upper.to(positions) / positions.abs().amax(-2, keepdim=True)
        return self.manifold.projx(positions * stretch.nan_to_num(1.0, 1.0))

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor | None:
        """The minimum spacing less each distance, in wavelengths."""
        array = batch.array
        if array.panel_elements == 1:
            return None
        points = value[..., :2].unflatten(-2, (array.panels, -1)) / array.wavelength
        return array.min_spacing_wavelengths - pair_distances(points).flatten(1)

    def feasible(self, batch: "Batch") -> Tensor:
        return self.aim(batch, {"positions": self.unmoved(batch)})

    def sample(self, starts: Starts) -> Tensor:
        """From the stretched layout to uniformly random points, at a random share of the way."""
        stretched = self.feasible(starts.batch)
        return torch.lerp(stretched, self.random(starts), (2 * starts.uniform("scatter", 1, 1)).clamp_max(1))
