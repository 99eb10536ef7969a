"""The operators that have an elementwise kernel of their own."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.tracing.graph import Graph, Numbers, UntraceableError
from torchra.accelerator.tracing.moves import joined
from torchra.accelerator.tracing.traced import Traced, as_traced, computed, from_numbers, graph_of, numbers_of
from torchra.kernels import elementwise
from torchra.kernels.elementwise import Operation


def is_complex(value: Any) -> bool:
    return value.dtype.is_complex if isinstance(value, Tensor) else isinstance(value, complex)


def _result_type(*operands: Any, fractional: bool = False) -> torch.dtype:
    """As in torch, a number or a tensor with no axes changes only the kind of the result, and not its precision."""
    tensors = [operand for operand in operands if isinstance(operand, Tensor)]
    dtype = functools.reduce(torch.promote_types, [x.dtype for x in tensors if x.ndim] or [x.dtype for x in tensors])
    if not (dtype.is_floating_point or dtype.is_complex):
        fractions = [x.dtype for x in tensors if x.dtype.is_floating_point]
        if fractions or fractional or any(isinstance(operand, float | complex) for operand in operands):
            dtype = fractions[0] if fractions else torch.get_default_dtype()
        elif dtype == torch.bool and any(type(operand) is int for operand in operands):
            dtype = torch.int64
    return dtype.to_complex() if any(map(is_complex, operands)) else dtype


def _broadcast(graph: Graph, dtype: torch.dtype, operands: Sequence[Any], spread: Sequence[bool]) -> list[Numbers]:
    """The operands' numbers in one shape. For a complex `dtype`, a real operand meets both parts if it is `spread`."""
    numbers = [numbers_of(graph, operand) for operand in operands]
    for number, (places, sources) in enumerate(numbers):
        if dtype.is_complex and not is_complex(operands[number]):
            parts = places[..., None] if spread[number] else np.stack([places, 0 * places], -1)
            numbers[number] = Numbers(parts, sources)
    shape = np.broadcast_shapes(*(places.shape for places, _ in numbers))
    return [x if x.places.shape == shape else Numbers(np.broadcast_to(x.places, shape), x.sources) for x in numbers]


def _applied(
    operation: Operation, dtype: torch.dtype, *operands: Any, spread: Sequence[bool] = (False, False)
) -> Traced:
    """`operation` on real numbers, or on both parts of complex ones."""
    graph = graph_of(*operands)
    numbers = _broadcast(graph, dtype, operands, spread)
    result = graph.apply(operation, numbers[0].places.shape, *numbers, differentiable=dtype != torch.bool)
    return computed(graph, result, dtype)


def _real(operation: Operation, dtype: torch.dtype | None = None, fractional: bool = True) -> Callable[..., Traced]:
    def rule(*operands: Any) -> Traced:
        if any(map(is_complex, operands)):
            raise UntraceableError("there is no kernel for this function of complex numbers")
        return _applied(operation, dtype or _result_type(*operands, fractional=fractional), *operands)

    return rule


maximum = _real(elementwise.maximum, fractional=False)
less = _real(elementwise.less, torch.bool)
raise_to = _real(elementwise.raise_to)


def _add(a: Any, b: Any, alpha: Any = 1) -> Tensor:
    dtype = _result_type(a, b)
    if dtype == torch.bool:
        return maximum(a, b)
    b = b if alpha == 1 else b * alpha
    if getattr(a, "factors", None) and getattr(b, "factors", None) and a.shape == b.shape:
        pairs = zip(a.factors, b.factors, strict=True)
        return _dot(
            a.graph,
            dtype,
            *(Numbers(np.concatenate([x.places, y.places], -1), x.sources | y.sources) for x, y in pairs),
        )
    return _applied(elementwise.add, dtype, a, b)


def _dot(graph: Graph, dtype: torch.dtype, a: Numbers, b: Numbers) -> Traced:
    *shape, length = a.places.shape
    result = computed(graph, graph.apply(elementwise.dot, tuple(shape), a, b, length), dtype)
    result.factors = (a, b)
    return result


def _subtract(a: Any, b: Any, alpha: Any = 1) -> Traced:
    return _applied(elementwise.subtract, _result_type(a, b), a, b if alpha == 1 else b * alpha)


def _multiply(a: Any, b: Any) -> Tensor:
    if is_complex(a) and is_complex(b):
        return torch.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
    graph = graph_of(a, b)
    dtype = _result_type(a, b)
    x, y = sorted(
        _broadcast(graph, dtype, [a, b], spread=[True, True]), key=lambda numbers: -len(_repeated_axes(numbers))
    )
    if repeated := _repeated_axes(x):
        product = _in_groups(graph, elementwise.scale, x, y, repeated)
    else:
        product = graph.apply(elementwise.multiply, x.places.shape, x, y)
    result = computed(graph, product, dtype)
    if dtype.is_floating_point:
        result.factors = (Numbers(x.places[..., None], x.sources), Numbers(y.places[..., None], y.sources))
    return result


def _repeated_axes(numbers: Numbers) -> list[int]:
    return [axis for axis, size in enumerate(numbers.places.shape) if size > 1 and not numbers.places.strides[axis]]


