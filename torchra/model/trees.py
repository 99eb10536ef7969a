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
    return replace(record, **tree_map_only(Tensor, function, {name: getattr(record, name) for name in fields}))


def converted(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values` on `device`. Real and complex numbers also get the precision of the real `dtype`."""
    if values.is_complex():
        return values.to(device, dtype.to_complex())
    return values.to(device, dtype if values.is_floating_point() else None)
