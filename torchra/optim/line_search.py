"""Armijo backtracking (Nocedal and Wright, 2006, Algorithm 3.1), which the paper's Algorithms 1 and 2 share."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torchra.errors import require
from torchra.optim.base import Closure, Group, RowOptimizer, check_rows, gradients, learning_rate, per_row, trainable

# A look at whether any row goes on makes the host wait for a GPU. Among this many rows, one nearly always does.
_MANY_ROWS = 16
_TRIALS_PER_LOOK, _ITERATIONS_PER_LOOK = 3, 3


class DescentPath(NamedTuple):
    """A feasible path from one parameter's current points.

    Attributes:
        decrease: the first-order decrease of the loss over a whole step, for each point.
        point: gives the points at a step size that broadcasts against them.
        feasible: tells for each point whether it may be taken; None if all may.
    """

    decrease: Tensor
    point: Callable[[Tensor], Tensor]
    feasible: Callable[[Tensor], Tensor] | None = None


class BacktrackingOptimizer(RowOptimizer):
    """Takes the groups one after another, each as a block with its own line search in every row."""

    _manifold: type[geoopt.Manifold]
    _longest_step = math.inf

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> DescentPath:
        raise NotImplementedError

    def _should_step(self, group: Group, decrease: Tensor, active: Tensor) -> Tensor:
        return decrease > 0

    def _check_group(self, group: Group) -> None:
        require(0 < group["min_step"] <= group["initial_step"], "0 < min_step <= initial_step must hold")
        require(0 < group["shrink"] < 1, "shrink must lie between 0 and 1")
        require(group["max_trials"] is None or group["max_trials"] >= 1, "max_trials must be 1 or more, or None")
        require(0 < group["armijo"] < 1, "armijo must lie between 0 and 1")
        require(
            all(isinstance(getattr(parameter, "manifold", None), self._manifold) for parameter in group["params"]),
            f"{type(self).__name__} takes geoopt.ManifoldParameters on torchra.manifolds.{self._manifold.name}",
        )

    @torch.no_grad()
    def step(self, closure: Closure | None = None, *, active: Tensor | None = None) -> Tensor:  # type: ignore[override]
        """Runs up to `max_iter` iterations and returns the loss from before them.

        Rows where `active` is False, and rows whose loss or gradient is not finite, stay where they are.
        """
        first = self._evaluate(closure)
        for index, group in enumerate(filter(trainable, self.param_groups)):
            self._descend(group, closure, self._evaluate(closure) if index else first, active)
        return first.detach()

    def _descend(self, group: Group, closure: Closure | None, loss: Tensor, active: Tensor | None) -> None:
        parameters = trainable(group)
        rows = loss.shape
        sign = -1 if group["maximize"] else 1
        for parameter in parameters:
            check_rows(rows, parameter, self._manifold.ndim)
        points = [parameter.detach().clone() for parameter in parameters]
        value = loss.detach() * sign
        rate = min(learning_rate(group), self._longest_step / group["initial_step"])
        active = value.isfinite() if active is None else value.isfinite() & active
        state = self.state[group["params"][0]]
        initial = points[0].new_full(rows, group["initial_step"])
        size = state["step_size"] if group["warm_start"] and "step_size" in state else initial
        slopes: list[Tensor] = []
        unfinished = torch.zeros_like(active)
        try:
            for iteration in range(group["max_iter"]):
                # The loss was last evaluated at a rejected trial in unfinished rows, which keep their old gradient.
                found = [gradient * sign for gradient in gradients(loss, parameters)]
                slopes = _where(unfinished, slopes or found, found)
                descents = [self._descent(group, *block) for block in zip(parameters, points, slopes, strict=True)]
                decrease = sum((d.decrease.reshape(*rows, -1).sum(-1) for d in descents), torch.zeros_like(initial))
                active = active & self._should_step(group, decrease, active) & (decrease < torch.inf) & (rate > 0)
                decrease = decrease * rate
                searching = active
                accepted = torch.zeros_like(active)
                required = decrease * group["armijo"]
                for trial in itertools.count(1):
                    # Accepted rows are evaluated again at the same point, so the last loss holds all their gradients.
                    trials, feasible = _write_trials(parameters, points, descents, size * rate, active)
                    loss = self._evaluate(closure)
                    reached = loss.detach() * sign
                    reduction = value - reached
                    smaller = size * group["shrink"]
                    good = searching & feasible & (reduction >= size * required) & (reduction < torch.inf)
                    accepted = accepted | good
                    searching = searching & ~good & (smaller >= group["min_step"])
                    size = torch.where(searching, smaller, size)
                    continuing = searching | (accepted & (reduction >= group["tolerance"]))
                    is_last = trial == group["max_trials"] and iteration > 0
                    any_searching = any_continuing = True
                    if rows.numel() < _MANY_ROWS or _is_time_to_look(iteration, trial, is_last):
                        any_searching, any_continuing = torch.stack([searching.any(), continuing.any()]).tolist()
                    if is_last or not any_searching:
                        break
                points = _where(accepted, trials, points)
                value = torch.where(accepted, reached, value)
                active, unfinished = continuing, searching
                if group["warm_start"]:
                    # On a parabola, the next larger size is acceptable if this one reached that share of `decrease`.
                    grows = accepted & (reduction >= (1 - group["shrink"]) * size * decrease)
                    size = torch.where(grows, size / group["shrink"], size).clamp_max(group["initial_step"])
                    if iteration == 0:
                        state["step_size"] = torch.where(accepted, size, state.get("step_size", initial))
                else:
                    size = torch.where(unfinished, size, initial)
                if not any_continuing:
                    break
        finally:
            for parameter, point in zip(parameters, points, strict=True):
                parameter.copy_(point)


def _is_time_to_look(iteration: int, trial: int, is_last: bool) -> bool:
    """A trial or an iteration in which no row takes part changes nothing, so it does no harm to look too late."""
    return iteration % _ITERATIONS_PER_LOOK == 0 if is_last else trial % _TRIALS_PER_LOOK == 0


def _where(rows: Tensor, chosen: list[Tensor], otherwise: list[Tensor]) -> list[Tensor]:
    return [torch.where(per_row(rows, one), one, other) for one, other in zip(chosen, otherwise, strict=True)]


def _write_trials(
    parameters: list[Tensor], points: list[Tensor], descents: list[DescentPath], size: Tensor, moving: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Puts the `moving` rows at step `size`; returns the trial points, and the rows in which all are feasible."""
    moved = [descent.point(per_row(size, point)) for descent, point in zip(descents, points, strict=True)]
    trials = _where(moving, moved, points)
    feasible = moving
    for parameter, trial, descent in zip(parameters, trials, descents, strict=True):
        if descent.feasible is not None:
            feasible = feasible & descent.feasible(trial).reshape(*size.shape, -1).all(-1)
        parameter.copy_(trial)
    return trials, feasible
