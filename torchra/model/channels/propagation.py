"""Drops of users, and the rays that reach them: from point sources or from traced plane waves."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchra.manifolds.vectors import reverse_axes, sqrt_or_zero, unit
from torchra.model.antennas.array import SPEED_OF_LIGHT, PlanarArray
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.band import Band

_GAINS = ("gain", "gain_h", "band_gain", "band_gain_h")
# Pooled paths are summed by a dense matrix, which costs more than it saves beyond this many users.
_MOST_POOLED_USERS = 32
# Paths are pooled if that leaves at most this share of them.
_POOLING_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Rays:
    """The A rays that leave the array's centre in each of D drops.

    The users fall into G groups that each hear their own A / G rays: point sources are one group, since all users
    share the clusters, and traced paths are one group per user unless they are pooled.

    Attributes:
        direction: (3, A, D) global unit vectors. The drop axis is last, where the channel's arithmetic needs it.
        curvature: (A, D), one over the distance to the source in metres; None for plane waves.
        gain: (D, G, K / G, A / G), complex: from an isotropic element at the centre, along a ray, to a user.
        gain_h: The same for a horizontally polarized element, where `gain` is for a vertical one; None stands for 0.
        ratios: (N,), each subcarrier's frequency over the carrier's; None for the narrowband case.
        band_gain: (D, N, G, K / G, A / G), `gain` at those subcarriers.
        band_gain_h: The same for `gain_h`.
    """

    direction: Tensor
    curvature: Tensor | None
    gain: Tensor
    gain_h: Tensor | None = None
    ratios: Tensor | None = None
    band_gain: Tensor | None = None
    band_gain_h: Tensor | None = None

    def powers(self) -> Tensor:
        """The power gain (D, K, A / G) of each ray that a user hears, in both polarizations."""
        power = squared_magnitude(self.gain)
        return (power if self.gain_h is None else power + squared_magnitude(self.gain_h)).flatten(1, 2)

    def _directions(self) -> Tensor:
        """The global direction (D, K, A / G, 3) of each ray that a user hears."""
        grouped = reverse_axes(self.direction).unflatten(1, (self.gain.shape[1], 1, -1))
        return grouped.expand(*self.gain.shape, 3).flatten(1, 2)

    def strongest_directions(self) -> Tensor:
        """The global direction (D, K, 3) of each user's strongest ray."""
        return self._directions().take_along_dim(self.powers().argmax(-1)[..., None, None], 2).squeeze(2)

    def aiming_paths(self, user_directions: Tensor) -> tuple[Tensor, Tensor]:
        """The directions (D, K, L, 3) that are worth aiming at, and their shares (D, K, L) of each user's power.

        Of point sources, only the users' own `user_directions` (D, K, 3) are.
        """
        if self.curvature is not None:
            return user_directions.unsqueeze(2), torch.ones_like(user_directions[..., :1])
        power = self.powers()
        return self._directions(), (power / power.sum(-1, keepdim=True)).nan_to_num(0.0)

    def take(self, index: Tensor) -> "Rays":
        gains: dict[str, Any] = {name: gain[index] for name in _GAINS if (gain := getattr(self, name)) is not None}
        curvature = None if self.curvature is None else self.curvature.index_select(-1, index)
        return replace(self, direction=self.direction.index_select(-1, index), curvature=curvature, **gains)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Rays":
        dtypes = {name: dtype.to_complex() if name in _GAINS else dtype for name in vars(self)}
        return replace(self, **{name: x.to(device, dtypes[name]) for name, x in vars(self).items() if x is not None})


def rays_to_points(array: PlanarArray, band: Band, points: Tensor) -> Rays:
    """The line of sight to each of `points` (D, P, 3), in float64. Each point is a group of its own."""
    offsets = points.double() - array.centre.to(points.device)
    distance = offsets.norm(dim=-1)
    gain = _free_space(array, distance)[..., None, None]
    rays = Rays(reverse_axes(unit(offsets)).contiguous(), distance.reciprocal().T.contiguous(), gain)
    return _over_band(rays, array, band, distance[..., None, None])


def _free_space(array: PlanarArray, distance: Tensor) -> Tensor:
    """The gain wavelength / (4 pi d) exp(-j k d) over the `distance` d in metres."""
    return torch.polar(array.wavelength / (4 * math.pi * distance), -array.wavenumber * distance)


def _over_band(rays: Rays, array: PlanarArray, band: Band, length: Tensor) -> Rays:
    """`rays` through free space with their gains at the subcarriers. `length`, in metres, is shaped like a gain."""
    if not band.axis:
        return rays
    ratios = 1 + band.offsets.to(length) / array.frequency
    # The amplitude of free space is proportional to the wavelength.
    band_gain = band.delayed(rays.gain, length / SPEED_OF_LIGHT) / ratios[:, None, None, None]
    return replace(rays, ratios=ratios, band_gain=band_gain)


