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
    values = {name: getattr(record, name) for name in fields}
    # torch's tree map takes longer than most of these functions, so it gets only the containers.
    tensors = {name: function(value) for name, value in values.items() if isinstance(value, Tensor)}
    trees = {name: value for name, value in values.items() if name not in tensors and value}
    return replace(record, **tensors, **(tree_map_only(Tensor, function, trees) if trees else {}))


def converted(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values` on `device`. Real and complex numbers also get the precision of the real `dtype`."""
    if values.is_complex():
        return values.to(device, dtype.to_complex())
    return values.to(device, dtype if values.is_floating_point() else None)
