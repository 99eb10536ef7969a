"""Power limits as data: the groups of elements, or the streams, that share one."""

from dataclasses import dataclass

from torch import Tensor

from torchra.model.beamforming.downlink import squared_magnitude


@dataclass(frozen=True)
class PowerLimits:
    """Each limit holds a sum of |W|^2 over the whole band.

    Attributes:
        groups: The elements fall into this many equal blocks, each with its own limit.
        per_stream: Whether each stream has its own limit, as a user of an uplink has.
        share: Each limit, as a share of the scenario's power.
    """

    groups: int = 1
    per_stream: bool = False
    share: float = 1.0

    @property
    def is_per_element(self) -> bool:
        return self.share < 1

    def use(self, beamformers: Tensor, power: float) -> Tensor:
        """(D, groups, streams or 1): the part of each limit that `beamformers` `(D, [N,] M, streams)` use."""
        drops, *_, elements, streams = beamformers.shape
        parts = squared_magnitude(beamformers).reshape(drops, -1, self.groups, elements // self.groups, streams)
        by_stream = parts.sum((1, 3)) / (power * self.share)
        return by_stream if self.per_stream else by_stream.sum(-1, keepdim=True)

    def scaled(self, beamformers: Tensor, factors: Tensor) -> Tensor:
        """`beamformers`, with the part under each limit multiplied by its entry of `factors`, shaped like `use`."""
        by_element = factors.repeat_interleave(beamformers.shape[-2] // self.groups, 1)
        return (beamformers.movedim(0, -3) * by_element).movedim(-3, 0)

    def budgets(self, powers: Tensor) -> Tensor:
        """For one group: a view (D, B, S) of the streams' `powers` `(D, [N,] K)`, in which each limit sums one row."""
        return powers.view(len(powers), -1, powers.shape[-1] if self.per_stream else 1).mT

    def largest_share(self, shares: Tensor) -> Tensor:
        """(D, 1): how much the streams' `shares` use of the limit that they come nearest to."""
        return self.budgets(shares).sum(-1).amax(-1, keepdim=True)
