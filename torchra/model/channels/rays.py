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

    The users fall into G groups that each hear their own A / G rays: point sources are one group, since all users
    share the clusters, and traced paths are one group per user unless they are pooled.

    Attributes:
        direction: (3, A, D) global unit vectors. The drop axis is last, where the channel's arithmetic needs it.
        curvature: (A, D), one over the distance to the source in metres; None for plane waves.
        wavenumbers: (N,) of the subcarriers, in radians per metre.
        gain: (D, N, G, K / G, A / G), complex: from an isotropic element at the centre, along a ray, to a user.
        gain_h: The same for a horizontally polarized element, where `gain` is for a vertical one; None stands for 0.
    """

    direction: Tensor
    curvature: Tensor | None
    wavenumbers: Tensor
    gain: Tensor
    gain_h: Tensor | None = None

    def powers(self) -> Tensor:
        """The power gain (D, K, A / G) of each ray that a user hears, at the carrier and in both polarizations."""
        power = squared_magnitude(self.gain[:, 0])
        if self.gain_h is not None:
            power = power + squared_magnitude(self.gain_h[:, 0])
        if self.curvature is not None:
            # The amplitude of free space is proportional to the wavelength.
            power = power * (self.wavenumbers[0] / self.wavenumbers.mean()) ** 2
        return power.flatten(1, 2)

    def _directions(self) -> Tensor:
        """The global direction (D, K, A / G, 3) of each ray that a user hears."""
        grouped = reverse_axes(self.direction).unflatten(1, (self.gain.shape[2], 1, -1))
        return grouped.expand(-1, *self.gain.shape[2:], 3).flatten(1, 2)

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
