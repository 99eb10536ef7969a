"""Drops of users, and the rays that reach them: from point sources or from traced plane waves."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchra.manifolds.vectors import reverse_axes, sqrt_or_zero, unit
from torchra.model.antennas.array import SPEED_OF_LIGHT, PlanarArray
from torchra.model.channels.band import Band
from torchra.model.channels.rays import Rays
from torchra.model.roles import PADDING, has_role

# Pooled paths are summed by a dense matrix, which costs more than it saves beyond this many users.
_MOST_POOLED_USERS = 32
# Paths are pooled if that leaves at most this share of them.
_POOLING_SHARE = 0.8


def rays_to_points(array: PlanarArray, band: Band, points: Tensor) -> Rays:
    """The line of sight to each of `points` (D, P, 3), in float64. Each point is a group of its own."""
    offsets = points.double() - array.centre.to(points.device)
    distance = offsets.norm(dim=-1)
    length = distance[..., None, None]
    gain = _over_band(_free_space(array, length), length, array, band)
    direction = reverse_axes(unit(offsets)).contiguous()
    return Rays(direction, distance.reciprocal().T.contiguous(), _wavenumbers(array, band).to(distance), gain)


def _wavenumbers(array: PlanarArray, band: Band) -> Tensor:
    return array.wavenumber * (1 + band.offsets / array.frequency)


def _free_space(array: PlanarArray, distance: Tensor) -> Tensor:
    """The gain wavelength / (4 pi d) exp(-j k d) over the `distance` d in metres (Friis, 1946)."""
    return torch.polar(array.wavelength / (4 * math.pi * distance), -array.wavenumber * distance)


def _over_band(gain: Tensor, length: Tensor, array: PlanarArray, band: Band) -> Tensor:
    """(D, N, G, R / G, L): the carrier's `gain` of paths through free space, which have that `length` in metres."""
    wavelength_ratios = (array.wavenumber / _wavenumbers(array, band)).to(length)
    return band.delayed(gain, length / SPEED_OF_LIGHT) * wavelength_ratios[:, None, None, None]


@dataclass(frozen=True, eq=False)
class Drops:
    """D drops of up to K receivers, in float64 on the CPU.

    Attributes:
        users: (D, K, 3) positions in metres; NaN pads a drop with fewer users.
        weights: (D, K); 0 for padding, and for receivers that are not users.
        given_roles: (D, K) codes of `ROLES`; None if all receivers are users.
    """

    users: Tensor
    weights: Tensor
    given_roles: Tensor | None = field(default=None, kw_only=True)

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

    @property
    def roles(self) -> Tensor:
        """(D, K) codes of `ROLES`, or `PADDING`."""
        return torch.where(self.present, 0 if self.given_roles is None else self.given_roles, PADDING)

    @property
    def is_user(self) -> Tensor:
        return has_role(self.roles, "user")

    def with_roles(self, codes: Tensor) -> Self:
        """The same drops with the roles `codes` (D, K), where only users keep their weights."""
        codes = codes * self.present
        return replace(self, weights=self.weights * (codes == 0), given_roles=codes) if codes.any() else self

    def user_directions(self, array: PlanarArray) -> Tensor:
        """(D, K, 3) unit vectors from the array's centre; zero for padding."""
        return unit((self.users - array.centre).nan_to_num(0.0))

    def front_directions(self, array: PlanarArray) -> Tensor:
        """The same, and zero also for receivers that are not users, since those may be behind the array."""
        return self.user_directions(array) * self.is_user.unsqueeze(-1)

    @property
    def ray_count(self) -> int:
        raise NotImplementedError

    def rays(self, array: PlanarArray, band: Band) -> Rays:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PointSources(Drops):
    """The paper's section II: a line of sight to each user, and Q clusters that scatter to all of them.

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
        direct = (self.present * to_source[:, :users]).unsqueeze(-1)
        gain = torch.cat([direct, scattered * to_source[:, None, users:]], -1)
        curvature = (exists[..., 0] / distance).T.contiguous()
        length = torch.cat([distance[:, :users, None], distance[:, None, users:] + onward], -1)
        gain = _over_band(gain.unsqueeze(2), length.unsqueeze(2), array, band)
        direction = reverse_axes(unit(offsets)).contiguous()
        return Rays(direction, curvature, _wavenumbers(array, band), gain, shared=self.clusters.shape[1])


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
            """`values` (D, K, L) in the shape of the gains of `Rays`, without the subcarriers."""
            if not pools:
                return values.unsqueeze(2)
            # Most of a trace is padding, so the paths that exist go into one pool per drop.
            owner = (kept // paths).unsqueeze(1) == torch.arange(users, device="cpu").unsqueeze(-1)
            return (values.flatten(1).take_along_dim(kept, 1).unsqueeze(1) * owner).unsqueeze(1)

        # Only one subcarrier is allowed without delays, and at the carrier they have no effect.
        delay = grouped(torch.zeros_like(self.gain.real) if self.delay is None else self.delay)
        tensors = {name: band.delayed(grouped(gain), delay) for name, gain in gains.items()}
        directions = self.direction.flatten(1, 2)
        directions = directions.take_along_dim(kept.unsqueeze(-1), 1) if pools else directions
        return Rays(reverse_axes(directions).contiguous(), None, _wavenumbers(array, band), **tensors)
