"""Using one trace in several rounds. Making it takes as long as many passes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from torchra.accelerator.channel import channel_has_kernel
from torchra.accelerator.tracing.function import Trace
from torchra.formulations.formulation import Formulation
from torchra.model.batch import Batch

# Each chunk of drops has its own copy of a built-in formulation, so the traces end with that chunk.
_TRACES = WeakKeyDictionary[Formulation, dict[Hashable, tuple[Trace | None, Any]]]()


def reused_trace(
    make: Callable[[], Trace | None],
    purpose: Hashable,
    formulation: Formulation,
    batch: Batch,
    inputs: Mapping[str, Tensor],
) -> Trace | None:
    """What `make` gives, or gave before. It is only for built-in parts, which never change.

    Args:
        make: Traces a function of the `formulation`.
        purpose: Tells that function from others.
        formulation: Its constants are in the trace.
        batch: So are those of its scenario.
        inputs: Only their shapes are.
    """
    # Without its kernel, the channel has the pattern among its constants, and that changes from round to round.
    if not channel_has_kernel(batch) or batch.terminal.movable_wavelengths is not None:
        return make()
    shapes = tuple((name, values.shape[1:], values.dtype) for name, values in inputs.items())
    key = (purpose, shapes, id(batch.variables), batch.power, batch.noise, batch.requirements, batch.link)
    traces = _TRACES.setdefault(formulation, {})
    if key not in traces:
        # It keeps the variables, so that no others get their id.
        traces[key] = (make(), batch.variables)
    return traces[key][0]
