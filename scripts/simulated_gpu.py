"""A GPU that is simulated on the CPU. It refuses what a real one refuses, and counts what costs time on one.

Its tensors are CPU tensors whose storage has a tag, and whose `device` reads "cuda:0".
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GPU = torch.device("cuda:0")
_FREE_BYTES = 8 << 30
# The host waits for the results of these, because it needs their values or their sizes.
_WAITING = frozenset(
    "_local_scalar_dense nonzero masked_select equal allclose _unique2 unique_dim "  # noqa: SIM905
    "_linalg_eigh _linalg_svd linalg_pinv _linalg_check_errors".split()
)
# These only describe memory.
_FREE = frozenset(
    {"empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view", "lift_fresh"}
)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_ANSWERS = {Tensor.device.__get__: GPU, Tensor.is_cuda.__get__: True, Tensor.is_cpu.__get__: False}  # type: ignore[attr-defined]
_LISTS = (list, tuple)
_FROM_DATA = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


def is_on_gpu(tensor: Tensor) -> bool:
    with torch._C.DisableTorchFunction():
        return _has_tag(tensor)


def _has_tag(tensor: Tensor) -> bool:
    """For callers that have switched the function mode off already. Doing so costs more than the answer."""
    return hasattr(tensor.untyped_storage(), "on_gpu")


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    """The lists of an operator are flat, and torch's own tree functions would take most of the time."""
    found = []
    for value in values:
        if isinstance(value, _LISTS):
            found += [leaf for leaf in value if isinstance(leaf, Tensor)]
        elif isinstance(value, Tensor):
            found.append(value)
    return found


class _Operators(TorchDispatchMode):
    """Sees every operation, also those of the backward pass. `makes_on_gpu` says where a new tensor goes."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts
        self.makes_on_gpu = False
        self.is_moving = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled here, so torch need not guard every operation against that."""
        return False

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator._opname
        # A dispatch mode switches lazy conjugation off, which would make complex pinv wrong.
        with (
            torch._C.DisableTorchFunction(),
            torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False),
        ):
            result = operator(*args, **(kwargs or {}))
            if self.is_moving or operator.is_view:
                return result
            given = _tensors([*args, *(kwargs or {}).values()])
            if any(map(_has_tag, given)) or (self.makes_on_gpu and not given):
                self._ran_on_gpu(name, args, given, _tensors([result]))
            return result

    def _ran_on_gpu(self, name: str, args: Sequence[Any], given: list[Tensor], results: list[Tensor]) -> None:
        on_host = [tensor for tensor in given if tensor.ndim and not _has_tag(tensor)]
        indices = _tensors(args[1:2]) if name in _INDEXING else []
        # A mask is first turned into places, unless it only chooses where one number goes.
        has_mask = any(index.dtype == torch.bool for index in indices) and (name == "index" or args[2].ndim > 0)
        is_index = all(any(tensor is index for index in indices) for tensor in on_host)
        if on_host and name != "copy_" and not is_index:
            raise RuntimeError(f"{name} got tensors on the GPU and on the CPU")
        self.counts["synchronizations"] += bool(on_host) or has_mask or name in _WAITING
        for tensor in results if name != "copy_" else ():
            tensor.untyped_storage().on_gpu = True  # type: ignore[attr-defined]
        if name not in _FREE:
            self.counts["operations"] += 1
            self.counts["bytes"] += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in (*given, *results))


class _Functions(TorchFunctionMode):
    """Sees the calls from Python, and so the devices that they name."""

    def __init__(self, operators: _Operators) -> None:
        super().__init__()
        self._operators = operators

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        if name == "__get__":
            return _ANSWERS[function] if function in _ANSWERS and is_on_gpu(args[0]) else function(*args)
        from_gpu = any(map(_has_tag, _tensors(args)))
        if from_gpu and name in ("numpy", "__array__"):
            raise TypeError("a tensor on the GPU cannot become a NumPy array")
        if name in ("to", "cpu", "cuda") and isinstance(args[0], Tensor):
            return self._to(args[0], name, args[1:], kwargs)
        to_gpu = from_gpu
        if kwargs.get("device") is not None:
            to_gpu = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu" if to_gpu else kwargs["device"]
        if function in _FROM_DATA:
            with self._moving():
                result = function(*args, **kwargs)
            return self._moved(result, to_gpu) if is_on_gpu(result) != to_gpu else result
        self._operators.counts["synchronizations"] += from_gpu and name == "tolist"
        before, self._operators.makes_on_gpu = self._operators.makes_on_gpu, to_gpu
        try:
            return function(*args, **kwargs)
        finally:
            self._operators.makes_on_gpu = before

    def _to(self, tensor: Tensor, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        named = [kwargs.pop("device", None), name if name != "to" else None, *args]
        dtype = kwargs.pop("dtype", None)
        to_gpu = is_on_gpu(tensor)
        for target in named:
            if isinstance(target, Tensor):
                to_gpu, dtype = is_on_gpu(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, str | torch.device):
                to_gpu = torch.device(target).type == "cuda"
        result = tensor.to(dtype or tensor.dtype, **kwargs)
        return result if to_gpu == is_on_gpu(tensor) else self._moved(result, to_gpu)

    def _moved(self, tensor: Tensor, to_gpu: bool) -> Tensor:
        """A copy in either direction waits for all earlier work."""
        self._operators.counts["synchronizations"] += 1
        with self._moving():
            result = tensor.clone()
        if to_gpu:
            result.untyped_storage().on_gpu = True  # type: ignore[attr-defined]
        return result

    @contextmanager
    def _moving(self) -> Iterator[None]:
        self._operators.is_moving = True
        try:
            yield
        finally:
            self._operators.is_moving = False


class _Generator(torch.Generator):
    def __new__(cls, device: Any = None) -> "_Generator":
        return super().__new__(cls, "cpu")  # type: ignore[call-arg]


@contextmanager
def simulated_gpu() -> Iterator[Counter[str]]:
    """Gives the running counts of "operations", "synchronizations" and "bytes". Views and `empty` are no operations."""
    operators = _Operators(Counter[str]())
    answers: dict[str, Any] = {
        "device_count": lambda: 1,
        "mem_get_info": lambda device: (_FREE_BYTES, _FREE_BYTES),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
    }
    on_cpu = mock.patch.object(torch, "Generator", _Generator)
    with mock.patch.multiple(torch.cuda, **answers), on_cpu, _Functions(operators), operators:
        yield operators.counts
