"""The rays from a site to its receivers, as the channel's arithmetic takes them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchra.manifolds.vectors import reverse_axes
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.trees import converted, map_tensors

_TENSORS = ("direction", "curvature", "wavenumbers", "gain", "gain_h", "arrival", "arrival_curvature")


@dataclass(frozen=True, eq=False)
class Rays:
    """The A rays that leave a site's centre in each of D drops. With several sites, each site of a drop counts as one.

    The R receive antennas fall into G groups. Each group hears rays of its own, and after those the last `shared`
    rays, which makes L in all. With point sources, each antenna is a group with one line of sight, and all share the
    clusters. Traced paths are one group for each receiver, or one in all if they are pooled.

    Attributes:
        direction: (3, A, D) global unit vectors. The drop axis is last, where the channel's arithmetic needs it.
        curvature: (A, D), one over the distance to the source in metres; None for plane waves.
        wavenumbers: (N,) of the subcarriers, in radians per metre.
        gain: (D, N, G, R / G, L), complex: from an isotropic element at the centre, along a ray, to an antenna.
        gain_h: The same for a horizontally polarized element, where `gain` is for a vertical one; None stands for 0.
        arrival: (D, G, L, 3) global unit vectors from an antenna towards where each ray comes from, if they are needed.
        arrival_curvature: (D, G, L), one over the distance to that point; None for plane waves.
    """

    direction: Tensor
    curvature: Tensor | None
    wavenumbers: Tensor
    gain: Tensor
    gain_h: Tensor | None = None
    shared: int = 0
    arrival: Tensor | None = None
    arrival_curvature: Tensor | None = None

    def __len__(self) -> int:
        return len(self.gain)

    @property
    def rows(self) -> int:
        """R."""
        return self.gain.shape[2] * self.gain.shape[3]

    @property
    def own(self) -> int:
        """How many of the A rays belong to one group only."""
        return self.direction.shape[1] - self.shared

    @cached_property
    def powers(self) -> Tensor:
        """The power gain (D, R, L) of each ray that an antenna hears, at the carrier and in both polarizations."""
        power = squared_magnitude(self.gain[:, 0])
        if self.gain_h is not None:
            power = power + squared_magnitude(self.gain_h[:, 0])
        if self.curvature is not None:
            # The amplitude of free space is proportional to the wavelength.
            power = power * (self.wavenumbers[0] / self.wavenumbers.mean()) ** 2
        return power.flatten(1, 2)

    @cached_property
    def directions(self) -> Tensor:
        """The global direction (D, R, L, 3) of each ray that an antenna hears."""
        groups, rows = self.gain.shape[2:4]
        own, shared = reverse_axes(self.direction).split([self.own, self.shared], 1)
        grouped = torch.cat([own.unflatten(1, (groups, -1)), shared.unsqueeze(1).expand(-1, groups, -1, -1)], 2)
        return grouped.unsqueeze(2).expand(-1, -1, rows, -1, -1).flatten(1, 2)

    def take(self, index: Tensor) -> "Rays":
        rays = map_tensors(lambda values: values[index], self, ("gain", "gain_h", "arrival", "arrival_curvature"))
        return map_tensors(lambda values: values.index_select(-1, index), rays, ("direction", "curvature"))

    def to(self, device: torch.device, dtype: torch.dtype) -> "Rays":
        return map_tensors(partial(converted, device=device, dtype=dtype), self, _TENSORS)

    def repeated(self, antennas: int) -> "Rays":
        """With that many antennas in the place of each one."""
        if self.curvature is None:
            return map_tensors(lambda gain: gain.repeat_interleave(antennas, 3), self, ("gain", "gain_h"))
        groups = torch.arange(self.own, device=self.gain.device).repeat_interleave(antennas)
        sources = torch.cat([groups, torch.arange(self.own, self.own + self.shared, device=groups.device)])
        rays = map_tensors(lambda values: values.index_select(-2, sources), self, ("direction", "curvature"))
        rays = map_tensors(lambda values: values[:, groups], rays, ("arrival", "arrival_curvature"))
        return replace(rays, gain=self.gain[:, :, groups])

    def shifted(self, offsets: Tensor) -> "Rays":
        """With the antennas moved by the global `offsets` (D, R, 3) in metres. It is exact, and differentiable."""
        assert self.arrival is not None
        grouped = offsets.unflatten(1, self.gain.shape[2:4])
        advance = grouped @ self.arrival.mT
        if self.arrival_curvature is None:
            return self._with_factor(advance, torch.ones_like(advance))
        # The spherical wave of `ray_channel`, at the other end of the ray.
        kappa = self.arrival_curvature.unsqueeze(2)
        half_t = advance - kappa * grouped.square().sum(-1, keepdim=True) / 2
        ratio = (1 - 2 * kappa * half_t).sqrt()
        rays = self._with_factor(2 * half_t / (1 + ratio), 1 / ratio)
        arrival = (self.arrival - kappa.mT * grouped) / ratio.mT
        arrival_curvature = self.arrival_curvature / ratio.squeeze(2)
        # A line of sight also leaves the site in another direction.
        assert self.curvature is not None
        direction = torch.cat([-reverse_axes(arrival[:, :, 0]), self.direction[:, self.own :]], 1)
        curvature = torch.cat([arrival_curvature[:, :, 0].T, self.curvature[self.own :]])
        rays = replace(rays, direction=direction, curvature=curvature)
        return replace(rays, arrival=arrival, arrival_curvature=arrival_curvature)

    def _with_factor(self, advance: Tensor, amplitude: Tensor) -> "Rays":
        """With each path shorter by `advance` (D, G, R / G, L) in metres, and stronger by the factor `amplitude`."""
        phase = advance.unsqueeze(1) * self.wavenumbers[:, None, None, None]
        amplitude = amplitude.unsqueeze(1)
        factor = torch.complex(amplitude * phase.cos(), amplitude * phase.sin())
        return map_tensors(lambda gain: gain * factor, self, ("gain", "gain_h"))
