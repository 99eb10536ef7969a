"""Algorithm 2 of the paper: the conditional gradient method (Frank and Wolfe, 1956) on a cap."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require
from torchra.manifolds import SphericalCap
from torchra.optim.base import Group, trainable
from torchra.optim.line_search import BacktrackingOptimizer, DescentPath


def cap_oracle(cap: SphericalCap, point: Tensor, ascent: Tensor) -> tuple[Tensor, Tensor]:
    """The point of the cap (..., 3) furthest along the tangent part of `ascent`, and the gap (...) to it."""
    tangent = cap.proju(point, ascent)
    size = tangent.abs().amax(-1, keepdim=True)
    vertex = cap.projx(tangent / size.clamp_min(torch.finfo(size.dtype).tiny))
    gap = (tangent * (vertex - point)).sum(-1, keepdim=True)
    return torch.where(gap > 0, vertex, point), gap.squeeze(-1).clamp_min(0)


class FrankWolfe(BacktrackingOptimizer):
    """Moves points of a cap towards the closed-form oracle's points, by a step from Armijo backtracking.

    Args:
        params: `geoopt.ManifoldParameter`s (..., 3) on a `SphericalCap`.
        gap_tolerance: eps_FW in Algorithm 2 of the paper; a row with a smaller gap stays where it is.
        initial_step: rho_0, the first step size of a search; at most 1.
        min_step: rho_min, the step size at which a search gives up.
        shrink: xi, the factor on the step size after a rejected trial.
        armijo: c, the share of the predicted decrease that a step must reach.
        max_iter: T_F, the most iterations in one call of `step`.
        tolerance: eps_obj; a row that gains less in one iteration stops.
        warm_start: backtrack from the row's last accepted size, or the next above it, and not from `initial_step`.
        max_trials: after a step's first iteration, a row that has rejected this many trials spends its next iteration
            on the same search, so that the others need not wait. None lets every search finish.
        maximize: raises the closure's value, and does not lower it.
        lr: multiplies every step size rho, up to a whole step. The paper has 1.
    """

    _manifold = SphericalCap
    _longest_step = 1.0

    def __init__(
        self,
        params: ParamsT,
        *,
        gap_tolerance: float = 1e-5,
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
        super().__init__(params, {"gap_tolerance": gap_tolerance, **search, **loop})

    @property
    def gap(self) -> Tensor | None:
        """Each row's Frank-Wolfe gap where its last iteration began, summed over the groups; None before a step."""
        gaps = [self.state[group["params"][0]].get("gap") for group in filter(trainable, self.param_groups)]
        return None if not gaps or any(gap is None for gap in gaps) else torch.stack(gaps).sum(0)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        require(group["initial_step"] <= 1, "initial_step must be at most 1")
        require(group["gap_tolerance"] >= 0, "gap_tolerance must be 0 or more")

    def _descent(self, group: Group, parameter: Tensor, point: Tensor, gradient: Tensor) -> DescentPath:
        cap = parameter.manifold  # type: ignore[attr-defined]
        vertex, gap = cap_oracle(cap, point, -gradient)
        # A cap is convex, so the chord between two of its points needs only its length put right.
        return DescentPath(gap, lambda size: torch.nn.functional.normalize(torch.lerp(point, vertex, size), dim=-1))

    def _should_step(self, group: Group, decrease: Tensor, active: Tensor) -> Tensor:
        state = self.state[group["params"][0]]
        state["gap"] = torch.where(active, decrease, state.get("gap", decrease))
        return decrease > group["gap_tolerance"]
