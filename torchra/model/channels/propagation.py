"""Drops of users, and the rays that reach them: from point sources or from traced plane waves."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchra.manifolds.vectors import reverse_axes, sqrt_or_zero, unit
from torchra.model.antennas.array import SPEED_OF_LIGHT, PlanarArray
from torchra.model.antennas.terminal import Terminal
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.band import Band
from torchra.model.channels.rays import Rays
from torchra.model.roles import PADDING, has_role

# Pooled paths are summed by a dense matrix, which costs more than it saves beyond this many users.
_MOST_POOLED_USERS = 32
# Paths are pooled if that leaves at most this share of them.
_POOLING_SHARE = 0.8
SAME_PLACE_M = 1e-3
"""Sites that are this near to each other are sectors of one mast."""


def rays_to_points(array: PlanarArray, band: Band, points: Tensor) -> Rays:
    """The line of sight from each site to each of `points` (D, P, 3), in float64."""
    offsets = _from_each_site(array, points.double())
    distance = offsets.norm(dim=-1)
    length = distance[..., None, None]
    gain = _over_band(_free_space(array, length), length, array, band)
    direction = reverse_axes(unit(offsets)).contiguous()
    return Rays(direction, distance.reciprocal().T.contiguous(), _wavenumbers(array, band).to(distance), gain)


def _from_each_site(array: PlanarArray, points: Tensor) -> Tensor:
    """The vectors (D sites, P, 3) to `points` (D, P, 3)."""
    return (points.unsqueeze(1) - array.site_centres.to(points.device).unsqueeze(1)).flatten(0, 1)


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
        given_serving: (D, K), the site of each receiver, or -1 for its default one; None if all have that.
        recipe: The settings that drew these drops at random, if any did.
    """

    users: Tensor
    weights: Tensor
    given_roles: Tensor | None = field(default=None, kw_only=True)
    given_serving: Tensor | None = field(default=None, kw_only=True)
    recipe: dict[str, Any] | None = field(default=None, kw_only=True)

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

    def with_serving(self, sites: Tensor) -> Self:
        """The same drops, served by the `sites` (D, K), where -1 leaves a receiver its default one."""
        sites = torch.where(self.present, sites, -1)
        return replace(self, given_serving=sites) if (sites >= 0).any() else self

    def serving(self, array: PlanarArray) -> Tensor:
        """The site (D, K) of each receiver. Of sites in the same place, it is the one that faces it best."""
        if array.site_count == 1:
            return torch.zeros_like(self.weights, dtype=torch.int64)
        offsets = _from_each_site(array, self.users).unflatten(0, (len(self), -1)).nan_to_num(0.0)
        centres = array.site_centres
        is_same_place = (centres.unsqueeze(1) - centres).norm(dim=-1) <= SAME_PLACE_M
        is_best = is_same_place[self._best_sites(offsets)].mT
        facing = (unit(offsets) @ array.site_poses[..., 2].mT).amax(-1)
        default = torch.where(is_best, facing, -2).argmax(1)
        return default if self.given_serving is None else default.where(self.given_serving < 0, self.given_serving)

    def _best_sites(self, offsets: Tensor) -> Tensor:
        """(D, K), for the `offsets` (D, sites, K, 3) of the receivers from the sites."""
        raise NotImplementedError

    def user_directions(self, array: PlanarArray) -> Tensor:
        """(D, K, 3) unit vectors from the centre of each receiver's site; zero for padding."""
        return unit((self.users - array.site_centres[self.serving(array)]).nan_to_num(0.0))

    def front_directions(self, array: PlanarArray) -> Tensor:
        """The same, and zero also for receivers that are not users, since those may be behind the array."""
        return self.user_directions(array) * self.is_user.unsqueeze(-1)

    @property
    def ray_count(self) -> int:
        """From one site, to one antenna of each receiver."""
        raise NotImplementedError

    def rays(self, array: PlanarArray, band: Band, terminal: Terminal) -> Rays:
        """From each site to each unmoved antenna of the receivers."""
        rays = self._central_rays(array, band, with_arrivals=not terminal.is_point)
        if terminal.antennas > 1:
            offsets = terminal.layout.repeat(self.users.shape[1], 1) * array.wavelength
            rays = rays.repeated(terminal.antennas).shifted(offsets.expand(len(rays), -1, -1))
        if terminal.movable_wavelengths is None:
            return replace(rays, arrival=None, arrival_curvature=None)
        return rays

    def _central_rays(self, array: PlanarArray, band: Band, with_arrivals: bool) -> Rays:
        """To the receivers' own positions."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PointSources(Drops):
    """The paper's section II: a line of sight to each user, and Q clusters that scatter to all of them.

    Attributes:
        clusters: (D, Q, 3) positions in metres; NaN pads.
        cross_sections: (D, Q) in square metres.
        phases: (D, Q, K) scattering phases in radians.
    """

    clusters: Tensor
    cross_sections: Tensor
    phases: Tensor

    @property
    def ray_count(self) -> int:
        return self.users.shape[1] + self.clusters.shape[1]

    def _best_sites(self, offsets: Tensor) -> Tensor:
        return offsets.norm(dim=-1).argmin(1)

    def _central_rays(self, array: PlanarArray, band: Band, with_arrivals: bool) -> Rays:
        def for_each_site(values: Tensor) -> Tensor:
            return values.repeat_interleave(array.site_count, 0)

        # The phase over the whole distance is taken here, in float64; float32 sees only the part across the array.
        sources = torch.cat([self.users, self.clusters], 1)
        exists = sources[..., :1].isfinite()
        users = self.users.shape[1]
        # Padding gets harmless values before any arithmetic, because a NaN would reach the gradients.
        linked = exists[:, :users, None] & exists[:, None, users:]
        to_clusters = for_each_site(torch.where(linked, sources[:, None, users:] - sources[:, :users, None], 1.0))
        exists = for_each_site(exists)
        offsets = torch.where(exists, _from_each_site(array, sources), 1.0)
        distance = offsets.norm(dim=-1)
        onward = to_clusters.norm(dim=-1)

        to_source = _free_space(array, distance)
        scattering = for_each_site(sqrt_or_zero(self.cross_sections.unsqueeze(1) / (4 * math.pi)) * linked[..., 0])
        scattered = torch.polar(onward.reciprocal(), for_each_site(self.phases.mT) - array.wavenumber * onward)
        direct = exists[:, :users] * to_source[:, :users, None]
        gain = torch.cat([direct, scattered * scattering * to_source[:, None, users:]], -1)
        length = torch.cat([distance[:, :users, None], distance[:, None, users:] + onward], -1)
        gain = _over_band(gain.unsqueeze(2), length.unsqueeze(2), array, band)

        curvature = (exists[..., 0] / distance).T.contiguous()
        direction = reverse_axes(unit(offsets)).contiguous()
        rays = Rays(direction, curvature, _wavenumbers(array, band), gain, shared=self.clusters.shape[1])
        if not with_arrivals:
            return rays
        backwards = torch.cat([-offsets[:, :users, None], to_clusters], 2)
        # Padding counts as a plane wave, so that no antenna can come to lie on its source.
        is_real = torch.cat([exists[:, :users], for_each_site(linked[..., 0])], -1)
        return replace(rays, arrival=unit(backwards), arrival_curvature=is_real / backwards.norm(dim=-1))


@dataclass(frozen=True, eq=False)
class PlaneWaves(Drops):
    """Traced or random propagation: up to L plane waves to each receiver.

    Attributes:
        gain: `(D, [sites,] K, L)`, complex: the coefficient of an isotropic element at the site's centre; 0 pads.
        direction: `(D, [sites,] K, L, 3)` global unit departure vectors.
        gain_h: Like `gain`, for a field along the global phi-hat, where `gain` is for theta-hat; None if not traced.
        delay: Like `gain`, in seconds; None if it is not known.
        arrival: Like `direction`, from the receiver towards where the wave comes from; None if it is not known.
    """

    gain: Tensor
    direction: Tensor
    gain_h: Tensor | None = None
    delay: Tensor | None = None
    arrival: Tensor | None = None

    @property
    def ray_count(self) -> int:
        return self.gain.shape[-2] * self.gain.shape[-1]

    def _best_sites(self, offsets: Tensor) -> Tensor:
        gains = (gain for gain in (self.gain, self.gain_h) if gain is not None)
        return torch.stack(list(map(squared_magnitude, gains))).sum((0, -1)).argmax(1)

    def _central_rays(self, array: PlanarArray, band: Band, with_arrivals: bool) -> Rays:
        users, paths = self.gain.shape[-2:]
        gains = {"gain": self.gain}
        if array.polarization != "matched" and self.gain_h is not None:
            gains["gain_h"] = self.gain_h
        used = (torch.stack(list(gains.values())) != 0).any(0).reshape(-1, users * paths)
        most = max(1, int(used.sum(-1).max()))
        pools = users <= _MOST_POOLED_USERS and most < _POOLING_SHARE * users * paths
        kept = (~used).to(torch.uint8).argsort(dim=-1, stable=True)[:, :most]

        def grouped(values: Tensor) -> Tensor:
            """(D sites, G, K / G, L) from `values` that are shaped like `gain`."""
            if not pools:
                return values.reshape(-1, users, 1, paths)
            # Most of a trace is padding, so the paths that exist go into one pool per drop.
            owner = (kept // paths).unsqueeze(1) == torch.arange(users, device="cpu").unsqueeze(-1)
            return (values.reshape(used.shape).take_along_dim(kept, 1).unsqueeze(1) * owner).unsqueeze(1)

        def listed(vectors: Tensor) -> Tensor:
            """(D sites, A, 3) from `vectors` that are shaped like `direction`."""
            vectors = vectors.reshape(*used.shape, 3)
            return vectors.take_along_dim(kept.unsqueeze(-1), 1) if pools else vectors

        # Only one subcarrier is allowed without delays, and at the carrier they have no effect.
        delay = grouped(torch.zeros_like(self.gain.real) if self.delay is None else self.delay)
        tensors: dict[str, Any] = {name: band.delayed(grouped(gain), delay) for name, gain in gains.items()}
        if with_arrivals and self.arrival is not None:
            tensors["arrival"] = listed(self.arrival).unflatten(1, (delay.shape[1], -1))
        return Rays(reverse_axes(listed(self.direction)).contiguous(), None, _wavenumbers(array, band), **tensors)
