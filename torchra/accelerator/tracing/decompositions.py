"""The operators that are written in terms of others."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchra.accelerator.tracing.arithmetic import ARITHMETIC, less, maximum, raise_to, reduced_axes, reduced_shape
from torchra.accelerator.tracing.graph import UntraceableError

_where = ARITHMETIC["where"]
_equal = ARITHMETIC["eq"]


def _minimum(a: Any, b: Any) -> Tensor:
    return -maximum(-a, -b)


def _clamp(source: Tensor, least: Any = None, most: Any = None) -> Tensor:
    source = source if least is None else maximum(source, least)
    return source if most is None else _minimum(source, most)


def _power(base: Any, exponent: Any) -> Tensor:
    if not isinstance(base, Tensor) and base > 0:
        return (exponent * math.log(base)).exp()
    if isinstance(exponent, Tensor):
        raise UntraceableError("an exponent is a tensor")
    return base * base if exponent == 2 else raise_to(base, exponent)


def _sign(source: Tensor) -> Tensor:
    return (source > 0).to(source.dtype) - (source < 0).to(source.dtype)


def _absolute(source: Tensor) -> Tensor:
    return _norm(torch.view_as_real(source), 2, -1) if source.dtype.is_complex else source * _sign(source)


def _norm(source: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: None = None) -> Tensor:
    """At 0 its gradient is 0, as in torch."""
    if order != 2 or dtype is not None:
        raise UntraceableError("only the Euclidean norm has a kernel")
    squares = source.real.square() + source.imag.square() if source.dtype.is_complex else source.square()
    total = squares.sum(reduced_axes(source, dim), keepdim)
    return _where(total == 0, total.detach(), _where(total == 0, torch.ones_like(total), total).sqrt())


def _largest(source: Tensor, dims: Any = (), keepdim: bool = False) -> Tensor:
    axes = reduced_axes(source, dims)
    shape = reduced_shape(source, axes, keepdim)
    rivals = source.movedim(axes, list(range(-len(axes), 0))).reshape(*shape, -1)
    while (count := rivals.shape[-1]) > 1:
        rivals = maximum(rivals[..., : (count + 1) // 2], rivals[..., count // 2 :])
    return rivals[..., 0]


def _largest_and_where(source: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    """The first place wins a tie. If nothing reads the places, they cost no step."""
    largest = _largest(source, dim, True)
    places = torch.arange(source.shape[dim], device="cpu").view(-1, *[1] * (source.ndim - 1 - dim % source.ndim))
    first = -_largest(-_where(source == largest, places, source.shape[dim]), dim, keepdim)
    return largest.reshape(first.shape), first


def _least_and_where(source: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    largest, place = _largest_and_where(-source, dim, keepdim)
    return -largest, place


def _softplus(source: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return _where(source * beta > threshold, source, (source * beta).clamp_max(threshold).exp().log1p() / beta)


def _tanh(source: Tensor) -> Tensor:
    grown = (2 * source.clamp_max(20)).expm1()
    return grown / (grown + 2)


def _logsumexp(source: Tensor, dims: Any, keepdim: bool = False) -> Tensor:
    largest = _largest(source.detach(), dims, True)
    largest = _where(largest.abs() < math.inf, largest, torch.zeros_like(largest))
    result = (source - largest).exp().sum(dims, True).log() + largest
    return result.reshape(reduced_shape(source, reduced_axes(source, dims), keepdim))


def _mean(source: Tensor, dims: Any = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
    axes = reduced_axes(source, dims)
    return source.sum(axes, keepdim, dtype=dtype) / math.prod(source.shape[axis] for axis in axes)


def _cumulative_sum(source: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    last = source.movedim(dim, -1)
    return last.unsqueeze(-2).expand(*last.shape, -1).tril().sum(-1, dtype=dtype).movedim(-1, dim)


def _any(source: Tensor, dims: Any = None, keepdim: bool = False) -> Tensor:
    return source.bool().sum(reduced_axes(source, dims), keepdim) > 0


def _nan_to_num(source: Tensor, nan: Any = None, most: Any = None, least: Any = None) -> Tensor:
    largest = torch.finfo(source.dtype).max
    result = _where(source == source, source, nan or 0.0)
    result = _where(source == math.inf, largest if most is None else most, result)
    return _where(source == -math.inf, -largest if least is None else least, result)


def _asinh(source: Tensor) -> Tensor:
    sign = _where(source < 0, torch.full_like(source, -1), torch.ones_like(source))
    size = source * sign
    return (size + size * size / (1 + (1 + size * size).sqrt())).log1p() * sign


def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


def _truths(rule: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def checked(*operands: Any) -> Tensor:
        if any((x.dtype != torch.bool) if isinstance(x, Tensor) else not isinstance(x, bool) for x in operands):
            raise UntraceableError("the bits of whole numbers have no kernel")
        return rule(*operands)

    return checked


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "rsub": lambda a, b, alpha=1: ARITHMETIC["sub"](b, a, alpha),
    "reciprocal": lambda source: ARITHMETIC["div"](1.0, source),
    "addcmul": lambda source, a, b, value=1: torch.add(source, a * b, alpha=value),
    "pow": _power,
    "sign": _sign,
    "abs": _absolute,
    "log2": lambda source: source.log() * (1 / math.log(2)),
    "log10": lambda source: source.log() * (1 / math.log(10)),
    "sigmoid": lambda source: 1 / (1 + (-source.clamp_min(-80)).exp()),
    "asinh": _asinh,
    "tanh": _tanh,
    "softplus": _softplus,
    "exp2": lambda source: _power(2, source),
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "max": _largest_and_where,
    "min": _least_and_where,
    "prod": lambda source, dim: functools.reduce(torch.mul, source.unbind(dim)),
    "_softmax": lambda source, dim, half_to_float: (source - _logsumexp(source, dim, True)).exp(),
    "polar": lambda size, angle: torch.complex(size * angle.cos(), size * angle.sin()),
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": _minimum,
    "relu": lambda source: maximum(0, source),
    "nan_to_num": _nan_to_num,
    "masked_fill": lambda source, mask, value: _where(mask, value, source),
    "gt": lambda a, b: less(b, a),
    "le": lambda a, b: less(a, b) | _equal(a, b),
    "ge": lambda a, b: less(b, a) | _equal(a, b),
    "ne": lambda a, b: ~_equal(a, b),
    "bitwise_not": _truths(lambda source: _equal(source, 0)),
    "bitwise_and": _truths(ARITHMETIC["mul"]),
    "bitwise_or": _truths(maximum),
    "any": _any,
    "all": lambda source, dims=None, keepdim=False: ~_any(~source.bool(), dims, keepdim),
    "mean": _mean,
    "amax": _largest,
    "amin": lambda source, dims=(), keepdim=False: -_largest(-source, dims, keepdim),
    "logsumexp": _logsumexp,
    "cumsum": _cumulative_sum,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
}
