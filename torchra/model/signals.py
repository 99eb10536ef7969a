"""What each receiver gets from a design."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps

import torch
from torch import Tensor

from torchra.model.batch import Batch, link_rates
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.beamforming.links import stream_powers


def _computed_once(method: Callable[["Signals"], Tensor]) -> Callable[["Signals"], Tensor]:
    """`inspect` takes a `cached_property` for a method, which misleads tools that list an interface."""

    @wraps(method)
    def cached(signals: "Signals") -> Tensor:
        if method.__name__ not in vars(signals):
            vars(signals)[method.__name__] = method(signals)
        return vars(signals)[method.__name__]

    return cached


@dataclass(frozen=True, eq=False)
class Signals:
    """The differentiable quantities from which objectives and requirements are made. Each is computed at first use.

    K counts all receivers, whatever their roles. The stream of one that is not a user is artificial noise, or a
    probing beam.

    Attributes:
        batch: The drops.
        channel: H `(D, [N,] K, M)`.
        design: The value (D, ...) of every variable, and the "beamformers".
    """

    batch: Batch
    channel: Tensor
    design: Mapping[str, Tensor]

    @property
    def beamformers(self) -> Tensor:
        """W `(D, [N,] M, K)` in sqrt(W)."""
        return self.design["beamformers"]

    @property
    @_computed_once
    def received(self) -> Tensor:
        """Z = H W `(D, [N,] K, K)` in sqrt(W): [k, i] is the amplitude of stream i at receiver k.

        In the uplink, it is the amplitude of user i where user k is decoded.
        """
        left, right = self.batch.link.as_downlink(self.channel, self.beamformers)
        return left @ right

    @property
    @_computed_once
    def rates(self) -> Tensor:
        """(D, K) in bit/s/Hz; 0 for receivers that are not users."""
        return link_rates(self.batch, self.channel, self.beamformers)

    @property
    @_computed_once
    def overheard_rates(self) -> Tensor:
        """(D, K, K) in bit/s/Hz: [k, i] is the rate of receiver k on stream i, with the other streams as noise."""
        snr = squared_magnitude(self.received) / self.batch.noise
        # Subtracting a stream from the total instead would lose the interference at high SNR.
        others = 1 - torch.eye(snr.shape[-1], dtype=snr.dtype, device=snr.device)
        return self.batch.band.mean(torch.log1p(snr / (snr @ others + 1))) / math.log(2)

    @property
    @_computed_once
    def received_power(self) -> Tensor:
        """(D, K) in W: what each receiver gets from all streams, over the whole band."""
        return self.batch.band.with_axis(squared_magnitude(self.received)).sum((1, 3))

    @property
    @_computed_once
    def powers(self) -> Tensor:
        """(D, K) in W: what is sent in each stream, over the whole band."""
        return self.batch.band.with_axis(stream_powers(self.beamformers)).sum(1)
