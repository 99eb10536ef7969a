"""What each receiver gets from a design."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any

from torch import Tensor

from torchra.manifolds.vectors import sqrt_or_zero
from torchra.model.batch import Batch, received_rates
from torchra.model.beamforming.downlink import squared_magnitude, unit_vectors
from torchra.model.beamforming.links import Uplink, stream_powers
from torchra.model.beamforming.mimo import overheard_rates


def _computed_once(method: Callable[[Any], Tensor]) -> Callable[[Any], Tensor]:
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

    K counts all receivers, whatever their roles. The streams of one that is not a user are artificial noise, or
    probing beams.

    Attributes:
        batch: The drops.
        channel: H `(D, [N,] K antennas, M)`.
        design: The value (D, ...) of every variable, and the "beamformers".
    """

    batch: Batch
    channel: Tensor
    design: Mapping[str, Tensor]

    @property
    def beamformers(self) -> Tensor:
        """W `(D, [N,] M, K streams)` in sqrt(W)."""
        return self.design["beamformers"]

    @property
    @_computed_once
    def received(self) -> Tensor:
        """Z = H W `(D, [N,] K antennas, K streams)` in sqrt(W): [k, i] is the amplitude of stream i at antenna k.

        In the uplink, it is the amplitude of user i where user k is decoded.
        """
        left, right = self.batch.link.as_downlink(self.channel, self.beamformers)
        return left @ right

    @property
    @_computed_once
    def rates(self) -> Tensor:
        """(D, K) in bit/s/Hz; 0 for receivers that are not users."""
        return received_rates(self.batch, self.received)

    @property
    @_computed_once
    def overheard_rates(self) -> Tensor:
        """(D, K, K) in bit/s/Hz: [k, i] is the rate of receiver k on the streams of i, with the others as noise."""
        batch = self.batch
        return batch.band.mean(overheard_rates(self.received * batch.noise**-0.5, batch.weights.shape[1]))

    @property
    @_computed_once
    def received_power(self) -> Tensor:
        """(D, K) in W: what each receiver gets from all streams, at all its antennas and over the whole band."""
        return self._by_receiver(squared_magnitude(self.received).sum(-1))

    @property
    @_computed_once
    def powers(self) -> Tensor:
        """(D, K) in W: what is sent in each receiver's streams, over the whole band."""
        return self._by_receiver(self._stream_powers())

    def _stream_powers(self) -> Tensor:
        return stream_powers(self.beamformers)

    def _by_receiver(self, powers: Tensor) -> Tensor:
        """(D, K) from `powers` `(D, [N,] K antennas or K streams)`."""
        return self.batch.band.with_axis(powers).unflatten(-1, (self.batch.weights.shape[1], -1)).sum((1, 3))


@dataclass(frozen=True, eq=False)
class _BlockSignals(Signals):
    blocks: Tensor

    @property
    @_computed_once
    def received(self) -> Tensor:
        batch = self.batch
        channel = batch.cells.split(batch.band.with_axis(self.channel))
        if isinstance(batch.link, Uplink):
            amplitudes = sqrt_or_zero(batch.band.with_axis(self._stream_powers())).unsqueeze(-2)
            return batch.band.as_public(batch.cells.by_stream(channel @ unit_vectors(self.blocks, -2)).mT * amplitudes)
        return batch.band.as_public(batch.cells.by_stream(channel @ self.blocks))

    def _stream_powers(self) -> Tensor:
        powers = self.batch.cells.by_stream(stream_powers(self.blocks).unsqueeze(-2))
        return self.batch.band.as_public(powers.squeeze(-2))


class _WithBeamformers(Mapping[str, Tensor]):
    """A design, whose whole "beamformers" are made from their blocks only if they are read."""

    def __init__(self, batch: Batch, design: Mapping[str, Tensor], blocks: Tensor) -> None:
        self._design = {**design, "beamformers": blocks}
        self._batch = batch

    def __getitem__(self, name: str) -> Tensor:
        values = self._design[name]
        return self._batch.band.as_public(self._batch.cells.beamformers(values)) if name == "beamformers" else values

    def __iter__(self) -> Iterator[str]:
        return iter(self._design)

    def __len__(self) -> int:
        return len(self._design)


def signals_of_blocks(batch: Batch, channel: Tensor, design: Mapping[str, Tensor], blocks: Tensor) -> Signals:
    """The signals of beamformers that are given as the `blocks` of `batch.cells`."""
    return _BlockSignals(batch, channel, _WithBeamformers(batch, design, blocks), blocks)
