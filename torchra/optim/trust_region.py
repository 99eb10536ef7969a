"""Algorithm 1 of the paper."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require
from torchra.manifolds import SO3
from torchra.manifolds.so3 import skew
from torchra.manifolds.vectors import unit
from torchra.optim.base import Group
from torchra.optim.line_search import BacktrackingOptimizer, Descent
from torchra.optim.linear_program import maximize_in_box


class TrustRegion(BacktrackingOptimizer):
    """Turns rotations by R exp(rho skew(delta)), with delta from a linear program and rho from Armijo backtracking.

    params: `geoopt.ManifoldParameter`s (..., 3, 3) on `SO3`.
    visible: global directions (..., K, 3) that must stay in front of each rotation's +z axis; zero pads. One that
        starts behind never gets further behind.
    radius: delta_max, the bound on each component of delta, in radians.
    initial_step, min_step, shrink, armijo: rho_0, rho_min, xi and c.
    max_iter, tolerance: T_R and eps_obj, for one call of `step`.
    warm_start: backtrack from the row's last accepted size, or the next above it, and not from `initial_step`.
    max_trials: after a step's first iteration, a row that has rejected this many trials spends its next iteration on
        the same search, so that the others need not wait. None lets every search finish.
    maximize: raises the closure's value, and does not lower it.
    lr: multiplies every step size rho. The paper has 1.
    """

    _point_axes = 2
    _problem_keys = ("visible",)

    def __init__(
        self,
        params: ParamsT,
        *,
        visible: Tensor | None = None,
        radius: float = 0.1,
        initial_step: float = 1.0,
        min_step: float = 1e-6,
        shrink: float = 0.5,
        armijo: float = 1e-4,
        max_iter: int = 1,
        tolerance: float = 1e-5,
        warm_start: bool = True,
        max_trials: int | None = None,
        maximize: bool = False,
        lr: float = 1.0,
    ) -> None:
        search: Group = {"initial_step": initial_step, "min_step": min_step, "shrink": shrink, "armijo": armijo}
        search |= {"max_trials": max_trials, "lr": lr}
        loop = {"max_iter": max_iter, "tolerance": tolerance, "warm_start": warm_start, "maximize": maximize}
        super().__init__(params, {"visible": visible, "radius": radius, **search, **loop})

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        require(group["radius"] > 0, "radius must be above 0")
        visible = group["visible"]
        require(visible is None or (visible.ndim >= 2 and visible.shape[-1] == 3), "visible must be (..., K, 3)")
        for parameter in group["params"]:
            require(
                isinstance(getattr(parameter, "manifold", None), SO3),
                "TrustRegion takes geoopt.ManifoldParameters on torchra.manifolds.SO3",
            )

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> Descent:
        # Rows of R^T G - G^T R are sums of cross products of the matrices' rows.
        downhill = torch.linalg.cross(point, gradient).sum(-2)
        if group["visible"] is None:
            delta, feasible = downhill.sign() * group["radius"], None
        else:
            directions = visible_directions(point, group["visible"])
            x, y, height = (directions @ point).unbind(-1)
            rows = torch.stack([y, -x, torch.zeros_like(x)], -1)
            delta = maximize_in_box(downhill, rows, height.clamp_min(0), group["radius"])
            floor = height.clamp_max(0)

            def feasible(trial: Tensor) -> Tensor:
                return (directions @ trial)[..., 2] >= floor

        # One Newton step towards orthogonality removes the rounding. Rodrigues' formula then turns that point.
        base = (3 * point - point @ (point.mT @ point)) / 2
        angle, generator = delta.norm(dim=-1)[..., None, None], skew(unit(delta))
        first = base @ generator
        second = first @ generator

        def turned(size: Tensor) -> Tensor:
            turn = size * angle
            return base + turn.sin() * first + (1 - turn.cos()) * second

        return Descent((downhill * delta).sum(-1), turned, feasible)


def visible_directions(point: Tensor, visible: Tensor) -> Tensor:
    """Unit directions with the batch shape of `point`. One rotation shared by all drops must see all of theirs."""
    directions = unit(visible.to(point))
    return directions.reshape(*point.shape[:-2], -1, 3) if point.numel() == 9 else directions
