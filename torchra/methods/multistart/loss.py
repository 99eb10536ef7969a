"""The loss of many candidate designs at once, evaluated in tiles that fit the cache."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.methods.multistart.candidates import count
from torchra.methods.multistart.lagrangian import Lagrangian, lagrangian_terms
from torchra.methods.problem import Problem
from torchra.methods.tiles import tile_rows
from torchra.model.batch import Batch
from torchra.model.chunks import even_slices
from torchra.model.geometry.coordinates import as_design, as_parameter
from torchra.model.geometry.penalty import penalty
from torchra.model.geometry.variable import DesignValues

# No variable can have these names.
_FACTOR, _MULTIPLIERS, _STIFFNESS, _CHANNEL = "its factor", "its multipliers", "its stiffness", "its channel"


class _Tile(NamedTuple):
    """Some starts of some drops, as rows, with their `BatchedLoss.inputs`."""

    starts: slice
    drops: slice
    batch: Batch
    inputs: DesignValues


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
        self._is_fixed = not (problem.moving or self.is_shared)

    @property
    def inputs(self) -> DesignValues:
        """What `of_rows` reads besides the parameters, with one row for all, for each drop, or for each row."""
        inputs = self.held | {_FACTOR: -1 / self.scale}
        if self.lagrangian is not None:
            inputs[_MULTIPLIERS] = self.lagrangian.multipliers.flatten(0, 1).to(self.scale)
            inputs[_STIFFNESS] = self.scale.new_full((1, 1), self.lagrangian.stiffness)
        for variable, stiffness in self.constrained:
            inputs[f"{_STIFFNESS} for {variable.name}"] = self.scale.new_full((1,), stiffness)
        return inputs

    def of_rows(self, batch: Batch, values: DesignValues) -> Tensor:
        """The loss (rows,) for one row of the parameters and of the `inputs` for each drop of `batch`."""
        design = {name: values[name] for name in self.held}
        design |= as_design(self.variables, {name: values[name] for name in self.parameters})
        channel = values[_CHANNEL] if _CHANNEL in values else batch.channel_of(design)
        if self.lagrangian is None:
            loss = self.formulation.value(batch, channel, design) * values[_FACTOR]
        else:
            value, constraints = self.formulation.value_and_constraints(batch, channel, design)
            loss = lagrangian_terms(constraints, values[_MULTIPLIERS], values[_STIFFNESS]) + value * values[_FACTOR]
        for variable, _ in self.constrained:
            amount = penalty(variable, batch, design[variable.name])
            loss = loss + amount * values[f"{_STIFFNESS} for {variable.name}"]
        return loss

    @cached_property
    def _tiles(self) -> list[_Tile]:
        tiles = []
        capacity = tile_rows(self.batch)
        inputs = self.inputs
        multipliers = inputs.pop(_MULTIPLIERS, None)
        for drops in even_slices(len(self.batch), capacity):
            index = torch.arange(drops.start, drops.stop, device=self.scale.device)
            repeated = {}
            for starts in even_slices(self.starts, capacity // len(index)):
                size = starts.stop - starts.start
                if size not in repeated:
                    repeated[size] = self._repeated(inputs, index.repeat(size))
                batch, own = repeated[size]
                if multipliers is not None:
                    own = own | {_MULTIPLIERS: multipliers.unflatten(0, (self.starts, -1))[starts, drops].flatten(0, 1)}
                tiles.append(_Tile(starts, drops, batch, own))
        return tiles

    @torch.no_grad()
    def _repeated(self, inputs: DesignValues, rows: Tensor) -> tuple[Batch, DesignValues]:
        batch = self.batch.take(rows)
        own = {name: x if name.startswith(_STIFFNESS) else x[rows] for name, x in inputs.items()}
        return batch, own | {_CHANNEL: batch.channel_of(own)} if self._is_fixed else own

    def __call__(self) -> Tensor:
        if len(self._tiles) == 1:
            loss, gradients = self._of_tile(self._tiles[0], self.parameters)
        else:
            loss, gradients = self._of_all_tiles()
        for name, parameter in self.parameters.items():
            parameter.grad = gradients[name]
        return loss.sum(1, dtype=torch.float64) if self.is_shared else loss

    def _of_all_tiles(self) -> tuple[Tensor, DesignValues]:
        loss = self.scale.new_empty(self.starts, len(self.batch), dtype=torch.float64)
        gradients = {name: torch.zeros_like(parameter) for name, parameter in self.parameters.items()}
        for tile in self._tiles:
            places = {
                name: (tile.starts, tile.drops if x.shape[1] > 1 else slice(None)) for name, x in gradients.items()
            }
            parts = {name: parameter.detach()[places[name]] for name, parameter in self.parameters.items()}
            loss[tile.starts, tile.drops], found = self._of_tile(tile, parts)
            for name, gradient in found.items():
                gradients[name][places[name]].add_(gradient)
        return loss, gradients

    def _of_tile(self, tile: _Tile, parts: DesignValues) -> tuple[Tensor, DesignValues]:
        """The loss (starts, drops) of a tile, and the gradients by its `parts` of the parameters."""
        shape = (tile.starts.stop - tile.starts.start, tile.drops.stop - tile.drops.start)
        leaves = {
            name: x.detach().expand(*shape, *x.shape[2:]).flatten(0, 1).requires_grad_() for name, x in parts.items()
        }
        with torch.enable_grad():
            loss = self.of_rows(tile.batch, tile.inputs | leaves)
            total = loss.sum()
        if not loss.requires_grad:
            return loss.view(shape), {name: torch.zeros_like(part) for name, part in parts.items()}
        found = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        pairs = zip(parts.items(), found, strict=True)
        return loss.detach().view(shape), {
            name: x.unflatten(0, shape).sum_to_size(part.shape) for (name, part), x in pairs
        }
