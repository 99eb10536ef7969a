"""The model's operations on the kernels, as torch functions. They let autograd join a kernel to any other part."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.channel import LaneChannel, channel_has_kernel, has_kernel_shapes, row_order
from torchra.accelerator.costs import channel_is_faster, rates_are_faster
from torchra.kernels.blocks import Blocks
from torchra.kernels.matrices import Matrix
from torchra.kernels.mmse import UplinkRates
from torchra.kernels.steps import Schedule, Step, packed
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import refuse_second_derivative
from torchra.model.operations import ANALYTIC


def _ray_sum(batch: Batch, pose: Tensor, boresights: Tensor, positions: Tensor) -> Tensor:
    """`sum_over_panels`, by the kernel wherever that can stand in and is faster."""
    can_stand_in = channel_has_kernel(batch) and has_kernel_shapes(batch, pose, boresights, positions)
    if not (can_stand_in and channel_is_faster(len(batch.rays), batch)):
        return ANALYTIC.ray_sum(batch, pose, boresights, positions)
    return _RaySum.apply(pose, boresights, positions.reshape(-1, *positions.shape[-2:]), batch).movedim(1, -1)


def _mmse_rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """Rates (..., K) for `channel` (..., K, M) and `amplitudes` (..., K), with first derivatives."""
    if channel.device.type != "cpu" or not rates_are_faster(amplitudes.shape[:-1].numel(), *channel.shape[-2:]):
        return ANALYTIC.mmse_rates(channel, amplitudes)
    return _MmseRates.apply(channel.mT.flatten(0, -3), amplitudes.flatten(0, -2)).view(amplitudes.shape)


def _run(blocks: Blocks, steps: Sequence[Step]) -> None:
    blocks.run(Schedule(packed(steps)))


class _RaySum(torch.autograd.Function):
    """H is (D, M, N, R), as the kernel has it."""

    @staticmethod
    def forward(ctx: Any, pose: Tensor, boresights: Tensor, positions: Tensor, batch: Batch) -> Tensor:
        ctx.geometry = (pose, boresights, positions)
        ctx.blocks = blocks = Blocks(row_order(batch, 1), batch.weights.dtype)
        lanes = [blocks.reserve(part.shape[1:].numel()) for part in ctx.geometry]
        ctx.channel = channel = LaneChannel(blocks, batch, lanes, None, keeps_terms=False)
        ctx.loading = [*channel.before, *map(blocks.load, ctx.geometry, lanes)]
        shape = (len(batch.rays), positions.shape[1], batch.band.subcarriers, batch.rays.rows, 2)
        parts = batch.weights.new_empty(shape)
        ctx.matrix = blocks.reserve(parts.shape[1:].numel())
        _run(blocks, [*ctx.loading, channel.forward(ctx.matrix), blocks.store(ctx.matrix, parts)])
        return torch.view_as_complex(parts)

    @staticmethod
    def backward(ctx: Any, grad_channel: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        blocks = ctx.blocks
        lanes = [blocks.reserve(part.shape[1:].numel()) for part in ctx.geometry]
        steps = [*ctx.loading, blocks.load(grad_channel, ctx.matrix)]
        steps.append(ctx.channel.backward(ctx.matrix, lanes, ctx.needs_input_grad[2]))
        grads: list[Tensor | None] = []
        for part, source, is_needed in zip(ctx.geometry, lanes, ctx.needs_input_grad, strict=False):
            grads.append(part.new_empty(len(grad_channel), *part.shape[1:]) if is_needed else None)
            steps += [blocks.store(source, grads[-1])] if is_needed else []
        _run(blocks, steps)
        return *grads, None


class _MmseRates(torch.autograd.Function):
    """It takes the transposed channel (rows, M, K). Computing the rates again costs less than keeping their parts."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, amplitudes: Tensor) -> Tensor:
        count, elements, users = ctx.shape = columns.shape
        ctx.blocks = blocks = Blocks(np.arange(count), columns.dtype.to_real())
        channel, sent, rates = blocks.reserve(2 * elements * users), blocks.reserve(users), blocks.reserve(users)
        ctx.kernels = UplinkRates(blocks, users, elements, Matrix(channel, 2, 2 * users), sent)
        ctx.steps = [blocks.load(columns, channel), blocks.load(amplitudes, sent), *ctx.kernels.forward(rates)]
        result = amplitudes.new_empty(count, users)
        _run(blocks, [*ctx.steps, blocks.store(rates, result)])
        return result

    @staticmethod
    def backward(ctx: Any, grad_rates: Tensor) -> tuple[Tensor | None, Tensor]:
        refuse_second_derivative()
        blocks = ctx.blocks
        _, elements, users = ctx.shape
        by_channel, by_sent, by_rates = (
            blocks.reserve(2 * elements * users),
            blocks.reserve(users),
            blocks.reserve(users),
        )
        grad_amplitudes = grad_rates.new_empty(grad_rates.shape)
        parts = grad_rates.new_empty(*ctx.shape, 2) if ctx.needs_input_grad[0] else None
        steps = [*ctx.steps, blocks.load(grad_rates, by_rates)]
        steps += ctx.kernels.backward(by_rates, by_sent, None if parts is None else Matrix(by_channel, 2, 2 * users))
        steps.append(blocks.store(by_sent, grad_amplitudes))
        _run(blocks, steps if parts is None else [*steps, blocks.store(by_channel, parts)])
        return None if parts is None else torch.view_as_complex(parts), grad_amplitudes


COMPILED = ANALYTIC._replace(name="compiled", ray_sum=_ray_sum, mmse_rates=_mmse_rates)
