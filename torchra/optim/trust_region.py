"""Algorithm 1 of the paper."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require
from torchra.manifolds import SO3
from torchra.manifolds.so3 import skew
from torchra.manifolds.vectors import unit
from torchra.optim.base import Group
from torchra.optim.line_search import BacktrackingOptimizer, DescentPath
from torchra.optim.linear_program import maximize_in_box


class TrustRegion(BacktrackingOptimizer):
    """Turns rotations by R exp(rho skew(delta)), with delta from a linear program and rho from Armijo backtracking.

    Args:
        params: `geoopt.ManifoldParameter`s (..., 3, 3) on `SO3`.
        visible: global directions (..., K, 3) that must stay in front of each rotation's +z axis; zero pads. One that
            starts behind never gets further behind.
        radius: delta_max in Algorithm 1 of the paper, the bound on each component of delta, in radians.
        initial_step: rho_0, the first step size of a search.
        min_step: rho_min, the step size at which a search gives up.
        shrink: xi, the factor on the step size after a rejected trial.
        armijo: c, the share of the predicted decrease that a step must reach.
        max_iter: T_R, the most iterations in one call of `step`.
        tolerance: eps_obj; a row that gains less in one iteration stops.
        warm_start: backtrack from the row's last accepted size, or the next above it, and not from `initial_step`.
        max_trials: after a step's first iteration, a row that has rejected this many trials spends its next iteration
            on the same search, so that the others need not wait. None lets every search finish.
        maximize: raises the closure's value, and does not lower it.
        lr: multiplies every step size rho. The paper has 1.
    """

    _manifold = SO3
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

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> DescentPath:
        # Rows of R^T G - G^T R are sums of cross products of the matrices' rows.
        descent = torch.linalg.cross(point, gradient).sum(-2)
        feasible = None
        if group["visible"] is None:
            delta = descent.sign() * group["radius"]
        else:
            _, local, feasible = visibility_constraint(point, group["visible"])
            x, y, height = local.unbind(-1)
            rows = torch.stack([y, -x, torch.zeros_like(x)], -1)
            delta = maximize_in_box(descent, rows, height.clamp_min(0), group["radius"])

        # One Newton step towards orthogonality removes the rounding. Rodrigues' formula then turns that point.
        base = (3 * point - point @ (point.mT @ point)) / 2
        angle = delta.norm(dim=-1)[..., None, None]
        generator = skew(unit(delta))
        first = base @ generator
        second = first @ generator

        def turned(size: Tensor) -> Tensor:
            turn = size * angle
            return base + turn.sin() * first + (1 - turn.cos()) * second

        return DescentPath((descent * delta).sum(-1), turned, feasible)


def visibility_constraint(point: Tensor, visible: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """The global and the local unit directions (..., K, 3), and a test that a trial turns none further behind."""
    directions = unit(visible.to(point))
    if point.numel() == 9:
        # One rotation shared by all drops must see all of their directions.
        directions = directions.reshape(*point.shape[:-2], -1, 3)
    local = directions @ point
    floor = local[..., 2].clamp_max(0)
    return directions, local, lambda trial: (directions @ trial)[..., 2] >= floor
