"""A loss, or any function of the rows, wholly in lanes from its trace."""

from functools import partial

import torch
from torch import Tensor

from torchra.accelerator.channel import row_order
from torchra.accelerator.lane_loss import LaneLoss, coordinates
from torchra.accelerator.row_loss import RowLoss
from torchra.accelerator.tracing.function import RowFunction, row_inputs, try_trace
from torchra.accelerator.tracing.reuse import reused_trace
from torchra.formulations.formulation import Formulation
from torchra.kernels.blocks import Blocks
from torchra.kernels.copying import copy
from torchra.kernels.steps import Schedule, packed
from torchra.model.batch import Batch
from torchra.model.geometry.variable import DesignValues

_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-6}
# A start may lie on a kink, where either slope is right.
_LEAST_AGREEMENT = 0.75


def traced_loss(loss: RowLoss, is_tested: bool) -> LaneLoss | None:
    """None if some part has no kernel. Unless the trace `is_tested`, it must also agree with torch at some starts."""
    batch = loss.batch
    starts = {name: parameter.detach().flatten(0, 1) for name, parameter in loss.parameters.items()}
    shapes = {name: rows.shape[1:] for name, rows in starts.items()}
    design = loss.inputs
    inputs = row_inputs(batch, design)
    make = partial(try_trace, loss.of_rows, batch, starts, design)
    record = reused_trace(make, tuple(shapes.items()), loss.formulation, batch, inputs) if is_tested else make()
    if record is None:
        return None
    blocks = Blocks(row_order(batch, loss.starts, batch.array.site_count), record.real)
    _, size = coordinates(loss)
    point = blocks.keep(size)
    memory, steps = record.graph.bind(blocks, batch, inputs, record.result, backward=True)
    each_pass = [copy(size, point, memory.values.after(record.parameters)), *steps.forward, *steps.backward]
    value = memory.values.after(int(record.result.places.flat[0]))
    traced = LaneLoss(blocks, point, value, memory.grads.after(record.parameters), steps.before, lambda: each_pass)
    return traced if is_tested or _agrees_with_torch(traced, loss) else None


def _agrees_with_torch(traced: LaneLoss, loss: RowLoss) -> bool:
    """Compares the losses and their gradients in the first block."""
    blocks = traced.blocks
    firsts, size = coordinates(loss)
    count = loss.starts * len(loss.batch)
    starts = {name: parameter.detach().flatten(0, 1) for name, parameter in loss.parameters.items()}
    values, gradients = loss.scale.new_empty(count), loss.scale.new_empty(count, size)
    steps = [blocks.load(starts[name], traced.point.after(first)) for name, first in firsts.items()]
    steps += [
        *traced.before,
        *traced.each_pass(),
        blocks.store(traced.loss, values),
        blocks.store(traced.gradient, gradients),
    ]
    blocks.run(Schedule(packed(steps)), only=slice(0, 1))

    rows = torch.from_numpy(blocks.rows[0])
    leaves = {name: x[rows].requires_grad_() for name, x in starts.items()}
    inputs = {name: x[rows % len(x)] for name, x in loss.inputs.items()}
    with torch.enable_grad():
        expected = loss.of_rows(loss.batch.take(rows % len(loss.batch)), inputs | leaves)
        total = expected.sum()
    if not total.requires_grad:
        return False
    slopes = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    wanted = torch.cat([expected.detach()[:, None].to(values), *(x.reshape(len(rows), -1) for x in slopes)], 1)
    found = torch.cat([values[rows, None], gradients[rows, : wanted.shape[1] - 1]], 1)
    error = (found - wanted).abs().amax(1) / wanted[:, 1:].abs().amax(1).clamp_min(1)
    return bool((error <= _TOLERANCES[values.dtype]).double().mean() >= _LEAST_AGREEMENT)


def traced_rows(
    function: RowFunction, batch: Batch, formulation: Formulation, designs: DesignValues, count: int
) -> Tensor | None:
    """The real results (count, D, ...) for `designs` (count or 1, D or 1, ...), or None if some part has no kernel."""
    design = {
        name: x[0] if len(x) == 1 else x.expand(-1, len(batch), *x.shape[2:]).flatten(0, 1)
        for name, x in designs.items()
    }
    inputs = row_inputs(batch, design)
    record = reused_trace(
        partial(try_trace, function, batch, {}, design), function.__code__, formulation, batch, inputs
    )
    if record is None:
        return None
    blocks = Blocks(row_order(batch, count, batch.array.site_count), record.real)
    memory, steps = record.graph.bind(blocks, batch, inputs, record.result, backward=False)
    result = torch.empty(count, len(batch), *record.result.places.shape[1:], dtype=record.dtype, device="cpu")
    store = blocks.store(memory.values.after(int(record.result.places.flat[0])), result)
    blocks.run(Schedule(packed([*steps.before, store])))
    return result
