"""The model's operations on the kernels, as torch functions. They let autograd join a kernel to any other part."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.channel import kernel_ray_sum
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import empty_lanes, lane_rows, to_lanes, to_rows
from torchra.kernels.mmse import UplinkRates
from torchra.model.beamforming.downlink import refuse_second_derivative
from torchra.model.operations import ANALYTIC

# Beyond this many products per row, LAPACK and BLAS are faster; with idle lanes, they are much sooner.
_MOST_PRODUCTS, _MOST_PRODUCTS_IF_FEW_ROWS = 40_000, 3_000


def is_faster_than_torch(rows: int, users: int, elements: int) -> bool:
    """For the kernels of the rates, on matrices of this size."""
    return users * users * max(users, elements) <= (_MOST_PRODUCTS_IF_FEW_ROWS if rows < WIDTH // 4 else _MOST_PRODUCTS)


def _mmse_rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """Rates (..., K) for `channel` (..., K, M) and `amplitudes` (..., K), with first derivatives."""
    if channel.device.type != "cpu" or not is_faster_than_torch(amplitudes.shape[:-1].numel(), *channel.shape[-2:]):
        return ANALYTIC.mmse_rates(channel, amplitudes)
    return _MmseRates.apply(channel.flatten(0, -3), amplitudes.flatten(0, -2)).view(amplitudes.shape)


class _MmseRates(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, channel: Tensor, amplitudes: Tensor) -> Tensor:
        ctx.rows = lane_rows(np.arange(len(channel)))
        ctx.shape = channel.shape
        ctx.channel = to_lanes(channel, ctx.rows)
        ctx.rates = UplinkRates(ctx.channel.dtype, len(ctx.rows), *channel.shape[1:])
        return to_rows(ctx.rates.forward(ctx.channel, to_lanes(amplitudes, ctx.rows)), ctx.rows, len(channel))

    @staticmethod
    def backward(ctx: Any, grad_rates: Tensor) -> tuple[Tensor | None, Tensor]:
        refuse_second_derivative()
        needed = ctx.needs_input_grad[0]
        count = len(grad_rates)
        grad_channel = empty_lanes(ctx.channel.dtype, len(ctx.rows), ctx.channel.shape[1] if needed else 0)
        grad_amplitudes = to_rows(ctx.rates.backward(to_lanes(grad_rates, ctx.rows), grad_channel), ctx.rows, count)
        if not needed:
            return None, grad_amplitudes
        return torch.view_as_complex(to_rows(grad_channel, ctx.rows, count).view(*ctx.shape, 2)), grad_amplitudes


COMPILED = ANALYTIC._replace(name="compiled", ray_sum=kernel_ray_sum, mmse_rates=_mmse_rates)
