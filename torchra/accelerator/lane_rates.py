"""The formulations whose rates have a kernel, between a channel in lanes and their objective."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchra.formulations.capacity import DirtyPaper, SuccessiveCancellation
from torchra.formulations.dual import Dual
from torchra.formulations.fixed_precoder import ZF_LOADING, FixedPrecoder
from torchra.formulations.formulation import Formulation
from torchra.formulations.max_min import MaxMin
from torchra.formulations.powers import CountedFullPowers, FullPowers, SumPower, UserPowers
from torchra.formulations.sum_rate import DownlinkSumRate, SumRate
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import empty_lanes
from torchra.kernels.mmse import UplinkRates
from torchra.kernels.precoded import PrecodedRates
from torchra.model.batch import Batch
from torchra.model.beamforming.links import Uplink
from torchra.model.geometry.targets import strongest_directions

Lanes = Mapping[str, np.ndarray]
ToLanes = Callable[[Tensor], np.ndarray]
"""Lays out values that have one row per drop."""
# In radians.
_PARALLEL = 1e-5
_POWERS = (SumPower, UserPowers, FullPowers, CountedFullPowers)


class LaneRates(Protocol):
    """Here each subcarrier is a block of its own."""

    def __init__(self, formulation: Any, batch: Batch, lanes: ToLanes) -> None: ...

    @staticmethod
    def accepted_goal(formulation: Any, batch: Batch) -> Dual | None:
        """What gives the function of the rates and the precision; None if the kernel does not cover these drops."""
        ...

    def forward(self, channel: np.ndarray, design: Lanes) -> np.ndarray:
        """(blocks N, K, 16), from the `channel` (blocks N, K M 2, 16)."""
        ...

    def backward(self, grad_rates: np.ndarray, channel: np.ndarray | None, grads: Lanes) -> None:
        """Writes the inner variables' `grads`, and replaces any `channel` by its gradient."""
        ...


def _has_parallel_users(batch: Batch) -> bool:
    """Whether two users have the same strongest direction. Only then are channels dependent in every geometry."""
    directions = strongest_directions(batch)[:, 0].double()
    heard = batch.present & (batch.path_power() > 0)
    apart = (directions.unsqueeze(1) - directions.unsqueeze(2)).square().sum(-1)
    return bool(((apart < _PARALLEL**2) & heard.unsqueeze(1) & heard.unsqueeze(2)).triu(1).any())


class _DualRates:
    @staticmethod
    def accepted_goal(formulation: Dual, batch: Batch) -> Dual | None:
        powers = type(formulation.powers)
        # The chain rule below has one amplitude for each stream, and equal weights if users are cancelled.
        has_spectra = powers is UserPowers and batch.band.subcarriers > 1
        is_unequal = formulation.cancels and bool((batch.present & (batch.weights == 0)).any())
        return formulation if powers in _POWERS and not has_spectra and not is_unequal else None

    def __init__(self, formulation: Dual, batch: Batch, lanes: ToLanes) -> None:
        powers = formulation.powers
        users, elements = batch.channel_shape[-2:]
        full = powers.amplitudes(batch, {}) if isinstance(powers, FullPowers) else batch.band.spread(batch.weights > 0)
        self._senders = lanes(full.expand(batch.channel_shape[:-1])) * math.sqrt(batch.power / batch.noise)
        real = self._senders.dtype
        blocks = len(self._senders) * batch.band.subcarriers
        self._kernel = UplinkRates(real, blocks, users, elements, formulation.cancels)
        self._shape = (blocks, users, WIDTH)
        self._unused = empty_lanes(real, blocks, 0)
        self._on_sphere = isinstance(powers, SumPower)

    def forward(self, channel: np.ndarray, design: Lanes) -> np.ndarray:
        self._shares = design.get("amplitudes", 1.0)
        if self._on_sphere:
            self._length = np.sqrt(_inner(self._shares, self._shares))
            self._shares = self._shares / self._length
        return self._kernel.forward(channel, (self._shares * self._senders).reshape(self._shape))

    def backward(self, grad_rates: np.ndarray, channel: np.ndarray | None, grads: Lanes) -> None:
        grad = self._kernel.backward(grad_rates, self._unused if channel is None else channel)
        if "amplitudes" in grads:
            grad = grad.reshape(self._senders.shape) * self._senders
            if self._on_sphere:
                grad = (grad - self._shares * _inner(grad, self._shares)) / self._length
            grads["amplitudes"][:] = grad


def _inner(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    return np.einsum("bkl,bkl->bl", a, b)[:, None]


class _FixedPrecoderRates:
    @staticmethod
    def accepted_goal(formulation: FixedPrecoder, batch: Batch) -> Dual | None:
        goal = formulation.goal
        users, elements = batch.channel_shape[-2:]
        # The kernel works on a K x K matrix, and loses its digits if that is nearly singular.
        singular = users > elements or (formulation.precoder == "zf" and _has_parallel_users(batch))
        is_known = type(goal) in RATE_KERNELS and type(goal.powers) in _POWERS
        return goal if is_known and (formulation.precoder == "mrt" or not singular) else None

    def __init__(self, formulation: FixedPrecoder, batch: Batch, lanes: ToLanes) -> None:
        users, elements = batch.channel_shape[-2:]
        shares = lanes(formulation.goal.powers.amplitudes(batch, {}).square().expand(batch.channel_shape[:-1]))
        shares = shares.reshape(-1, users, WIDTH)
        is_uplink = isinstance(batch.link, Uplink)
        loading = ZF_LOADING * float(np.finfo(shares.dtype).eps)
        snr = batch.power / batch.noise
        self._kernel = PrecodedRates(shares, elements, formulation.precoder, is_uplink, snr, loading)

    def forward(self, channel: np.ndarray, design: Lanes) -> np.ndarray:
        return self._kernel.forward(channel)

    def backward(self, grad_rates: np.ndarray, channel: np.ndarray | None, grads: Lanes) -> None:
        if channel is not None:
            self._kernel.backward(grad_rates, channel)


RATE_KERNELS: dict[type[Formulation], type[LaneRates]] = {
    Dual: _DualRates,
    SumRate: _DualRates,
    DownlinkSumRate: _DualRates,
    MaxMin: _DualRates,
    DirtyPaper: _DualRates,
    SuccessiveCancellation: _DualRates,
    FixedPrecoder: _FixedPrecoderRates,
}
"""By exact type: a subclass may compute anything, so it runs its own code."""
