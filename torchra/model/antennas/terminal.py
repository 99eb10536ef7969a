"""The antennas that every receiver has."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

TERMINAL_POSITIONS = "terminal_positions"


@dataclass(frozen=True)
class Terminal:
    """Isotropic antennas in a line along global x, about the receiver's position.

    Each antenna is a row of the channel, and each stream a column of the beamformers. Those of one receiver lie side
    by side.

    Attributes:
        movable_wavelengths: The sides along x and y of the rectangle in which a user's antennas slide, if they do.
        ports: The points of a grid along those sides, if moving antennas sit only on these.
    """

    antennas: int = 1
    streams: int = 1
    spacing_wavelengths: float = 0.5
    movable_wavelengths: tuple[float, float] | None = None
    min_spacing_wavelengths: float = 0.5
    ports: tuple[int, int] | None = None

    @property
    def is_point(self) -> bool:
        """Whether it is the paper's: one antenna at the receiver's position."""
        return self.antennas == 1 and self.movable_wavelengths is None

    @cached_property
    def layout(self) -> Tensor:
        """The unmoved offsets (antennas, 3) in wavelengths."""
        steps = torch.arange(self.antennas, dtype=torch.float64, device="cpu") - (self.antennas - 1) / 2
        return steps.unsqueeze(-1) * steps.new_tensor((self.spacing_wavelengths, 0, 0))

    def per_antenna(self, values: Tensor) -> Tensor:
        """(..., K antennas) from one of the `values` (..., K) for each receiver."""
        return values if self.antennas == 1 else values.repeat_interleave(self.antennas, -1)

    def per_stream(self, values: Tensor) -> Tensor:
        """(..., K streams) from one of the `values` (..., K) for each receiver."""
        return values if self.streams == 1 else values.repeat_interleave(self.streams, -1)
