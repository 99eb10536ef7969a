"""Drops as working tensors on a device."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchra.model.array import PlanarArray
from torchra.model.channel import channel
from torchra.model.downlink import rates
from torchra.model.patterns import Pattern
from torchra.model.propagation import Rays


@dataclass(frozen=True, eq=False)
class Batch:
    """D drops of K users, ready to compute with. `Scenario.batch` makes one.

    user_directions: (D, K, 3) unit vectors from the array's centre; zero for padding.
    weights: (D, K); zero for padding.
    power, noise: in W.
    """

    array: PlanarArray
    rays: Rays
    element_positions: Tensor
    user_directions: Tensor
    weights: Tensor
    power: float
    noise: float

    def __len__(self) -> int:
        return len(self.weights)

    def channel(self, pose: Tensor, boresights: Tensor, *, analytic: bool = True) -> Tensor:
        """h[k, m] (D, K, M) for `pose` (D, 3, 3) and local `boresights` (D, M, 3); either may be one for all drops.

        `analytic=False` differentiates by plain autograd, which also gives second derivatives.
        """
        pose, boresights = pose.expand(len(self), 3, 3), boresights.expand(len(self), self.array.elements, 3)
        return channel(pose, boresights, self.rays, self.array, self.element_positions, analytic=analytic)

    def rates(self, pose: Tensor, boresights: Tensor, beamformers: Tensor, *, analytic: bool = True) -> Tensor:
        """(D, K) in bit/s/Hz, for complex `beamformers` (D, M, K) in sqrt(W)."""
        return rates(self.channel(pose, boresights, analytic=analytic), beamformers, self.noise, analytic=analytic)

    def wsr(self, user_rates: Tensor) -> Tensor:
        """The weighted sum (..., D) of `user_rates` (..., D, K)."""
        return (user_rates * self.weights).sum(-1)

    def unmoved(self) -> tuple[Tensor, Tensor]:
        """The start pose (D, 3, 3), and boresights (D, M, 3) along the normal."""
        boresights = self.weights.new_zeros(len(self), self.array.elements, 3)
        boresights[..., 2] = 1
        return self.array.start_pose.to(boresights).repeat(len(self), 1, 1), boresights

    def path_power(self) -> Tensor:
        """(D, K): the power gain of all paths from an isotropic element to each user."""
        gains = [gain for gain in (self.rays.gain, self.rays.gain_h) if gain is not None]
        return torch.cat(gains, -1).abs().square().sum(-1).flatten(1)

    def best_snr(self) -> Tensor:
        """(D,): the SNR of each drop's strongest user at full power, with isotropic elements."""
        return self.path_power().amax(-1) * (self.array.elements * self.power / self.noise)

    def counted_weights(self) -> Tensor:
        """The weights (D, K), with 0 for a user that has no path."""
        return self.weights * (self.path_power() > 0)

    def take(self, index: Tensor) -> "Batch":
        """The drops at `index`, which may repeat."""
        return replace(
            self, rays=self.rays.take(index), user_directions=self.user_directions[index], weights=self.weights[index]
        )

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Batch":
        device, dtype = torch.device(device or self.weights.device), dtype or self.weights.dtype
        return replace(
            self,
            rays=self.rays.to(device, dtype),
            element_positions=self.element_positions.to(device, dtype),
            user_directions=self.user_directions.to(device, dtype),
            weights=self.weights.to(device, dtype),
        )

    def with_pattern(self, pattern: Pattern) -> "Batch":
        return replace(self, array=replace(self.array, pattern=pattern))
