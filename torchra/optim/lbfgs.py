"""Limited-memory BFGS on manifolds, for a batch of independent rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require
from torchra.optim.base import Closure, Group, RowOptimizer, gradients, learning_rate, trainable
from torchra.optim.product import RowProduct


class StepConstants(NamedTuple):
    """In the order in which the compiled kernel reads them."""

    armijo: float = 1e-4
    # A row has converged after this many passes in a row that change its loss by no more than the tolerance.
    patience: int = 3
    # A pair is kept if s . y is clearly above 0, which keeps the inverse Hessian positive definite.
    least_cosine: float = 1e-6
    least_sy: float = 1e-30
    # A row's step size after an accepted and after a rejected trial, and the size at which the row gives up.
    step_growth: float = 4.0
    step_shrink: float = 0.4
    least_step: float = 1e-8
    # Where the loss is not convex, a step that was accepted is followed by a longer one.
    curvature_growth: float = 2.0


STEP_CONSTANTS = StepConstants()
_SHARED_OPTIONS = ("max_iter", "tolerance", "history_size", "max_step", "maximize")


class RiemannianLBFGS(RowOptimizer):
    """L-BFGS over parameters on any geoopt manifolds (Euclidean if they have none), all groups together.

    It is the method of Nocedal and Wright (2006, section 7.2), with retractions as in Absil et al. (2008).
    A pass evaluates one trial point in every row. A row that rejects its trial learns the curvature from it and
    shortens its next step, so no row waits for another's line search. On a cap's rim it moves along the rim.

    Args:
        params: tensors or `geoopt.ManifoldParameter`s, whose first axes are the rows.
        lr: scales the group's steps against the other groups', as a diagonal first guess of the inverse Hessian.
            Any later change of it, as by a scheduler, scales the group's steps by the same factor.
        max_iter: passes in one call of `step`, which evaluates the closure once more at its start.
        tolerance: the change of the loss below which a row converges.
        history_size: the number of curvature pairs kept.
        max_step: the longest move of one coordinate in one pass.
        maximize: raises the closure's value, and does not lower it.
    """

    # For the solver's curves: is given the point (coordinates, rows) and the losses (rows,) after each pass.
    _after_pass: Callable[[RowProduct, Tensor, Tensor], None] | None = None

    def __init__(
        self,
        params: ParamsT,
        *,
        lr: float = 1.0,
        max_iter: int = 20,
        tolerance: float = 1e-9,
        history_size: int = 10,
        max_step: float = 1.0,
        maximize: bool = False,
    ) -> None:
        loop = {"max_iter": max_iter, "tolerance": tolerance, "maximize": maximize}
        super().__init__(params, {"lr": lr, "history_size": history_size, "max_step": max_step, **loop})

    def _check_group(self, group: Group) -> None:
        require(group["max_step"] > 0, "max_step must be above 0")
        group.setdefault("base_lr", float(group["initial_lr" if "initial_lr" in group else "lr"]) or 1.0)
        require(isinstance(group["history_size"], int) and group["history_size"] >= 1, "history_size must be 1 or more")
        for name in _SHARED_OPTIONS:
            require(group[name] == self.param_groups[0][name], f"{name} must be the same in all parameter groups")

    @property
    def _memory(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    @property
    def loss(self) -> Tensor | None:
        """Each row's loss after the last step; None before the first."""
        return self._memory.get("loss")

    @property
    def converged(self) -> Tensor | None:
        """The rows that have stopped. One starts again when a step finds that its loss has changed."""
        return None if self.loss is None else self._memory["stalls"].view(self.loss.shape) >= STEP_CONSTANTS.patience

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Runs up to `max_iter` passes, leaves each row at its best point, and returns the loss from before them."""
        options = self.param_groups[0]
        sign = -1 if options["maximize"] else 1
        parameters = [parameter for group in self.param_groups for parameter in trainable(group)]
        first = self._evaluate(closure)
        if not parameters:
            return first.detach()
        groups = [group for group in self.param_groups for _ in trainable(group)]
        factors = [learning_rate(group) / group["base_lr"] for group in groups]
        space = RowProduct(parameters, first.shape)
        point = space.join(space.parameters)
        scaling = space.per_parameter([group["base_lr"] for group in groups])
        # Damping both sides of the inverse Hessian keeps a descent direction when the groups' factors differ.
        damping = None if set(factors) == {1} else space.per_parameter(factors).sqrt()

        def value_and_gradient(loss: Tensor, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            euclidean = space.join(gradients(loss, parameters))
            # A gradient that is not finite spoils the value too, which rejects the row's trial.
            value = loss.detach().reshape(-1).to(at.dtype) * sign + euclidean.sum(0) * 0
            gradient, normals = space.gradient(at, euclidean if sign == 1 else -euclidean)
            return value, gradient.nan_to_num_(0.0, 0.0, 0.0), normals.nan_to_num_(0.0, 0.0, 0.0)

        value, gradient, normals = value_and_gradient(first, point)
        pairs, curvature, size, stalls = self._saved_state(first.detach().to(point.dtype), point, options["tolerance"])
        if self._memory.get("factors", factors) != factors:
            stalls = torch.zeros_like(stalls)
        # A damped step changes the loss less, which must not pass for convergence.
        tolerance = options["tolerance"] * min(1, max(factors))
        try:
            for _ in range(options["max_iter"] if any(factors) else 0):
                active = (stalls < STEP_CONSTANTS.patience) & value.isfinite()
                if not active.any():
                    break
                inner = space.inner_at(point)
                direction = _direction(_damped(gradient, damping), pairs, scaling * curvature, inner)
                direction = space.free_direction(point, normals, _damped(direction, damping))
                reach = direction.abs().amax(0).div_(options["max_step"]).clamp_min_(1)
                move = direction.mul_(size * active / reach).nan_to_num_(0.0, 0.0, 0.0)
                trial = space.retract(point, move).nan_to_num_(0.0, 0.0, 0.0)
                space.write(trial)
                reached, trial_gradient, trial_normals = value_and_gradient(self._evaluate(closure), trial)

                finite = active & reached.isfinite()
                accepted = finite & (reached <= value + STEP_CONSTANTS.armijo * inner(gradient, move).clamp_max(0))
                taken = accepted.to(point.dtype)
                end = _choose(taken, trial, point)
                if space.embedded:
                    s, y = trial - point, trial_gradient - gradient
                else:
                    made = move * taken
                    inner = space.inner_at(end)
                    pairs = [(space.transport(point, made, s), space.transport(point, made, y), r) for s, y, r in pairs]
                    # The new pair is made of tangents at the trial, and carried back if that was rejected.
                    s = space.transport(point, move, move)
                    y = trial_gradient - space.transport(point, move, gradient)
                    back = s * (taken - 1)
                    s, y = (space.transport(trial, back, vector).nan_to_num_(0.0, 0.0, 0.0) for vector in (s, y))
                if damping is not None:
                    y = y * (damping > 0)
                sy, yy = inner(s, y), inner(y * scaling, y)
                lengths = (yy * inner(s / scaling, s)).sqrt_()
                convex = finite & (sy > STEP_CONSTANTS.least_cosine * lengths + STEP_CONSTANTS.least_sy)
                pairs = [*pairs, (s, y, torch.where(convex, 1 / sy, 0))][-options["history_size"] :]
                curvature = torch.where(accepted, curvature * STEP_CONSTANTS.curvature_growth, curvature)
                curvature = torch.where(convex, sy / yy, curvature)

                stalled = (value - reached).abs() <= tolerance
                stalls = torch.where(active, (stalls + 1) * (stalled | (size < STEP_CONSTANTS.least_step)), stalls)
                shorter = torch.where(active, size * STEP_CONSTANTS.step_shrink, size)
                size = torch.where(accepted, (size * STEP_CONSTANTS.step_growth).clamp_max(1), shorter)
                value = torch.where(accepted, reached, value)
                point = end
                gradient = _choose(taken, trial_gradient, gradient)
                normals = _choose(taken, trial_normals, normals)
                if self._after_pass is not None:
                    self._after_pass(space, point, value)
        finally:
            space.write(point)
        loss = (value * sign).view(first.shape)
        self._memory.update(pairs=pairs, curvature=curvature, size=size, stalls=stalls, loss=loss, factors=factors)
        return first.detach()

    def _saved_state(self, loss: Tensor, point: Tensor, tolerance: float) -> tuple[list[Any], Tensor, Tensor, Tensor]:
        """The curvature pairs, the inverse Hessian's scale, the step size and the stall count of each row."""
        memory = self._memory
        ones = torch.ones_like(point[0])
        if not memory.get("pairs") or memory["pairs"][0][0].shape != point.shape:
            return [], ones, ones, torch.zeros_like(ones)
        rounding = 8 * torch.finfo(loss.dtype).eps * loss.abs()
        same = ((loss - memory["loss"]).abs() <= rounding + tolerance).reshape(-1)
        return memory["pairs"], memory["curvature"], torch.where(same, memory["size"], 1), memory["stalls"] * same