@dataclass(frozen=True, eq=False)
class Drops:
    """D drops of up to K users, in float64 on the CPU.

    Attributes:
        users: (D, K, 3) positions in metres; NaN pads a drop with fewer users.
        weights: (D, K); 0 for padding.
    """

    users: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.users)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        # A recipe no longer describes a part of the drops.
        part: dict[str, Any] = {name: x[rows] if torch.is_tensor(x) else None for name, x in vars(self).items()}
        return replace(self, **part)

    @property
    def present(self) -> Tensor:
        """(D, K), False for padding."""
        return self.users[..., 0].isfinite()

    def user_directions(self, array: PlanarArray) -> Tensor:
        """(D, K, 3) unit vectors from the array's centre; zero for padding."""
        return unit((self.users - array.centre).nan_to_num(0.0))

    @property
    def ray_count(self) -> int:
        raise NotImplementedError

    def rays(self, array: PlanarArray, band: Band) -> Rays:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PointSources(Drops):
    """The paper's propagation: a line of sight to each user, and Q clusters that scatter to all of them.

    Attributes:
        clusters: (D, Q, 3) positions in metres; NaN pads.
        cross_sections: (D, Q) in square metres.
        phases: (D, Q, K) scattering phases in radians.
        recipe: The settings that drew these drops at random, if any did.
    """

    clusters: Tensor
    cross_sections: Tensor
    phases: Tensor
    recipe: dict[str, Any] | None = None

    @property
    def ray_count(self) -> int:
        return self.users.shape[1] + self.clusters.shape[1]

    def rays(self, array: PlanarArray, band: Band) -> Rays:
        # The phase over the whole distance is taken here, in float64; float32 sees only the part across the array.
        sources = torch.cat([self.users, self.clusters], 1)
        exists = sources[..., :1].isfinite()
        users = self.users.shape[1]
        # Padding gets harmless values before any arithmetic, because a NaN would reach the gradients.
        offsets = torch.where(exists, sources - array.centre, 1.0)
        distance = offsets.norm(dim=-1)
        to_source = _free_space(array, distance)
        linked = exists[:, :users, None] & exists[:, None, users:]
        onward = torch.where(linked, sources[:, :users, None] - sources[:, None, users:], 1.0).norm(dim=-1)
        scattering = sqrt_or_zero(self.cross_sections.unsqueeze(1) / (4 * math.pi)) * linked[..., 0]
        scattered = torch.polar(onward.reciprocal(), self.phases.mT - array.wavenumber * onward) * scattering
        gain = torch.cat([torch.diag_embed(self.present.to(scattered.dtype)), scattered], -1) * to_source.unsqueeze(1)
        curvature = (exists[..., 0] / distance).T.contiguous()
        rays = Rays(reverse_axes(unit(offsets)).contiguous(), curvature, gain.unsqueeze(1))
        length = distance.unsqueeze(1) + torch.nn.functional.pad(onward, (users, 0))
        return _over_band(rays, array, band, length.unsqueeze(1))


@dataclass(frozen=True, eq=False)
class PlaneWaves(Drops):
    """Traced propagation: up to L plane waves to each user.

    Attributes:
        gain: (D, K, L), complex: the baseband coefficient of an isotropic element at the array's centre; 0 pads.
        direction: (D, K, L, 3) global unit departure vectors.
        gain_h: Like `gain`, for a field along the global phi-hat, where `gain` is for theta-hat; None if not traced.
        delay: (D, K, L) in seconds; None if it is not known.
    """

    gain: Tensor
    direction: Tensor
    gain_h: Tensor | None = None
    delay: Tensor | None = None

    @property
    def ray_count(self) -> int:
        return self.gain.shape[1] * self.gain.shape[2]

    def rays(self, array: PlanarArray, band: Band) -> Rays:
        gains = {"gain": self.gain}
        if array.polarization != "matched" and self.gain_h is not None:
            gains["gain_h"] = self.gain_h
        _, users, paths = self.gain.shape
        used = (torch.stack(list(gains.values())) != 0).any(0).flatten(1)
        most = max(1, int(used.sum(-1).max()))
        pools = users <= _MOST_POOLED_USERS and most < _POOLING_SHARE * users * paths
        kept = (~used).to(torch.uint8).argsort(dim=-1, stable=True)[:, :most]

        def grouped(values: Tensor) -> Tensor:
            """(D, G, K / G, A / G) from `values` (D, K, L)."""
            if not pools:
                return values.unsqueeze(2)
            # Most of a trace is padding, so the paths that exist go into one pool per drop.
            owner = (kept // paths).unsqueeze(1) == torch.arange(users, device="cpu").unsqueeze(-1)
            return (values.flatten(1).take_along_dim(kept, 1).unsqueeze(1) * owner).unsqueeze(1)

        tensors = {name: grouped(gain) for name, gain in gains.items()}
        if band.axis:
            assert self.delay is not None
            tensors |= {f"band_{name}": band.delayed(gain, grouped(self.delay)) for name, gain in tensors.items()}
            tensors["ratios"] = 1 + band.offsets / array.frequency
        directions = self.direction.flatten(1, 2)
        directions = directions.take_along_dim(kept.unsqueeze(-1), 1) if pools else directions
        return Rays(reverse_axes(directions).contiguous(), None, **tensors)
