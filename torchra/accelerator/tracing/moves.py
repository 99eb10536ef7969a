"""The operators that only move numbers, or make constants. They are done on the codes, and add no step."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchra.accelerator.tracing.graph import UntraceableError
from torchra.accelerator.tracing.traced import Traced, as_traced, graph_of

aten = torch.ops.aten

# Those that fill in zeros are right too, because the code 0 stands for 0.
_OF_ONE_TENSOR = (
    "_unsafe_view alias clone diag_embed diagonal expand flip index index_select permute repeat roll select slice "
    "split split_with_sizes squeeze t transpose tril triu unbind unsqueeze view"
)


def _moved(operator: Callable[..., Any]) -> Callable[..., Any]:
    def rule(source: Any, *args: Any, **kwargs: Any) -> Any:
        indices = [*args[0]] if args and isinstance(args[0], list) else args
        if not isinstance(source, Traced) or any(isinstance(index, Traced | torch.dtype) for index in indices):
            raise UntraceableError("an index differs from drop to drop")
        moved = operator(source.codes, *args, **kwargs)
        if isinstance(moved, Tensor):
            return Traced(source.graph, moved, source.sources, source.dtype)
        return [Traced(source.graph, part, source.sources, source.dtype) for part in moved]

    return rule


def _codes_as(value: Traced, dtype: torch.dtype) -> Tensor:
    return value.codes.to(torch.complex128) if dtype.is_complex else value.codes


def joined(operator: Callable[..., Tensor], tensors: Sequence[Any], dtype: torch.dtype | None = None) -> Traced:
    """The result of an `operator` that takes each number from one of the `tensors`."""
    graph = graph_of(*tensors)
    parts = [as_traced(graph, tensor) for tensor in tensors]
    dtype = dtype or functools.reduce(torch.promote_types, [part.dtype for part in parts])
    codes = operator([_codes_as(part, dtype) for part in parts])
    return Traced(graph, codes, frozenset().union(*(part.sources for part in parts)), dtype)


def _view_as_real(source: Traced) -> Traced:
    return Traced(source.graph, torch.view_as_real(source.codes), source.sources, source.dtype.to_real())


def _view_as_complex(source: Traced) -> Traced:
    return Traced(source.graph, torch.complex(*source.codes.unbind(-1)), source.sources, source.dtype.to_complex())


def _complex(real: Tensor, imag: Tensor) -> Traced:
    return _view_as_complex(joined(lambda parts: torch.stack(torch.broadcast_tensors(*parts), -1), [real, imag]))


def _conjugate(source: Traced) -> Traced:
    return Traced(source.graph, source.codes.conj_physical(), source.sources, source.dtype)


def _negative(source: Traced) -> Traced:
    return Traced(source.graph, -source.codes, source.sources, source.dtype)


def _to_copy(source: Traced, dtype: torch.dtype | None = None, **placement: Any) -> Tensor:
    dtype = dtype or source.dtype
    if dtype == torch.bool:
        return source != 0
    is_rounded = not (dtype.is_floating_point or dtype.is_complex) and source.dtype.is_floating_point
    if is_rounded or (source.dtype.is_complex and not dtype.is_complex):
        raise UntraceableError(f"there is no kernel from {source.dtype} to {dtype}")
    return Traced(source.graph, _codes_as(source, dtype).contiguous(), source.sources, dtype)


def _new_full(
    like: Traced, shape: Sequence[int], value: Any, dtype: torch.dtype | None = None, **placement: Any
) -> Tensor:
    return torch.full(tuple(shape), value, dtype=dtype or like.dtype, device="cpu")


MOVES: dict[str, Callable[..., Any]] = {
    **{name: _moved(getattr(aten, name)) for name in _OF_ONE_TENSOR.split()},
    "cat": lambda tensors, dim=0: joined(lambda parts: torch.cat(parts, dim), tensors),
    "stack": lambda tensors, dim=0: joined(lambda parts: torch.stack(parts, dim), tensors),
    "view_as_real": _view_as_real,
    "view_as_complex": _view_as_complex,
    "complex": _complex,
    "_conj": _conjugate,
    "conj_physical": _conjugate,
    "neg": _negative,
    "_to_copy": _to_copy,
    "new_full": _new_full,
    "new_zeros": lambda like, shape, **options: _new_full(like, shape, 0, **options),
    "new_ones": lambda like, shape, **options: _new_full(like, shape, 1, **options),
    "full_like": lambda like, value, **options: _new_full(like, like.shape, value, **options),
    "zeros_like": lambda like, **options: _new_full(like, like.shape, 0, **options),
    "ones_like": lambda like, **options: _new_full(like, like.shape, 1, **options),
}
