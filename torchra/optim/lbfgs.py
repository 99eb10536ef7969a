"""Limited-memory BFGS on manifolds, for a batch of independent rows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require
from torchra.optim.base import Closure, Group, RowOptimizer, gradients, learning_rate, trainable
from torchra.optim.curvature import Pairs
from torchra.optim.lbfgs_pass import STEP_CONSTANTS, Descent, Iterate, Knowledge, Settings, rated_point
from torchra.optim.product import RowProduct

# A look at whether any row still moves makes the host wait for a GPU.
_PASSES_PER_LOOK = 6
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
        parameters = [parameter for group in self.param_groups for parameter in trainable(group)]
        first = self._evaluate(closure)
        if not parameters:
            return first.detach()
        groups = [group for group in self.param_groups for _ in trainable(group)]
        factors = [learning_rate(group) / group["base_lr"] for group in groups]
        space = RowProduct(parameters, first.shape)
        sign = -1 if options["maximize"] else 1

        def rated(loss: Tensor, vectors: Tensor) -> Iterate:
            return rated_point(space, vectors, loss.detach(), gradients(loss, parameters), sign)

        vectors = space.new_vectors(3)
        space.join(space.parameters, vectors[0])
        start = rated(first, vectors)
        # A damped step changes the loss less, which must not pass for convergence.
        settings = Settings(options["history_size"], options["max_step"], options["tolerance"] * min(1, max(factors)))
        knowledge = self._saved_knowledge(first.detach().to(vectors.dtype), vectors[0], factors)
        descent = Descent(space, settings, [group["base_lr"] for group in groups], factors, start, knowledge)
        try:
            for number in range(options["max_iter"] if any(factors) else 0):
                if number % _PASSES_PER_LOOK == 0 and not descent.active.any():
                    break
                trial = descent.propose()
                space.write(trial[0])
                descent.learn(rated(self._evaluate(closure), trial))
                if self._after_pass is not None:
                    self._after_pass(space, descent.best.vectors[0], descent.best.value)
        finally:
            space.write(descent.best.vectors[0])
        loss = (descent.best.value * sign).view(first.shape)
        knowledge = descent.knowledge()
        self._memory.update(knowledge.pairs._asdict(), loss=loss, factors=factors)
        self._memory.update(curvature=knowledge.curvature, size=knowledge.size, stalls=knowledge.stalls)
        return first.detach()

    def _saved_knowledge(self, loss: Tensor, point: Tensor, factors: list[float]) -> Knowledge:
        memory = self._memory
        ones = torch.ones_like(point[0])
        if "u" not in memory or memory["u"].shape[1:] != point.shape:
            return Knowledge(Pairs.none(point), ones, ones, torch.zeros_like(ones))
        rounding = 8 * torch.finfo(loss.dtype).eps * loss.abs()
        same = ((loss - memory["loss"]).abs() <= rounding + self.param_groups[0]["tolerance"]).reshape(-1)
        stalls = memory["stalls"] * same if memory.get("factors", factors) == factors else torch.zeros_like(ones)
        pairs = Pairs(*(memory[name] for name in Pairs._fields))
        return Knowledge(pairs, memory["curvature"], torch.where(same, memory["size"], ones), stalls)


def inherit_rows(target: RiemannianLBFGS, source: RiemannianLBFGS, rows: Tensor, dtype: torch.dtype) -> None:
    """Gives `target` what `source` has learned about its flattened `rows`, whose shape is that of the target's loss."""
    memory = source._memory

    def pick(values: Tensor) -> Tensor:
        return values.index_select(-1, rows.flatten()).to(dtype)

    target._memory.update({name: pick(memory[name]) for name in ("curvature", "size", "stalls", *Pairs._fields)})
    target._memory["loss"] = pick(memory["loss"].flatten()).view(rows.shape)
