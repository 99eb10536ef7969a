"""Choosing between the torch code and the compiled CPU kernels."""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch

from torchra.errors import InputWarning, require, require_choice
from torchra.kernels.loading import run_protected
from torchra.model.batch import Batch, channel_model
from torchra.model.channels.ray_channel import own_channel_name
from torchra.options import BACKENDS
from torchra.out_of_memory import is_out_of_memory


class _Fault(NamedTuple):
    cause: str
    cure: str


def resolve_backend(backend: str, device: torch.device) -> str:
    """ "torch" or "compiled". The kernels are ready when this returns."""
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
        run_protected([_import_kernels])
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


def _import_kernels() -> None:
    """This import reaches every kernel."""
    import torchra.accelerator.lane_loss  # noqa: F401


@functools.cache
def _warn_once(fault: _Fault) -> None:
    message = f"the compiled kernels cannot be used ({fault.cause}), so the slower torch code runs; {fault.cure}"
    warnings.warn(message, InputWarning, stacklevel=2)


def with_kernels(batch: Batch) -> Batch:
    """`batch`, computing with the kernels wherever only first derivatives are asked for."""
    from torchra.accelerator.channel import CompiledRayChannel

    model = channel_model(batch)
    return replace(batch, compiled=True, _model=model if own_channel_name(model) else CompiledRayChannel())
