"""The tensor that records what is done to it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchra.accelerator.tracing.graph import Graph, Node, Numbers, UntraceableError
from torchra.kernels import elementwise

RULES: dict[str, Callable[..., Any]] = {}
"""What each of torch's operators does to traced tensors, by its name. `tracing.function` fills it."""


class Traced(Tensor):
    """It holds no values. Its `codes` have its shape, and are the places of its numbers in a `graph`.

    The codes of a complex tensor are complex, and a negative code stands for the negative of the number at that place.
    So an operation that only moves or conjugates numbers is done on the codes, and costs nothing later.

    A user's code may keep one, in a log or a cache. After the trace, it acts as its `value` for the first drop.
    """

    graph: Graph
    codes: Tensor
    sources: frozenset[Node]
    factors: tuple[Numbers, Numbers] | None = None
    """If it is real and a sum of products, their factors, with a last axis for the terms. A sum can then skip it."""
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, graph: Graph, codes: Tensor, sources: frozenset[Node], dtype: torch.dtype) -> "Traced":
        traced = Tensor._make_wrapper_subclass(cls, codes.shape, codes.stride(), dtype=dtype, device=codes.device)
        traced.graph = graph
        traced.codes = codes
        traced.sources = sources
        return traced

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.value) if self.graph.evaluate else f"Traced({tuple(self.shape)}, {self.dtype})"

    @cached_property
    def value(self) -> Tensor:
        if self.graph.evaluate is None:
            raise UntraceableError("a value is read")
        places = signed_places(self)
        numbers = self.graph.evaluate(self.graph, Numbers(np.abs(places), self.sources))
        values = torch.from_numpy(np.array(np.where(places < 0, -numbers, numbers)))
        return (torch.view_as_complex(values) if self.dtype.is_complex else values).to(self.dtype)

    def tolist(self) -> Any:
        return self.value.tolist()

    def numpy(self, *, force: bool = False) -> Any:
        return self.value.numpy(force=force)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.value.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.value.clone()

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        given = _traced_among([*args, *(kwargs or {}).values()])
        if any(tensor.graph.evaluate for tensor in given):
            args, kwargs = tree_map_only(Traced, lambda x: x.value if x.graph.evaluate else x, (args, kwargs or {}))
            return operator(*args, **kwargs)
        # A part that autograd does not see, such as a custom function, has a gradient that the record would not have.
        if not torch.is_grad_enabled():
            raise UntraceableError("a part runs with no gradient")
        if rule := RULES.get(operator._opname):
            return rule(*args, **(kwargs or {}))
        result = operator.decompose(*args, **(kwargs or {}))
        if result is NotImplemented:
            raise UntraceableError(f"there is no kernel for {operator}")
        return result


def _traced_among(arguments: list[Any]) -> list[Traced]:
    leaves = (leaf for argument in arguments for leaf in (argument if isinstance(argument, list) else (argument,)))
    return [leaf for leaf in leaves if isinstance(leaf, Traced)]


def from_numbers(graph: Graph, numbers: Numbers, dtype: torch.dtype) -> Traced:
    """For a complex `dtype`, the last axis of `numbers` has the two parts."""
    codes: np.ndarray = np.array(numbers.places, np.float64, order="C")
    if dtype.is_complex:
        codes = codes.view(np.complex128)[..., 0]
    return Traced(graph, torch.from_numpy(codes), numbers.sources, dtype)


def computed(graph: Graph, numbers: Numbers, dtype: torch.dtype) -> Traced:
    """The same for the result of arithmetic, whose precision the graph must have."""
    graph.in_float64 |= dtype in (torch.float64, torch.complex128)
    return from_numbers(graph, numbers, dtype)


def from_rows(graph: Graph, values: Tensor, name: str | None = None) -> Traced:
    """One row (1, ...) that stands for each row of `values` in turn, or of a later input of that `name`."""
    places, sources = graph.rows(values, name)
    shape = (1, *values.shape[1:], *[2] * values.is_complex())
    return from_numbers(graph, Numbers(places.reshape(shape), sources), values.dtype)


def graph_of(*operands: Any) -> Graph:
    return next(operand.graph for operand in operands if isinstance(operand, Traced))


def as_traced(graph: Graph, value: Any) -> Traced:
    """A traced tensor as it is, and any other tensor or number as a constant."""
    if isinstance(value, Traced):
        return value if value.graph is graph else as_traced(graph, value.value)
    values = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    return from_rows(graph, values.detach()[None])[0]  # type: ignore[return-value]


def signed_places(value: Traced) -> np.ndarray:
    """Its codes as whole numbers. A complex tensor gets a last axis for the two parts."""
    codes = value.codes.numpy()
    return (np.stack([codes.real, codes.imag], -1) if value.dtype.is_complex else codes).astype(np.int64)


def numbers_of(graph: Graph, value: Any) -> Numbers:
    """The real numbers of a tensor or a number, with any signs carried out."""
    if isinstance(value, bool | int | float):
        return Numbers(np.array(graph.constant(float(value))))
    traced = as_traced(graph, value)
    places = signed_places(traced)
    if places.size == 0 or places.min() >= 0:
        return Numbers(places, traced.sources)
    signs = Numbers(np.where(places < 0, graph.constant(-1.0), graph.constant(1.0)))
    return graph.apply(elementwise.multiply, places.shape, Numbers(np.abs(places), traced.sources), signs)
