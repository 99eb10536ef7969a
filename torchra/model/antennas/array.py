"""The rotatable array: one or more panels at one or more sites, each with the same layout of elements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.antennas.patterns import Pattern, is_cosine
from torchra.model.geometry.angles import pan_tilt_to_boresights
from torchra.model.geometry.frames import pose_from_normal
from torchra.model.geometry.mount import Mount

SPEED_OF_LIGHT = 299_792_458.0
# How far a panel reaches beyond the centre of its outermost element, in wavelengths.
_ELEMENT_RADIUS = 0.25

Point = tuple[float, float, float]


@dataclass(frozen=True)
class PlanarArray:
    """An array and its mount, in metres, hertz and radians. Its tensors are float64, on the CPU.

    Attributes:
        layout_wavelengths: One panel's local positions, in place of the grid of `shape` and `spacing_wavelengths`.
        movable_wavelengths: The width and height of the rectangle in which a panel's elements slide, if they do.
        panel_radius: Element m of panel b is at `position + R_b (p_m + panel_radius z)`.
        given_panel_angle: The least angle between two panels' normals; None keeps the panels from touching.
        mount: The limits of each panel's angles.
        site_positions: The centres among which the `panels` are divided equally, if there are several sites.
        site_normals: The unmoved normal of each site's first panel, if not all have `normal`.
        codebook: The pans and tilts of which a moving boresight takes one, if it cannot take any.
        ports: The points of a grid across and down that rectangle, if moving elements sit only on these.
    """

    frequency: float
    position: Point
    shape: tuple[int, int]
    spacing_wavelengths: float
    pattern: Pattern
    polarization: str
    max_steer: float
    normal: Point
    roll: float
    layout_wavelengths: tuple[Point, ...] | None = None
    movable_wavelengths: tuple[float, float] | None = None
    min_spacing_wavelengths: float = 0.5
    panels: int = 1
    panel_radius: float = 0.0
    given_panel_angle: float | None = None
    mount: Mount = field(default_factory=Mount)
    site_positions: tuple[Point, ...] = ()
    site_normals: tuple[Point, ...] = ()
    codebook: tuple[tuple[float, float], ...] | None = None
    ports: tuple[int, int] | None = None

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.frequency

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength

    @property
    def panel_elements(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def elements(self) -> int:
        """M, over all panels."""
        return self.panels * self.panel_elements

    @property
    def element_pairs(self) -> int:
        """How many distances a minimum spacing constrains."""
        return 0 if self.movable_wavelengths is None else self.elements * (self.panel_elements - 1) // 2

    @property
    def codebook_directions(self) -> Tensor | None:
        """The local boresights (C, 3) of the `codebook`."""
        return None if self.codebook is None else pan_tilt_to_boresights(_tensor(self.codebook))

    @property
    def is_one_grid(self) -> bool:
        """Whether it is laid out as in the paper: one uniform grid about the axis on which it turns."""
        return self.layout_wavelengths is None and self.panels == 1 and self.panel_radius == 0

    @property
    def has_paper_elements(self) -> bool:
        """Whether the elements are the paper's: a cosine pattern, with polarization always matched."""
        return is_cosine(self.pattern) and self.polarization == "matched"

    @property
    def centre(self) -> Tensor:
        require(self.site_count == 1, "several sites have no one array.centre; use array.site_centres (sites, 3)")
        return _tensor(self.position)

    @property
    def site_count(self) -> int:
        return len(self.site_positions) or 1

    @property
    def site_panels(self) -> int:
        return self.panels // self.site_count

    @property
    def sites(self) -> list["PlanarArray"]:
        """Each site's own array."""
        one_site = replace(self, panels=self.site_panels, site_positions=(), site_normals=())
        places = zip(self.site_positions or [self.position], self._normals, strict=True)
        return [replace(one_site, position=position, normal=normal) for position, normal in places]

    @property
    def _normals(self) -> tuple[Point, ...]:
        return self.site_normals or (self.normal,) * self.site_count

    def at_sites(self, positions: Sequence[Point], normals: Sequence[Point]) -> "PlanarArray":
        """A copy of this array of one site at each of these `positions`."""
        first = replace(self, position=positions[0], normal=normals[0])
        if len(positions) == 1:
            return first
        panels = self.panels * len(positions)
        return replace(first, panels=panels, site_positions=tuple(positions), site_normals=tuple(normals))

    @property
    def site_centres(self) -> Tensor:
        """(sites, 3) in metres."""
        return _tensor(self.site_positions or [self.position])

    @property
    def site_poses(self) -> Tensor:
        """The unmoved poses (sites, panels of a site, 3, 3)."""
        return self.by_site(self.start_pose)

    @property
    def panel_centres(self) -> Tensor:
        """The points (panels, 3) about which the panels turn."""
        return self.site_centres.repeat_interleave(self.site_panels, 0)

    @property
    def layout(self) -> Tensor:
        """One panel's local positions (M / panels, 3) in wavelengths. In a grid, element `m = mx + my * Mx`."""
        if self.layout_wavelengths is not None:
            return _tensor(self.layout_wavelengths)
        columns, rows = self.shape
        index = torch.arange(self.panel_elements, dtype=torch.float64, device="cpu")
        steps = torch.stack([index % columns - (columns - 1) / 2, index // columns - (rows - 1) / 2, index * 0], -1)
        return steps * self.spacing_wavelengths

    @property
    def element_positions(self) -> Tensor:
        """The unmoved positions (M, 3) in metres, local to each panel and without the radius."""
        return self.layout.repeat(self.panels, 1) * self.wavelength

    @property
    def _outermost(self) -> Tensor:
        """Local points (N, 3) in metres beyond which no element gets."""
        corner = None if self.movable_wavelengths is None else _tensor([(*self.movable_wavelengths, 0)]) / 2
        return (self.layout if corner is None else corner) * self.wavelength

    @property
    def reach(self) -> float:
        """The radius in metres of the ball that the elements sweep."""
        return float((self._outermost + _tensor((0, 0, self.panel_radius))).norm(dim=-1).max())

    @property
    def panel_half_width(self) -> float:
        """The radius in metres of a disc that holds one panel."""
        return float(self._outermost[:, :2].norm(dim=-1).max()) + _ELEMENT_RADIUS * self.wavelength

    @property
    def min_panel_angle(self) -> float:
        """By default the angle at which the rims of two such discs meet."""
        touching = 2 * math.atan2(self.panel_half_width, self.panel_radius)
        return touching if self.given_panel_angle is None else self.given_panel_angle

    @property
    def pose_shape(self) -> tuple[int, ...]:
        """The shape `([panels,] 3, 3)` in which users see a pose. It has no axis for a single panel."""
        return (3, 3) if self.panels == 1 else (self.panels, 3, 3)

    def by_panel(self, pose: Tensor) -> Tensor:
        """(..., panels, 3, 3) from `pose` `(..., *pose_shape)`."""
        return pose.reshape(*pose.shape[: -len(self.pose_shape)], self.panels, 3, 3)

    @property
    def start_pose(self) -> Tensor:
        """The unmoved pose `([panels,] 3, 3)`. Each panel of a site is a further equal turn about the vertical."""
        poses = [_start_poses(tuple(normal), self.roll, self.site_panels) for normal in self._normals]
        return _tensor(poses).view(self.pose_shape)

    def by_site(self, pose: Tensor) -> Tensor:
        """(..., sites, panels of a site, 3, 3) from `pose` `(..., *pose_shape)`."""
        return self.by_panel(pose).unflatten(-3, (self.site_count, -1))

    def element_poses(self, pose: Tensor) -> Tensor:
        """Each element's panel pose (..., M, 3, 3)."""
        return self.by_panel(pose).repeat_interleave(self.panel_elements, -3)

    def to_local(self, pose: Tensor, vectors: Tensor) -> Tensor:
        """One global vector (..., M, 3) for each element, in the frame of its panel."""
        return (vectors.unflatten(-2, (self.panels, -1)) @ self.by_panel(pose)).flatten(-3, -2)

    def to_global(self, pose: Tensor, vectors: Tensor) -> Tensor:
        return self.to_local(pose.mT, vectors)

    def with_radius(self, positions: Tensor) -> Tensor:
        """Local `positions` (..., 3), measured from the point about which the panels turn."""
        return positions + positions.new_tensor((0, 0, self.panel_radius)) if self.panel_radius else positions


@lru_cache(maxsize=1024)
def _start_poses(normal: Point, roll: float, panels: int) -> list[list[list[float]]]:
    x, y, z = pose_from_normal(_tensor(normal), _tensor(roll))
    turn = _tensor(range(panels)).unsqueeze(-1) * (2 * math.pi / panels)
    rows = [turn.cos() * x - turn.sin() * y, turn.sin() * x + turn.cos() * y, z.expand(panels, 3)]
    return torch.stack(rows, 1).tolist()


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
