"""The model's operations on traced tensors. Each is one node, which runs the kernels that were written for it."""

import math

import numpy as np
from torch import Tensor

from torchra.accelerator.channel import LaneChannel, channel_has_kernel, has_kernel_shapes
from torchra.accelerator.tracing.graph import Memory, NodeSteps, Numbers
from torchra.accelerator.tracing.linear import in_a_row, own_copy
from torchra.accelerator.tracing.traced import computed, graph_of
from torchra.kernels.mmse import UplinkRates
from torchra.model.batch import Batch
from torchra.model.channels.ray_channel import sum_over_panels
from torchra.model.channels.rays import Rays


def traced_ray_sum(
    drops: Batch, rays: Rays, batch: Batch, pose: Tensor, boresights: Tensor, positions: Tensor
) -> Tensor:
    """`sum_over_panels` for the traced `batch` of some `drops`, as long as it has their `rays`."""
    is_unchanged = batch.rays is rays and batch.array is drops.array
    if not (is_unchanged and channel_has_kernel(drops) and has_kernel_shapes(batch, pose, boresights, positions)):
        return sum_over_panels(batch, pose, boresights, positions)
    graph = graph_of(batch.weights)
    sites = len(rays)
    geometry = [own_copy(graph, part) for part in (pose, boresights, positions.expand(boresights.shape))]
    shape = (sites, boresights.shape[1], batch.band.subcarriers, rays.rows, 2)

    def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
        forward, reverse, before = [], [], []
        for site in range(sites):
            places = [int(part.places[site].flat[0]) for part in geometry]
            matrix = first + site * math.prod(shape[1:])
            channel = LaneChannel(
                memory.blocks, memory.batch, [memory.values.after(place) for place in places], site, backward
            )
            before += channel.before
            forward.append(channel.forward(memory.values.after(matrix)))
            if backward:
                grads = [memory.grads.after(place) for place in places]
                reverse.append(channel.backward(memory.grads.after(matrix), grads, geometry[2].needs_gradient))
        return NodeSteps(forward, reverse, before)

    places, sources = graph.add(math.prod(shape), geometry, steps)
    by_antenna = np.moveaxis(places.reshape(shape), 1, 3)
    return computed(graph, Numbers(by_antenna, sources), batch.weights.dtype.to_complex())


def traced_mmse_rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    graph = graph_of(channel, amplitudes)
    users, elements = channel.shape[-2:]
    # As in `LaneChannel`, the numbers of one element lie together.
    columns = in_a_row(own_copy(graph, channel.mT.reshape(-1, elements, users)))
    sent = own_copy(graph, amplitudes.expand(channel.shape[:-1]).reshape(-1, users))

    def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
        forward, reverse = [], []
        for number, place in enumerate(sent.places[:, 0].tolist()):
            rates = UplinkRates(
                memory.blocks, users, elements, columns.at(memory.values, number).T, memory.values.after(place)
            )
            forward += rates.forward(memory.values.after(first + number * users))
            if backward:
                grad_channel = columns.at(memory.grads, number).T if columns.numbers.needs_gradient else None
                reverse += rates.backward(
                    memory.grads.after(first + number * users), memory.grads.after(place), grad_channel
                )
        return NodeSteps(forward, reverse)

    places, sources = graph.add(sent.places.size, [columns.numbers, sent], steps)
    return computed(graph, Numbers(places.reshape(channel.shape[:-1]), sources), channel.dtype.to_real())