def inherit_rows(target: RiemannianLBFGS, source: RiemannianLBFGS, rows: Tensor, dtype: torch.dtype) -> None:
    """Gives `target` what `source` has learned about its flattened `rows`, whose shape is that of the target's loss."""
    memory = source._memory

    def pick(values: Tensor) -> Tensor:
        return values.index_select(-1, rows.flatten()).to(dtype)

    target._memory.update(
        {name: pick(memory[name]) for name in ("curvature", "size", "stalls")},
        pairs=[tuple(map(pick, pair)) for pair in memory["pairs"]],
        loss=pick(memory["loss"].flatten()).view(rows.shape),
    )


def _damped(vector: Tensor, damping: Tensor | None) -> Tensor:
    return vector if damping is None else vector * damping


def _direction(gradient: Tensor, pairs: list[Any], guess: Tensor, inner: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """-H g by the two-loop recursion (Nocedal and Wright, 2006, Algorithm 7.4).

    Each pair updates H <- (I - rho s y^T) H (I - rho y s^T) + rho s s^T, where s is a step, y the change of the
    gradient over it, and rho = 1 / (s . y). A pair with rho = 0 drops out.
    """
    direction = -gradient
    alphas = []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * inner(s, direction))
        direction = direction - alphas[-1] * y
    direction = guess * direction
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        direction = direction + (alpha - rho * inner(y, direction)) * s
    return direction


def _choose(mask: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` for finite values and a mask of 0 and 1, which is several times faster on a CPU."""
    return torch.lerp(otherwise, chosen, mask)
