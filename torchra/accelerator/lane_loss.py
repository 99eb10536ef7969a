"""A `RowLoss` for the compiled L-BFGS, which keeps its rows in lanes."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.channel import LaneChannel, channel_has_kernel
from torchra.accelerator.compiled_lbfgs import LaneLoss
from torchra.accelerator.lane_angles import LossOfAngles
from torchra.accelerator.lane_rates import RATE_KERNELS, LaneRates
from torchra.accelerator.operations import is_faster_than_torch
from torchra.accelerator.row_loss import RowLoss
from torchra.formulations.dual import Dual
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import as_rows, lane_rows, to_lanes, to_rows
from torchra.kernels.packed_rays import pack_rays
from torchra.kernels.penalty import add_visibility_penalty
from torchra.model.batch import Batch
from torchra.model.beamforming.objectives import weighted_sum_rate
from torchra.model.geometry.coordinates import has_angles
from torchra.model.geometry.penalty import MARGIN, penalty
from torchra.model.geometry.pose import Pose
from torchra.model.geometry.variable import Variable


def lane_loss(loss: RowLoss) -> LaneLoss:
    """`loss` wholly in lanes if its channel and its rates have kernels, and else by way of autograd."""
    batch = loss.batch
    rates = RATE_KERNELS.get(type(loss.formulation))
    rows = loss.starts * len(batch) * batch.band.subcarriers
    is_in_lanes = channel_has_kernel(batch) and batch.array.site_count == 1 and batch.terminal.is_point
    if rates is None or not is_in_lanes or not is_faster_than_torch(rows, *batch.channel_shape[-2:]):
        return _AutogradLoss(loss)
    goal = rates.accepted_goal(loss.formulation, batch)
    if goal is None or loss.formulation.has_constraints(batch):
        return _AutogradLoss(loss)
    in_lanes = _KernelLoss(loss, rates, goal)
    in_angles = [place for place, variable in enumerate(loss.variables.values()) if has_angles(variable)]
    return LossOfAngles(in_lanes, in_angles) if in_angles else in_lanes


class _AutogradLoss:
    """Any loss, by way of rows."""

    def __init__(self, loss: RowLoss) -> None:
        self._loss = loss
        self._count = loss.starts * len(loss.batch)
        self.rows = lane_rows(np.arange(self._count))
        self.real = as_rows(loss.batch.weights).dtype

    def __call__(self, points: list[np.ndarray], gradients: list[np.ndarray]) -> np.ndarray:
        for parameter, lanes in zip(self._loss.parameters.values(), points, strict=True):
            parameter.detach().copy_(to_rows(lanes, self.rows, self._count).view(parameter.shape))
        values = self._loss().numpy().ravel()
        for parameter, lanes in zip(self._loss.parameters.values(), gradients, strict=True):
            assert parameter.grad is not None
            to_lanes(parameter.grad.flatten(0, 1), self.rows, lanes)
        return values[self.rows].astype(self.real)


class _KernelLoss:
    """The built-in channel and rates, with the chain rule written out, so that nothing leaves the lanes."""

    def __init__(self, loss: RowLoss, rates: type[LaneRates], goal: Dual) -> None:
        batch = loss.batch.to(torch.float64) if goal.in_float64 else loss.batch
        rays = pack_rays(batch, loss.starts)
        self.rows = rays.rows
        self.real = rays.rays.dtype
        self._loss = loss
        self._batch = batch
        self._function = goal.function
        self._count = loss.starts * len(batch)
        self._drops = rays.rows % len(batch)
        self._channel = LaneChannel(batch, rays)
        self._rates = rates(loss.formulation, batch, self._lanes)
        held = {"positions": batch.element_positions[None], **loss.held}
        self._held = {name: self._lanes(values) for name, values in held.items()}
        self._h: np.ndarray | None = None
        self._moves = bool(loss.parameters.keys() & batch.variables.keys())
        self._weights = self._lanes(batch.weights)
        self._per_scale = -1 / self._lanes(loss.scale)
        self._directions = self._lanes(batch.front_directions)

    @cached_property
    def _row_batch(self) -> Batch:
        """Each row's drop, for constraints that differ from drop to drop."""
        return self._batch.take(torch.arange(self._count, device="cpu") % len(self._batch))

    def _lanes(self, by_drop: Tensor) -> np.ndarray:
        return to_lanes(by_drop.to(self._batch.weights), self._drops)

    def __call__(self, points: list[np.ndarray], gradients: list[np.ndarray]) -> np.ndarray:
        design = self._held | dict(zip(self._loss.parameters, points, strict=True))
        grads = dict(zip(self._loss.parameters, gradients, strict=True))
        if self._moves or self._h is None:
            self._h = self._channel.forward(design)
        assert self._h is not None
        blocks, users, _ = self._weights.shape
        subcarriers = self._batch.band.subcarriers
        h = self._h.reshape(blocks * subcarriers, -1, WIDTH)
        rates = self._rates.forward(h, design)
        rates = rates.reshape(blocks, -1, users, WIDTH).mean(1) if subcarriers > 1 else rates
        loss, grad_rates = self._objective(rates)
        grad_rates = np.repeat(grad_rates / subcarriers, subcarriers, 0) if subcarriers > 1 else grad_rates
        self._rates.backward(grad_rates, h if self._moves else None, grads)
        if self._moves:
            self._channel.backward(design, grads)
        for variable, stiffness in self._loss.constrained:
            self._add_penalty(variable, stiffness, design[variable.name], loss, grads[variable.name])
        return loss

    def _objective(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """-value / scale (blocks, 16), and its gradient by the rates."""
        if self._function is weighted_sum_rate:
            slopes = self._weights * self._per_scale
            return np.einsum("bkl,bkl->bl", rates, slopes), slopes
        leaf, weights = (torch.from_numpy(x).mT.flatten(0, 1) for x in (rates, self._weights))
        with torch.enable_grad():
            value = self._function(leaf.requires_grad_(), weights)
        per_scale = torch.from_numpy(self._per_scale).flatten()
        (slopes,) = torch.autograd.grad(value, leaf, per_scale.to(value))
        loss = (value.detach() * per_scale).view(-1, WIDTH).numpy().astype(self.real)
        return loss, slopes.unflatten(0, (-1, WIDTH)).mT.contiguous().numpy()

    def _add_penalty(
        self, variable: Variable, stiffness: float, point: np.ndarray, loss: np.ndarray, grad: np.ndarray
    ) -> None:
        if type(variable) is Pose and variable.visibility:
            add_visibility_penalty(len(loss), 0, stiffness, MARGIN, self._directions, point, loss, grad)
            return
        leaf = to_rows(point, self.rows, self._count).view(-1, *variable.shape).requires_grad_()
        with torch.enable_grad():
            amount = penalty(variable, self._row_batch, leaf) * stiffness
        loss += amount.detach().numpy()[self.rows]
        grad += to_lanes(torch.autograd.grad(amount, leaf, torch.ones_like(amount))[0], self.rows)
