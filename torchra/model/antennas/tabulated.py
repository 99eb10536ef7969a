"""A measured or simulated pattern: a table over the sphere, interpolated by a bicubic spline (Unser, 1999).

Row i of a table of R rows looks 180 i / (R - 1) - 90 degrees down, and column j of C looks 360 j / C - 180 degrees to
the right. The poles are the element's up and down, where a beam seldom points.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.manifolds.vectors import safe_sqrt
from torchra.model.arguments import as_tensor

# Gains within this share of the largest tie for the peak, and the one nearest the boresight wins.
_PEAK_TIE = 1e-6
# In radians: the first rounds blur a table, so that side lobes and the ripple of a measurement trap no start.
_BLURS = (0.06, 0.02)


def grid_directions(rows: int, columns: int) -> np.ndarray:
    """The unit vectors (rows, columns, 3) of a table's entries, in the element's frame."""
    down, right = np.meshgrid(
        np.linspace(-math.pi / 2, math.pi / 2, rows),
        np.linspace(-math.pi, math.pi, columns, endpoint=False),
        indexing="ij",
    )
    return np.stack([np.cos(down) * np.sin(right), np.sin(down), np.cos(down) * np.cos(right)], -1)


def down_and_right(direction: Tensor) -> tuple[Tensor, Tensor]:
    """How far down and to the right `direction` (..., 3) looks, in radians, with finite derivatives at the poles."""
    x, y, z = direction.unbind(-1)
    level = x * x + z * z
    return torch.atan2(y, safe_sqrt(level)), torch.atan2(x, torch.where(level > 1e-30, z, 1.0))


def nearest_to_boresight(directions: np.ndarray, tied: np.ndarray) -> tuple[int, int]:
    """The row and column of the entry of `directions` (R, C, 3) that wins among those marked in `tied` (R, C)."""
    row, column = np.unravel_index(np.where(tied, directions[..., 2], -np.inf).argmax(), tied.shape)
    return int(row), int(column)


class TabulatedPattern:
    """Maps directions (..., 3) in the element's frame to power gains (...). `torchra.io.load_pattern` makes one.

    Args:
        table: (R, C, 1) with sqrt(G), or (R, C, 7) where the real and imaginary parts of the field's x, y and z follow.
        name: The file that it came from.
        frequency: In hertz, if the file states one.
    """

    def __init__(self, table: np.ndarray, name: str, frequency: float | None = None) -> None:
        # Single precision is finer than any file, and is what a run folder keeps.
        self.table = np.ascontiguousarray(table, np.float32)
        self.name = name
        self.frequency = frequency
        self._tensors: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._blurred: dict[float, TabulatedPattern] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Without what is computed from the table, and with any attributes of a subclass."""
        state = {name: value for name, value in vars(self).items() if name not in ("coefficients", "peak_direction")}
        return state | {"_tensors": {}, "_blurred": {}}

    def __repr__(self) -> str:
        return f"pattern of {self.name}, {10 * math.log10(self.peak_gain):.2f} dBi"

    def __call__(self, direction: Tensor) -> Tensor:
        direction = as_tensor(direction, "direction")
        return self.amplitude(direction if direction.is_floating_point() else direction.double()) ** 2

    @property
    def has_field(self) -> bool:
        return self.table.shape[-1] > 1

    @property
    def peak_gain(self) -> float:
        return float(self.table[..., 0].max()) ** 2

    @cached_property
    def peak_direction(self) -> tuple[float, float, float]:
        amplitude = self.table[..., 0]
        directions = grid_directions(*self.table.shape[:2])
        x, y, z = directions[nearest_to_boresight(directions, amplitude >= amplitude.max() * (1 - _PEAK_TIE))]
        return float(x), float(y), float(z)

    @property
    def mean_gain(self) -> float:
        """The mean over the sphere, which is the antenna's efficiency."""
        area = np.sin(np.linspace(0, math.pi, len(self.table)))
        return float(np.average((self.table[..., 0].astype(float) ** 2).mean(1), weights=area))

    def amplitude(self, direction: Tensor) -> Tensor:
        """sqrt(G) (...). Beside a null the spline may dip below 0."""
        return self._interpolate(direction, slice(0, 1))[..., 0].abs()

    def field(self, direction: Tensor) -> Tensor:
        """The complex field (..., 3) in the element's frame, whose squared length is G."""
        return torch.view_as_complex(self._interpolate(direction, slice(1, 7)).unflatten(-1, (3, 2)).contiguous())

    def smoothed(self, round_number: int) -> "TabulatedPattern":
        """The pattern for an early round of a search, counted from 0. It is blurred, so it has fewer local optima."""
        if type(self) is not TabulatedPattern or round_number >= len(_BLURS):
            return self
        from scipy.ndimage import gaussian_filter

        width = _BLURS[round_number]
        if width not in self._blurred:
            rows, columns, _ = self.table.shape
            sigma = (width * (rows - 1) / math.pi, width * columns / (2 * math.pi), 0)
            table = gaussian_filter(self._on_torus(), sigma, mode="wrap")[:rows]
            self._blurred[width] = TabulatedPattern(table, self.name, self.frequency)
        return self._blurred[width]

    def _on_torus(self) -> np.ndarray:
        """The table, continued over its poles so that it is periodic along both axes."""
        table = self.table.astype(float)
        return np.concatenate([table, np.roll(table[-2:0:-1], table.shape[1] // 2, 1)])

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The spline's (R + 3, C + 3, 1 or 7). The cell that begins at (i, j) has `[i : i + 4, j : j + 4]`."""
        from scipy.ndimage import spline_filter1d

        along_rows = spline_filter1d(self._on_torus(), axis=0, mode="grid-wrap")
        periodic = spline_filter1d(along_rows, axis=1, mode="grid-wrap")
        rows, columns, _ = self.table.shape
        return periodic.take(range(-1, rows + 2), 0, mode="wrap").take(range(-1, columns + 2), 1, mode="wrap")

    def amplitude_coefficients(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The coefficients of sqrt(G), flat."""
        return self._flat(device, dtype)[0]

    def _flat(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        if (device, dtype) not in self._tensors:
            with torch.inference_mode(False):
                flat = torch.from_numpy(self.coefficients).flatten(0, 1).T
                self._tensors[device, dtype] = flat.to(device, dtype).contiguous()
        return self._tensors[device, dtype]

    def _interpolate(self, direction: Tensor, channels: slice) -> Tensor:
        rows, columns, _ = self.table.shape
        down, right = down_and_right(direction)
        row, row_weights = _cell((down / math.pi + 0.5) * (rows - 1), rows - 1)
        column, column_weights = _cell((right / (2 * math.pi) + 0.5) * columns, columns - 1)
        steps = torch.arange(4, device=direction.device)
        index = (row * (columns + 3) + column)[..., None, None] + (steps.unsqueeze(-1) * (columns + 3) + steps)
        coefficients = self._flat(direction.device, direction.dtype)[channels].T[index]
        by_row = (coefficients * column_weights[..., None, :, None]).sum(-2)
        return (by_row * row_weights.unsqueeze(-1)).sum(-2)


def _cell(place: Tensor, last: int) -> tuple[Tensor, Tensor]:
    """The cell (...) that holds `place`, and the four weights (..., 4) of the cubic B-spline there."""
    cell = place.detach().nan_to_num(0.0).floor().clamp(0, last)
    t = place - cell
    u = 1 - t
    return cell.long(), torch.stack([u**3, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t**3], -1) / 6
