"""Where movable antennas are in their plane, in metres: the variables `positions` and `terminal_positions`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from torchra.manifolds import Box
from torchra.manifolds.vectors import pair_distances
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.terminal import TERMINAL_POSITIONS, Terminal
from torchra.model.geometry.targets import home_sites
from torchra.model.geometry.variable import OfSites, Starts

if TYPE_CHECKING:
    from torchra.model.batch import Batch

_STEP_WAVELENGTHS = 0.7


class Region(NamedTuple):
    """A rectangle with these `sides`, in which `antennas` keep a `min_spacing`. Lengths are in wavelengths.

    `ports` counts the points of a grid along each side, if the antennas may sit only on those.
    """

    sides: tuple[float, float]
    antennas: int
    min_spacing: float
    ports: tuple[int, int] | None = None

    def port_points(self) -> Tensor:
        """(ports, 2) in wavelengths, row by row. They reach the sides, but a single row is in the middle."""
        assert self.ports is not None
        across, down = (
            torch.linspace(-side / 2, side / 2, count, dtype=torch.float64, device="cpu") * (count > 1) + 0.0
            for side, count in zip(self.sides, self.ports, strict=True)
        )
        return torch.cartesian_prod(down, across).flip(-1)

    def box(self, wavelength: float) -> Box:
        corner = torch.tensor((*self.sides, 0), dtype=torch.float64, device="cpu") * wavelength / 2
        return Box(-corner, corner)

    def points(self, positions: Tensor, wavelength: float) -> Tensor:
        """(D, regions, antennas, 2) in wavelengths, from `positions` (D, ..., 3) in metres."""
        return positions[..., :2].reshape(len(positions), -1, self.antennas, 2) / wavelength


def movable_regions(array: PlanarArray, terminal: Terminal) -> dict[str, Region]:
    """The region of each variable whose antennas slide."""
    regions = {}
    if array.movable_wavelengths is not None:
        spacing = array.min_spacing_wavelengths
        regions["positions"] = Region(array.movable_wavelengths, array.panel_elements, spacing, array.ports)
    if terminal.movable_wavelengths is not None:
        spacing = terminal.min_spacing_wavelengths
        regions[TERMINAL_POSITIONS] = Region(terminal.movable_wavelengths, terminal.antennas, spacing, terminal.ports)
    return regions


@dataclass(frozen=True, eq=False, kw_only=True)
class Positions(OfSites):
    """(M, 3), inside a rectangle. Two elements of one panel are at least the minimum spacing apart."""

    region: Region

    @classmethod
    def of(cls, array: PlanarArray) -> Self:
        region = movable_regions(array, Terminal())["positions"]
        return cls._in_region("positions", array.element_positions, region, array.wavelength)

    @classmethod
    def _in_region(cls, name: str, unmoved: Tensor, region: Region, wavelength: float) -> Self:
        return cls(name, unmoved, region.box(wavelength), _STEP_WAVELENGTHS * wavelength, region=region)

    @property
    def can_move(self) -> bool:
        return bool(self.manifold.upper.any())

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """The layout, stretched over the whole rectangle. That brings no two elements closer."""
        positions = design[self.name]
        stretch = self.manifold.upper.to(positions) / positions.abs().amax(-2, keepdim=True)
        return self.manifold.projx(positions * stretch.nan_to_num(1.0, 1.0))

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor | None:
        """The minimum spacing less each distance, in wavelengths."""
        if self.region.antennas == 1:
            return None
        return self.region.min_spacing - pair_distances(self.region.points(value, batch.array.wavelength)).flatten(1)

    def feasible(self, batch: "Batch") -> Tensor:
        return self.aim(batch, {self.name: self.unmoved(batch)})

    def sample(self, starts: Starts) -> Tensor:
        """From the stretched layout to uniformly random points, at a random share of the way."""
        stretched = self.feasible(starts.batch)
        share = (2 * starts.uniform("scatter", *[1] * len(self.shape))).clamp_max(1)
        return torch.lerp(stretched, self.random(starts), share)


class TerminalPositions(Positions):
    """(K, antennas, 3): global offsets from each receiver. Only users move theirs, since the others do not help."""

    @classmethod
    def of_terminals(cls, terminal: Terminal, receivers: int, array: PlanarArray) -> Self:
        region = movable_regions(array, terminal)[TERMINAL_POSITIONS]
        unmoved = terminal.layout.repeat(receivers, 1, 1) * array.wavelength
        return cls._in_region(TERMINAL_POSITIONS, unmoved, region, array.wavelength)

    def site_numbers(self, batch: "Batch") -> Tensor:
        return home_sites(batch)[..., None, None]

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        moves = batch.has_role("user").reshape(len(value), -1, self.shape[0]).any(1)
        return super().project(batch, value.where(moves[..., None, None], self.initial.to(value)))