def _in_groups(graph: Graph, operation: Operation, shared: Numbers, other: Numbers, repeated: list[int]) -> Numbers:
    """`scale` or `pick`. A group lies along the axes on which `shared` is `repeated`. Choices have a last axis."""
    shape = shared.places.shape
    kept = [axis for axis in range(len(shape)) if axis not in repeated]
    groups, length = (math.prod(shape[axis] for axis in axes) for axes in (kept, repeated))
    one_each = Numbers(shared.places.transpose(*kept, *repeated).reshape(groups, length)[:, 0], shared.sources)
    if operation is elementwise.pick:
        members = other.places.transpose(*kept, len(shape), *repeated)
        sizes: tuple[Any, ...] = (elementwise.PickSizes(groups, other.places.shape[-1], length),)
    else:
        members = other.places.transpose(*kept, *repeated)
        sizes = (groups, length)
    grouped = tuple(shape[axis] for axis in (*kept, *repeated))
    places, sources = graph.apply(operation, grouped, one_each, Numbers(members, other.sources), *sizes)
    return Numbers(places.transpose(np.argsort([*kept, *repeated])), sources)


def _divide(a: Any, b: Any) -> Tensor:
    if is_complex(b):
        return a * (b.conj() if isinstance(b, Tensor) else b.conjugate()) / (b.real * b.real + b.imag * b.imag)
    return _applied(elementwise.divide, _result_type(a, b, fractional=True), a, b, spread=(True, True))


def _equal(a: Any, b: Any) -> Tensor:
    if is_complex(a) or is_complex(b):
        return (torch.view_as_real(a - b) == 0).all(-1)
    return _applied(elementwise.equal, torch.bool, a, b)


def _where(mask: Tensor, a: Any, b: Any) -> Traced:
    dtype = _result_type(a, b)
    if isinstance(mask, Traced):
        return _applied(elementwise.select, dtype, mask, a, b, spread=(True, False, False))
    return joined(lambda parts: torch.where(mask, parts[0], parts[1]), [a, b], dtype)


def _detach(source: Traced) -> Traced:
    numbers = numbers_of(source.graph, source)
    copied = source.graph.apply(elementwise.identity, numbers.places.shape, numbers, differentiable=False)
    return from_numbers(source.graph, copied, source.dtype)


def reduced_axes(source: Tensor, dims: int | Sequence[int] | None) -> list[int]:
    axes = [dims] if isinstance(dims, int) else dims or range(source.ndim)
    return sorted(axis % source.ndim for axis in axes) if source.ndim else []


def reduced_shape(source: Tensor, axes: list[int], keepdim: bool) -> list[int]:
    return [1 if axis in axes else size for axis, size in enumerate(source.shape) if keepdim or axis not in axes]


def _sum(source: Traced, dims: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Traced:
    axes = reduced_axes(source, dims)
    shape = (*reduced_shape(source, axes, keepdim), *[2] * source.dtype.is_complex)
    dtype = dtype or (torch.int64 if source.dtype == torch.bool else source.dtype)

    def by_sum(numbers: Numbers) -> Numbers:
        return Numbers(np.moveaxis(numbers.places, axes, range(-len(axes), 0)).reshape(*shape, -1), numbers.sources)

    if source.factors:
        return _dot(source.graph, dtype, *map(by_sum, source.factors))
    terms = by_sum(numbers_of(source.graph, source))
    length = terms.places.shape[-1]
    if length == 1:
        return from_numbers(source.graph, Numbers(terms.places[..., 0], terms.sources), dtype)
    return computed(source.graph, source.graph.apply(elementwise.total, shape, terms, length), dtype)


def _gather(source: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Traced:
    graph = graph_of(source, index)
    traced = as_traced(graph, source)
    if not isinstance(index, Traced):
        return Traced(graph, traced.codes.gather(dim, index), traced.sources, source.dtype)
    dim %= source.ndim
    places, sources = numbers_of(graph, traced)
    places = places[tuple(slice(None if axis == dim else size) for axis, size in enumerate(index.shape))]
    shape = (*index.shape, *[2] * source.dtype.is_complex)
    choices = np.broadcast_to(np.expand_dims(np.moveaxis(places, dim, -1), dim), (*shape, source.shape[dim]))
    # An index is usually the same for many numbers, which then make one group.
    distinct = index[tuple(slice(None if stride else 1) for stride in index.stride())]
    (numbers,) = _broadcast(graph, source.dtype, [distinct], spread=[True])
    numbers = Numbers(np.broadcast_to(numbers.places, shape), numbers.sources)
    picked = _in_groups(graph, elementwise.pick, numbers, Numbers(choices, sources), _repeated_axes(numbers))
    return from_numbers(graph, picked, source.dtype)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
    "maximum": maximum,
    "lt": less,
    "eq": _equal,
    "where": _where,
    "detach": _detach,
    "sum": _sum,
    "gather": _gather,
    "sqrt": _real(elementwise.square_root),
    "rsqrt": _real(elementwise.reciprocal_root),
    **{name: _real(getattr(elementwise, name)) for name in ("exp", "expm1", "log", "log1p", "sin", "cos")},
}
