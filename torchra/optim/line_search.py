"""Armijo backtracking along a feasible path: the loop that Algorithms 1 and 2 share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchra.errors import require
from torchra.optim.base import Closure, Group, RowOptimizer, check_rows, gradients, per_row, row_sums, trainable


class Descent(NamedTuple):
    """A path from one parameter's current points.

    decrease: the first-order fall of the loss over a whole step, for each point.
    point: gives the points at a step size that broadcasts against them.
    feasible: tells for each point whether it may be taken; None if all may.
    """

    decrease: Tensor
    point: Callable[[Tensor], Tensor]
    feasible: Callable[[Tensor], Tensor] | None = None


class BacktrackingOptimizer(RowOptimizer):
    """Takes the groups one after another, each as a block with its own line search in every row."""

    _point_axes: int

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> Descent:
        raise NotImplementedError

    def _worth_a_step(self, group: Group, decrease: Tensor, active: Tensor) -> Tensor:
        return decrease > 0

    def _check_group(self, group: Group) -> None:
        require(0 < group["min_step"] <= group["initial_step"], "0 < min_step <= initial_step must hold")
        require(0 < group["shrink"] < 1, "shrink must lie between 0 and 1")
        require(0 < group["armijo"] < 1, "armijo must lie between 0 and 1")

    @torch.no_grad()
    def step(self, closure: Closure | None = None, *, active: Tensor | None = None) -> Tensor:  # type: ignore[override]
        """Runs up to `max_iter` iterations and returns the loss from before them.

        Rows where `active` is False, and rows whose loss or gradient is not finite, stay where they are.
        """
        first = loss = self._evaluate(closure)
        for index, group in enumerate(filter(trainable, self.param_groups)):
            self._descend(group, closure, self._evaluate(closure) if index else loss, active)
        return first.detach()

    def _descend(self, group: Group, closure: Closure | None, loss: Tensor, active: Tensor | None) -> None:
        parameters, rows, sign = trainable(group), loss.shape, -1 if group["maximize"] else 1
        for parameter in parameters:
            check_rows(rows, parameter, self._point_axes)
        points, value = [parameter.detach().clone() for parameter in parameters], loss.detach() * sign
        active = value.isfinite() if active is None else value.isfinite() & active
        state = self.state[group["params"][0]]
        remembered = state.get("step_size", points[0].new_full(rows, group["initial_step"]))
        try:
            for iteration in range(group["max_iter"]):
                descents = [
                    self._descent(group, parameter, point, gradient * sign)
                    for parameter, point, gradient in zip(parameters, points, gradients(loss, parameters), strict=True)
                ]
                decrease = torch.stack([row_sums(descent.decrease, rows) for descent in descents]).sum(0)
                active = active & self._worth_a_step(group, decrease, active) & decrease.isfinite()
                size = remembered if group["warm_start"] else torch.full_like(remembered, group["initial_step"])
                searching, accepted, required = active, torch.zeros_like(active), decrease * group["armijo"]
                while True:
                    # Accepted rows are evaluated again at the same point, so the last loss holds all their gradients.
                    trials, feasible = _place(parameters, points, descents, size, active)
                    loss = self._evaluate(closure)
                    reached = loss.detach() * sign
                    good = searching & feasible & (reached > -torch.inf) & (reached <= value - size * required)
                    accepted = accepted | good
                    searching = searching & ~good & (size * group["shrink"] >= group["min_step"])
                    size = torch.where(searching, size * group["shrink"], size)
                    going_on = accepted & (value - reached >= group["tolerance"])
                    still_searching, any_going_on = torch.stack([searching.any(), going_on.any()]).tolist()
                    if not still_searching:
                        break
                points = [torch.where(per_row(accepted, p), t, p) for t, p in zip(trials, points, strict=True)]
                # On a parabola, the next larger size is acceptable if this one kept that share of its promised fall.
                grows = value - reached >= (1 - group["shrink"]) * size * decrease
                size = torch.where(grows, size / group["shrink"], size).clamp_max(group["initial_step"])
                remembered = torch.where(accepted, size, remembered)
                if iteration == 0:
                    state["step_size"] = remembered
                value, active = torch.where(accepted, reached, value), going_on
                if not any_going_on:
                    break
        finally:
            for parameter, point in zip(parameters, points, strict=True):
                parameter.copy_(point)


def _place(
    parameters: list[Tensor], points: list[Tensor], descents: list[Descent], size: Tensor, moving: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Puts the `moving` rows at step `size`; returns the trial points, and the rows in which all are feasible."""
    trials, feasible = [], moving
    for parameter, point, descent in zip(parameters, points, descents, strict=True):
        trial = torch.where(per_row(moving, point), descent.point(per_row(size, point)), point)
        if descent.feasible is not None:
            feasible = feasible & descent.feasible(trial).reshape(*size.shape, -1).all(-1)
        parameter.copy_(trial)
        trials.append(trial)
    return trials, feasible
