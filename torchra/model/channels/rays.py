"""The rays from a site to its receivers, as the channel's arithmetic takes them."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchra.manifolds.vectors import reverse_axes
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.trees import converted, map_tensors


@dataclass(frozen=True, eq=False)
class Rays:
    """The A rays that leave the array's centre in each of D drops.

    The R receive antennas fall into G groups. Each group hears rays of its own, and after those the last `shared`
    rays, which makes L in all. With point sources, each antenna is a group with one line of sight, and all share the
    clusters. Traced paths are one group for each receiver, or one in all if they are pooled.

    Attributes:
        direction: (3, A, D) global unit vectors. The drop axis is last, where the channel's arithmetic needs it.
        curvature: (A, D), one over the distance to the source in metres; None for plane waves.
        wavenumbers: (N,) of the subcarriers, in radians per metre.
        gain: (D, N, G, R / G, L), complex: from an isotropic element at the centre, along a ray, to an antenna.
        gain_h: The same for a horizontally polarized element, where `gain` is for a vertical one; None stands for 0.
    """

    direction: Tensor
    curvature: Tensor | None
    wavenumbers: Tensor
    gain: Tensor
    gain_h: Tensor | None = None
    shared: int = 0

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

    def powers(self) -> Tensor:
        """The power gain (D, R, L) of each ray that an antenna hears, at the carrier and in both polarizations."""
        power = squared_magnitude(self.gain[:, 0])
        if self.gain_h is not None:
            power = power + squared_magnitude(self.gain_h[:, 0])
        if self.curvature is not None:
            # The amplitude of free space is proportional to the wavelength.
            power = power * (self.wavenumbers[0] / self.wavenumbers.mean()) ** 2
        return power.flatten(1, 2)

    def _directions(self) -> Tensor:
        """The global direction (D, R, L, 3) of each ray that an antenna hears."""
        groups, rows = self.gain.shape[2:4]
        own, shared = reverse_axes(self.direction).split([self.own, self.shared], 1)
        grouped = torch.cat([own.unflatten(1, (groups, -1)), shared.unsqueeze(1).expand(-1, groups, -1, -1)], 2)
        return grouped.unsqueeze(2).expand(-1, -1, rows, -1, -1).flatten(1, 2)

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
        rays = map_tensors(lambda values: values[index], self, ("gain", "gain_h"))
        return map_tensors(lambda values: values.index_select(-1, index), rays, ("direction", "curvature"))

    def to(self, device: torch.device, dtype: torch.dtype) -> "Rays":
        return map_tensors(partial(converted, device=device, dtype=dtype), self, vars(self))
