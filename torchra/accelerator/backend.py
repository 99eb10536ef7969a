"""What the other packages ask of the accelerator. It imports Numba only when the kernels are used."""

import functools
import importlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchra.accelerator.row_loss import RowLoss
from torchra.clock import paused_clock
from torchra.errors import InputWarning, require, require_choice
from torchra.formulations.dual import Dual
from torchra.formulations.formulation import Formulation
from torchra.kernels.loading import run_protected
from torchra.model.antennas.patterns import is_built_in
from torchra.model.batch import Batch, channel_model, drop_size
from torchra.model.channels.ray_channel import is_built_in_channel
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.options import BACKENDS
from torchra.out_of_memory import is_out_of_memory

if TYPE_CHECKING:
    from torchra.accelerator.compiled_lbfgs import CompiledLBFGS
    from torchra.accelerator.lane_loss import LaneLoss

# Those that need Numba. They are imported before a solve, where no fork or Ctrl-C breaks into that.
_MODULES = ("operations", "compiled_lbfgs", "sum_rate_loss", "traced_loss", "autograd_loss")
_KERNEL_SAVING = 8
# With fewer terms in all rows, torch has the result before a trace is made.
_LEAST_TRACED_TERMS = 50_000


class _Fault(NamedTuple):
    cause: str
    cure: str


def resolve_backend(backend: str, device: torch.device) -> str:
    """Returns "torch" or "compiled"."""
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
        with paused_clock():
            run_protected(
                functools.partial(importlib.import_module, f"torchra.accelerator.{name}") for name in _MODULES
            )
        from numba import config

        from torchra.kernels import steps

        if config.DISABLE_JIT:
            return _Fault("Numba's compiler is turned off", "unset NUMBA_DISABLE_JIT")
        steps.load_loop()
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
    if is_compiled(batch) and is_built_in_channel(channel_model(batch)):
        # The kernels hold no terms, only channel matrices and the rays.
        return drop_size(batch) // _KERNEL_SAVING + batch.array.element_pairs + 1
    return drop_size(batch)


def least_drops(batch: Batch) -> int:
    """So many drops fill the lanes of the kernels in a last round, which has one start for each."""
    if not is_compiled(batch):
        return 1
    from torchra.kernels.lanes import WIDTH

    return WIDTH


def compiled_lbfgs(loss: RowLoss, rates: Sequence[float], **settings: Any) -> "CompiledLBFGS | None":
    """The kernel of `RiemannianLBFGS` for the parameters of `loss`, or None if it cannot stand in."""
    # The kernel puts rows side by side, and drops that share a variable are one long row.
    if not is_compiled(loss.batch) or loss.is_shared:
        return None
    from torchra.accelerator.compiled_lbfgs import CompiledLBFGS
    from torchra.accelerator.lane_manifolds import manifold_has_kernel

    parameters = list(loss.parameters.values())
    if not all(manifold_has_kernel(parameter.manifold) for parameter in parameters):
        return None
    return CompiledLBFGS(parameters, rates, lane_loss(loss), **settings)


def lane_loss(loss: RowLoss) -> "LaneLoss":
    """`loss` in the fastest form that can stand in for it."""
    from torchra.accelerator.autograd_loss import autograd_loss
    from torchra.accelerator.costs import rates_are_faster
    from torchra.accelerator.sum_rate_loss import sum_rate_loss
    from torchra.accelerator.traced_loss import traced_loss

    batch = loss.batch
    if not rates_are_faster(loss.starts * len(batch), *batch.channel_shape[-2:]):
        return autograd_loss(loss)
    is_tested = _trace_is_tested(batch, loss.formulation, [variable for variable, _ in loss.constrained])
    return sum_rate_loss(loss) or traced_loss(loss, is_tested) or autograd_loss(loss)


def compiled_rows(
    function: Callable[[Batch, DesignValues], Tensor],
    batch: Batch,
    formulation: Formulation,
    designs: DesignValues,
    count: int,
) -> Tensor | None:
    """The results (count, D, ...) of a `function` of the channel and the `formulation`, from its trace.

    None if the trace cannot stand in, or would not be faster.
    """
    # The work of a dual formulation is in the kernels anyway.
    is_worthwhile = count * len(batch) * drop_size(batch) >= _LEAST_TRACED_TERMS and not isinstance(formulation, Dual)
    if not (is_worthwhile and is_compiled(batch) and _trace_is_tested(batch, formulation)):
        return None
    from torchra.accelerator.costs import rates_are_faster
    from torchra.accelerator.traced_loss import traced_rows

    is_faster = rates_are_faster(count * len(batch), *batch.channel_shape[-2:])
    return traced_rows(function, batch, formulation, designs, count) if is_faster else None


def _trace_is_tested(batch: Batch, formulation: Formulation, variables: Iterable[Variable] = ()) -> bool:
    """Whether none of these parts is a user's code."""
    is_model_built_in = is_built_in_channel(channel_model(batch)) and is_built_in(batch.array.pattern)
    return is_model_built_in and formulation._trace_is_tested and all(x._trace_is_tested for x in variables)


def is_compiled(batch: Batch) -> bool:
    operations = batch.operations.first_order or batch.operations
    return operations.name == "compiled" and batch.weights.device.type == "cpu"
