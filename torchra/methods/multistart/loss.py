"""The loss of many candidate designs at once, evaluated in tiles that fit the cache."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.methods.multistart.candidates import count
from torchra.methods.multistart.lagrangian import Lagrangian
from torchra.methods.problem import Problem
from torchra.methods.tiles import tile_rows
from torchra.model.batch import Batch
from torchra.model.chunks import even_slices
from torchra.model.geometry.coordinates import as_design, as_parameter
from torchra.model.geometry.penalty import penalty
from torchra.model.geometry.variable import DesignValues


class _Tile(NamedTuple):
    """Some starts of some drops, as rows. `held` has the variables that do not move."""

    starts: slice
    drops: slice
    batch: Batch
    held: DesignValues
    scale: Tensor


class BatchedLoss:
    """`-value / scale + stiffness * sum(max(constraint + margin, 0)^2)`, for trainable copies of `candidates`.

    A call returns each row's loss, and leaves the gradient of their sum in the parameters' `grad`. A row is a start
    of a drop (S, D), or a start (S,) when the drops share something; then its loss is their sum.

    Args:
        batch: The problem's drops, in the precision and with the pattern to use.
        scale: (D,), see `Formulation.scale`.
        stiffness: In bit/s/Hz for a squared constraint.
        lagrangian: Adds its terms for the requirements, if there are any.
    """

    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        formulation: Formulation,
        candidates: DesignValues,
        scale: Tensor,
        stiffness: float,
        lagrangian: Lagrangian | None = None,
    ) -> None:
        self.lagrangian = lagrangian
        self.variables = problem.variables
        self.parameters: dict[str, Any] = {}
        for name, variable in problem.variables.items():
            values = candidates[name].detach().to(batch.weights.dtype, copy=True, memory_format=torch.contiguous_format)
            self.parameters[name] = as_parameter(variable, values)
        self.formulation = formulation
        self.is_shared = bool(problem.shared)
        self.starts = count(candidates)
        # A shared variable is pulled by all drops, and may be held back by only one.
        self.constrained = [
            (variable, stiffness * (len(batch) if name in problem.shared else 1))
            for name, variable in problem.variables.items()
            if variable.constraints(problem.batch, problem.initial[name].expand(len(batch), *variable.shape))
            is not None
        ]
        self.held = {
            name: x.to(batch.weights) for name, x in problem.double().initial.items() if name not in self.parameters
        }
        self.batch = batch
        self.scale = scale.to(batch.weights)
        self._fixed_channels: dict[int, Tensor] | None = None if problem.moving or self.is_shared else {}

    @cached_property
    def _tiles(self) -> list[_Tile]:
        tiles = []
        capacity = tile_rows(self.batch)
        for drops in even_slices(len(self.batch), capacity):
            index = torch.arange(drops.start, drops.stop, device=self.scale.device)
            repeated = {}
            for starts in even_slices(self.starts, capacity // len(index)):
                size = starts.stop - starts.start
                if size not in repeated:
                    rows = index.repeat(size)
                    held = {name: x[rows] for name, x in self.held.items()}
                    repeated[size] = self.batch.take(rows), held, self.scale[rows]
                tiles.append(_Tile(starts, drops, *repeated[size]))
        return tiles

    def __call__(self) -> Tensor:
        loss = self.scale.new_empty(self.starts, len(self.batch), dtype=torch.float64)
        gradients = {name: torch.zeros_like(parameter) for name, parameter in self.parameters.items()}
        for number, tile in enumerate(self._tiles):
            shape = (tile.starts.stop - tile.starts.start, tile.drops.stop - tile.drops.start)
            places, leaves = {}, {}
            for name, parameter in self.parameters.items():
                places[name] = (tile.starts, tile.drops if parameter.shape[1] > 1 else slice(None))
                part = parameter.detach()[places[name]].expand(*shape, *parameter.shape[2:])
                leaves[name] = part.flatten(0, 1).requires_grad_()
            loss[tile.starts, tile.drops] = self._backward(number, tile, leaves).reshape(shape)
            for name, leaf in leaves.items():
                if leaf.grad is not None:
                    target = gradients[name][places[name]]
                    target.add_(leaf.grad.unflatten(0, shape).sum_to_size(target.shape))
        for name, parameter in self.parameters.items():
            parameter.grad = gradients[name]
        return loss.sum(1) if self.is_shared else loss

    def _backward(self, number: int, tile: _Tile, leaves: DesignValues) -> Tensor:
        batch = tile.batch
        with torch.enable_grad():
            design = tile.held | as_design(self.variables, leaves)
            channel = (self._fixed_channels or {}).get(number)
            if channel is None:
                channel = batch.channel_of(design)
            if self._fixed_channels is not None:
                self._fixed_channels[number] = channel
            if self.lagrangian is None:
                loss = self.formulation.value(batch, channel, design) / -tile.scale
            else:
                value, constraints = self.formulation.value_and_constraints(batch, channel, design)
                loss = self.lagrangian.terms(constraints, tile.starts, tile.drops) - value / tile.scale
            for variable, stiffness in self.constrained:
                loss = loss.add(penalty(variable, batch, design[variable.name]), alpha=stiffness)
            if loss.requires_grad:
                loss.sum().backward(inputs=list(leaves.values()))
        return loss.detach()
