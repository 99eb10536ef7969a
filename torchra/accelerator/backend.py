"""What the other packages ask of the accelerator. It imports Numba only when the kernels are used."""

import functools
import importlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from torchra.accelerator.row_loss import RowLoss
from torchra.errors import InputWarning, require, require_choice
from torchra.kernels.loading import run_protected
from torchra.model.batch import Batch, channel_model, drop_size
from torchra.model.channels.ray_channel import is_built_in_channel
from torchra.options import BACKENDS
from torchra.out_of_memory import is_out_of_memory

if TYPE_CHECKING:
    from torchra.accelerator.compiled_lbfgs import CompiledLBFGS

_KERNEL_SAVING = 8


class _Fault(NamedTuple):
    cause: str
    cure: str


def resolve_backend(backend: str, device: torch.device) -> str:
    """Returns "torch" or "compiled". The kernels are ready when this returns."""
    require_choice("backend", backend, BACKENDS)
    require(backend != "compiled" or device.type == "cpu", "the compiled kernels run on the CPU; use device cpu")
    if backend == "torch" or device.type != "cpu":
        return "torch"
    fault = _load_kernels()
    if fault is None:
        return "compiled"
    require(
        backend == "auto", f"the compiled kernels cannot be used ({fault.cause}); {fault.cure}, or use backend torch"
    )
    _warn_once(fault)
    return "torch"


def kernels_can_run() -> bool:
    return _load_kernels() is None


@functools.cache
def _load_kernels() -> _Fault | None:
    """Why they cannot be used, or None."""
    try:
        # This import reaches every kernel, and only those that are imported get loaded.
        run_protected([lambda: importlib.import_module("torchra.accelerator.lane_loss")])
        from numba import config

        from torchra.kernels import compilation

        if config.DISABLE_JIT:
            return _Fault("Numba's compiler is turned off", "unset NUMBA_DISABLE_JIT")
        compilation.load_kernels()
    # A Numba that does not fit NumPy, the CPU or this code fails in many ways, and torch can do the work in all.
    except Exception as error:
        if is_out_of_memory(error):
            raise
        first_line = str(error).strip().partition("\n")[0]
        return _Fault(f"{type(error).__name__}: {first_line}", "install or update numba")
    return None


@functools.cache
def _warn_once(fault: _Fault) -> None:
    message = f"the compiled kernels cannot be used ({fault.cause}), so the slower torch code runs; {fault.cure}"
    warnings.warn(message, InputWarning, stacklevel=2)


def for_backend(batch: Batch, backend: str) -> Batch:
    """`batch`, which computes with the kernels of a resolved `backend` wherever first derivatives are enough."""
    if backend != "compiled":
        return batch
    from torchra.accelerator.operations import COMPILED

    return replace(batch, operations=batch.operations._replace(first_order=COMPILED))


def working_size(batch: Batch) -> int:
    """How many numbers the channel and the rates of one design hold at once."""
    if _is_compiled(batch) and is_built_in_channel(channel_model(batch)):
        # The kernels hold no terms, only channel matrices and the rays.
        return drop_size(batch) // _KERNEL_SAVING + batch.array.element_pairs + 1
    return drop_size(batch)


def compiled_lbfgs(loss: RowLoss, rates: Sequence[float], **settings: Any) -> "CompiledLBFGS | None":
    """The kernel of `RiemannianLBFGS` for the parameters of `loss`, or None if it cannot stand in."""
    # The kernel puts rows side by side, and drops that share a variable are one long row.
    if not _is_compiled(loss.batch) or loss.is_shared:
        return None
    from torchra.accelerator.compiled_lbfgs import CompiledLBFGS, manifold_has_kernel
    from torchra.accelerator.lane_loss import lane_loss

    parameters = list(loss.parameters.values())
    if not all(manifold_has_kernel(parameter.manifold) for parameter in parameters):
        return None
    return CompiledLBFGS(parameters, rates, lane_loss(loss), **settings)


def _is_compiled(batch: Batch) -> bool:
    operations = batch.operations.first_order or batch.operations
    return operations.name == "compiled" and batch.weights.device.type == "cpu"
