"""Changing all tensors in the fields of a dataclass."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

Record = TypeVar("Record", bound=Any)


def map_tensors(function: Callable[[Tensor], Tensor], record: Record, fields: Iterable[str]) -> Record:
    """`record` with `function` applied to every tensor in these `fields`, which may also hold dicts or None."""
    changes = {}
    for name in fields:
        value = getattr(record, name)
        # torch's tree map takes longer than most of these functions, so it gets only the containers.
        if isinstance(value, Tensor):
            changes[name] = function(value)
        elif value:
            changes[name] = tree_map_only(Tensor, function, value)
    return replace(record, **changes)


def converted(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values` on `device`. Real and complex numbers also get the precision of the real `dtype`."""
    if values.is_complex():
        return values.to(device, dtype.to_complex())
    return values.to(device, dtype if values.is_floating_point() else None)
