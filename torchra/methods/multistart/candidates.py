"""S designs for each of D drops: a dict of tensors (S, D, ...), where a shared variable has (S, 1, ...)."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchra.model.geometry.variable import DesignValues


def count(candidates: Mapping[str, Tensor]) -> int:
    return len(next(iter(candidates.values())))


def single(design: Mapping[str, Tensor]) -> DesignValues:
    """One design as the only candidate."""
    return {name: values[None] for name, values in design.items()}


def first(candidates: Mapping[str, Tensor]) -> DesignValues:
    return {name: values[0] for name, values in candidates.items()}


def take(candidates: Mapping[str, Tensor], starts: Tensor) -> DesignValues:
    """The given starts: (S', D) to choose for each drop, or (S',) for all drops together."""
    index = (starts,) if starts.ndim == 1 else (starts, torch.arange(starts.shape[1], device=starts.device))
    return {name: values.detach()[index] for name, values in candidates.items()}


def joined(one: Mapping[str, Tensor], other: Mapping[str, Tensor]) -> DesignValues:
    return {name: torch.cat([values, other[name].to(values)]) for name, values in one.items()}
