"""Requirements as constraints: numbers that must be 0 or less, and that grow like the logarithm of a large miss."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.batch import Batch
from torchra.model.channels.channel import described
from torchra.model.signals import Signals

MET = 1e-9
"""A requirement counts as met if its constraint is at most this."""
# The constraint of a receiver to which a requirement does not apply.
_IDLE = -1.0
# Keeps the logarithm of a power finite, as a share of its bound.
_FLOOR = 1e-6
# A sum over drops still keeps enough digits of the values.
_BELOW_ANY_VALUE = 1e9


def must_receive(batch: Batch) -> Tensor:
    """(D, K): the targets, and the users if each needs a rate."""
    return batch.has_role("target") | (batch.has_role("user") & bool(batch.requirements.rate))


def stacked_constraints(signals: Signals, rates: Tensor, own: Tensor | None) -> Tensor:
    """(D, C): those of the scenario's `[require]` and a formulation's `own`. C is at least 1."""
    parts = list(_of_scenario(signals, rates))
    if own is not None:
        drops = len(signals.batch)
        require(
            isinstance(own, Tensor) and own.shape[:1] == (drops,) and own.is_floating_point(),
            f"a formulation's constraints must be a real tensor (drops, constraints), here of {drops} drops; got "
            f"{described(own)}",
        )
        own = own.reshape(drops, -1)
        # An exact 0 is what a mask leaves. No step could move it further inside.
        parts.append(torch.where(own == 0, _IDLE, own.asinh()))
    return torch.cat(parts, -1) if parts else torch.full_like(rates[:, :1], _IDLE)


def _of_scenario(signals: Signals, rates: Tensor) -> Iterator[Tensor]:
    """One (D, K) for each requirement. A power that is missed by a factor of 2 counts like a rate by 1 bit/s/Hz."""
    batch = signals.batch
    needs = batch.requirements
    if needs.rate:
        # As a share of the SINR. The rate itself has no slope by the amplitude of a user that is switched off.
        share = (rates * math.log(2)).expm1().clamp_min(0) / math.expm1(needs.rate * math.log(2))
        yield torch.where(batch.has_role("user"), _doublings_short(share), _IDLE)
    if needs.target_power:
        yield torch.where(
            batch.has_role("target"), _doublings_short(signals.received_power / needs.target_power), _IDLE
        )
    if needs.protected_power:
        # This has a least value, so a deep null is no pole.
        share = (signals.received_power / needs.protected_power + 1) / 2
        yield torch.where(batch.has_role("protected"), 2 * share.log2(), _IDLE)


def _doublings_short(share: Tensor) -> Tensor:
    return -((share + _FLOOR) / (1 + _FLOOR)).log2()


def largest_miss(constraints: Tensor) -> Tensor:
    """(...,) from `constraints` (..., C); 0 where all are met, and infinite where one is NaN."""
    return constraints.nan_to_num(torch.inf, torch.inf).amax(-1).clamp_min(0)


def feasible_first(value: Tensor, miss: Tensor) -> Tensor:
    """Numbers that rank designs by `value` if they meet their requirements, and below those by their `miss`."""
    return torch.where(miss <= MET, value, -_BELOW_ANY_VALUE - miss).nan_to_num(-torch.inf)
