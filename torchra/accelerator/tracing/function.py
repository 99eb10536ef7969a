"""A function of a batch and of one design per drop, traced."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.tracing.arithmetic import ARITHMETIC
from torchra.accelerator.tracing.decompositions import DECOMPOSITIONS
from torchra.accelerator.tracing.graph import Graph, Numbers
from torchra.accelerator.tracing.linear import LINEAR_ALGEBRA, own_copy
from torchra.accelerator.tracing.model import traced_mmse_rates, traced_ray_sum
from torchra.accelerator.tracing.moves import MOVES
from torchra.accelerator.tracing.traced import RULES, from_numbers, from_rows
from torchra.clock import paused_clock
from torchra.kernels.blocks import Blocks
from torchra.kernels.loading import run_protected
from torchra.kernels.steps import Schedule, packed
from torchra.model.batch import Batch, map_drops
from torchra.model.geometry.variable import DesignValues
from torchra.model.operations import DEFINITIONS
from torchra.model.trees import map_tensors
from torchra.out_of_memory import is_out_of_memory

RULES.update(MOVES | ARITHMETIC | DECOMPOSITIONS | LINEAR_ALGEBRA)

RowFunction = Callable[[Batch, DesignValues], Tensor]
"""Row d of its result depends only on row d of its arguments."""


class Trace(NamedTuple):
    """The `parameters` lie one after the other from that place on, and so do the numbers of the `result`."""

    graph: Graph
    parameters: int
    result: Numbers
    dtype: torch.dtype

    @property
    def real(self) -> torch.dtype:
        return torch.float64 if self.graph.in_float64 else torch.float32


def row_inputs(batch: Batch, design: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """All tensors that a trace may read, with their rows first. Those of the batch have names that no variable has."""
    found: list[Tensor] = []

    def note(values: Tensor) -> Tensor:
        found.append(values)
        return values

    _map_batch(note, batch)
    return {**design, **{str(number): values for number, values in enumerate(found)}}


def trace(function: RowFunction, batch: Batch, parameters: DesignValues, design: DesignValues) -> Trace:
    """The record of `function`. It raises if some part of that has no kernel.

    Args:
        function: It gets the parameters as a part of the design.
        batch: All drops.
        parameters: The values that change from pass to pass, with their rows first.
        design: The values that stay, with one row for all rows, for each drop, or for each row.
    """
    _warm_up()
    graph = Graph()
    graph.in_float64 = batch.weights.dtype == torch.float64
    sizes = [rows.shape[1:].numel() for rows in parameters.values()]
    # L-BFGS pads its vectors to an even size.
    places, sources = graph.parameters(sum(sizes) + 1)
    parts = dict(zip(parameters, np.split(places, np.cumsum(sizes, dtype=int)), strict=False))
    try:
        with torch.inference_mode(False), torch.enable_grad():
            values: DesignValues = {name: from_rows(graph, rows, name) for name, rows in design.items()}
            for name, part in parts.items():
                numbers = Numbers(part.reshape(1, *parameters[name].shape[1:]), sources)
                values[name] = from_numbers(graph, numbers, batch.weights.dtype)
            result = function(_one_drop(graph, batch), values)
            return Trace(graph, int(places[0]), own_copy(graph, result), result.dtype)
    finally:
        first_row = {int(part[0]): parameters[name][:1].clone() for name, part in parts.items()}
        graph.evaluate = functools.partial(_in_first_row, batch, design, first_row)


def _in_first_row(
    batch: Batch, design: DesignValues, parameters: Mapping[int, Tensor], graph: Graph, numbers: Numbers
) -> np.ndarray:
    """The values of some `numbers`. The `parameters` are given by their first places."""
    blocks = Blocks(np.arange(1), torch.float64 if graph.in_float64 else torch.float32)
    memory, steps = graph.bind(blocks, batch, row_inputs(batch, design), numbers, backward=False)
    loading = [blocks.load(values, memory.values.after(first)) for first, values in parameters.items()]
    found = torch.empty(1, int(numbers.places.max(initial=0)) + 1, dtype=torch.float64, device="cpu")
    blocks.run(Schedule(packed([*steps.before, *loading, *steps.forward, blocks.store(memory.values, found)])))
    return found.numpy()[0, numbers.places]


def try_trace(function: RowFunction, batch: Batch, parameters: DesignValues, design: DesignValues) -> Trace | None:
    """None if some part has no kernel."""
    try:
        return trace(function, batch, parameters, design)
    # Code that reads a value fails here in many ways. If it has a fault of its own, it fails again under torch.
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return None


@functools.cache
def _warm_up() -> None:
    """The first operation on any subclass of Tensor imports much of torch, which is no part of a solve's time."""

    def operate() -> None:
        with torch.enable_grad():
            from_rows(Graph(), torch.zeros(1, device="cpu")).unsqueeze(0)

    with paused_clock():
        run_protected([operate])


def _one_drop(graph: Graph, batch: Batch) -> Batch:
    numbers = itertools.count()
    one = _map_batch(lambda values: from_rows(graph, values, str(next(numbers))), batch)
    ray_sum = functools.partial(traced_ray_sum, batch, one.rays)
    operations = DEFINITIONS._replace(name="traced", ray_sum=ray_sum, mmse_rates=traced_mmse_rates, first_order=None)
    return replace(one, operations=operations)


def _map_batch(function: Callable[[Tensor], Tensor], batch: Batch) -> Batch:
    """`function` gets each tensor that differs from drop to drop, with its drops first."""

    def by_drop(values: Tensor) -> Tensor:
        return function(values.unflatten(0, (len(batch), -1))).flatten(0, 1)

    rays = map_tensors(by_drop, batch.rays, ("gain", "gain_h", "arrival", "arrival_curvature"))
    rays = map_tensors(lambda values: by_drop(values.movedim(-1, 0)).movedim(0, -1), rays, ("direction", "curvature"))
    return map_drops(function, replace(batch, rays=rays))
