"""L-BFGS as the local optimizer of a round: the torch optimizer, or its compiled kernel."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchra.accelerator.backend import compiled_lbfgs
from torchra.clock import now
from torchra.methods.multistart.candidates import take
from torchra.methods.multistart.rounds import PASSES_PER_POINT, LocalOptimizer, Stage
from torchra.model.geometry.variable import DesignValues
from torchra.optim.lbfgs import RiemannianLBFGS, inherit_rows
from torchra.optim.product import RowProduct

if TYPE_CHECKING:
    from torchra.accelerator.compiled_lbfgs import CompiledLBFGS

_PASSES_PER_REPORT, _COMPILED_PASSES_PER_REPORT = 18, 48
# In bit/s/Hz at effort 1. A fixed geometry is the benchmark of others, and its passes are cheap.
_TOLERANCE_IF_MOVING, _TOLERANCE_IF_FIXED = 1e-4, 1e-6
_HISTORY = 8
_MAX_STEP = 2.0


def lbfgs_round(stage: Stage) -> LocalOptimizer:
    problem = stage.problem
    # Each parameter's first guess of the inverse Hessian. What all drops share feels the curvature of all.
    rates = [v.step_scale**2 / (len(problem) if name in problem.shared else 1) for name, v in problem.variables.items()]
    tolerance = (_TOLERANCE_IF_MOVING if problem.moving else _TOLERANCE_IF_FIXED) / max(1, problem.effort) ** 2
    settings = {"history_size": _HISTORY, "max_step": _MAX_STEP, "tolerance": tolerance}
    kernel = compiled_lbfgs(stage.loss, rates, **settings)
    return _TorchRound(stage, rates, settings) if kernel is None else _CompiledRound(stage, kernel)


class _LBFGSRound:
    loss: Tensor
    converged: Tensor

    def __init__(self, stage: Stage) -> None:
        self._batched_loss = stage.loss
        self.iterations = self._left = stage.rounds[stage.number].passes
        self._observed = stage.problem.monitor.observer is not None

    def _next_passes(self, most: int) -> int:
        return math.ceil(self._left / math.ceil(self._left / most))

    def _iterates(self, parts: Sequence[Tensor], count: int) -> DesignValues:
        """Each parameter's flat values in `parts`, as `count` designs (count, D, ...)."""
        named = zip(self._batched_loss.parameters.items(), parts, strict=True)
        return {name: part.reshape(count, *like.shape[1:]) for (name, like), part in named}


class _TorchRound(_LBFGSRound):
    def __init__(self, stage: Stage, rates: list[float], settings: dict[str, Any]) -> None:
        super().__init__(stage)
        parameters = list(stage.loss.parameters.values())
        groups = [{"params": [parameter], "lr": rate} for parameter, rate in zip(parameters, rates, strict=True)]
        self._optimizer = RiemannianLBFGS(groups, **settings)
        self._passes: list[tuple[float, RowProduct, Tensor, Tensor]] = []
        self._optimizer._after_pass = lambda space, point, losses: self._passes.append((now(), space, point, losses))
        if stage.warm_state is not None:
            previous, rows = stage.warm_state
            assert isinstance(previous, _TorchRound)
            inherit_rows(self._optimizer, previous._optimizer, rows, parameters[0].dtype)

    def advance(self) -> int:
        for group in self._optimizer.param_groups:
            group["max_iter"] = self._next_passes(_PASSES_PER_REPORT)
        self._passes.clear()
        self._optimizer.step(self._batched_loss)
        count = max(1, len(self._passes))
        assert self._optimizer.loss is not None and self._optimizer.converged is not None
        self.loss, self.converged = self._optimizer.loss, self._optimizer.converged
        self._left -= count
        return count

    def recent(self) -> tuple[list[float], DesignValues] | None:
        if not (self._passes and self._observed):
            return None
        times, spaces, points, losses = zip(*self._passes[::-PASSES_PER_POINT][::-1], strict=True)
        starts = torch.stack(losses).nan_to_num(torch.inf).unflatten(1, (len(self.loss), -1)).argmin(1)
        columns = starts * starts.shape[1] + torch.arange(starts.shape[1], device=starts.device)
        parts = spaces[0].split(torch.cat([point[:, best] for point, best in zip(points, columns, strict=True)], 1))
        return list(times), self._iterates(parts, len(times))


class _CompiledRound(_LBFGSRound):
    def __init__(self, stage: Stage, optimizer: "CompiledLBFGS") -> None:
        super().__init__(stage)
        self._optimizer = optimizer
        self._passes: list[tuple[float, DesignValues]] = []
        if stage.warm_state is not None:
            previous, rows = stage.warm_state
            assert isinstance(previous, _CompiledRound)
            self._optimizer.inherit(previous._optimizer, rows)

    def advance(self) -> int:
        optimizer = self._optimizer
        planned = self._next_passes(_COMPILED_PASSES_PER_REPORT)
        count = 0
        self._passes.clear()
        while count < planned and not (count and optimizer.is_finished):
            count += optimizer.run((planned - count - 1) % PASSES_PER_POINT + 1 if self._observed else planned)
            if self._observed:
                best = optimizer.loss.nan_to_num(torch.inf).argmin(0, keepdim=True)
                self._passes.append((now(), take(self._batched_loss.parameters, best)))
        # If the rows stopped early, the last two points are less than that apart.
        del self._passes[: -math.ceil(count / PASSES_PER_POINT)]
        self.loss, self.converged = optimizer.loss, optimizer.converged
        self._left -= count
        return count

    def recent(self) -> tuple[list[float], DesignValues] | None:
        if not self._passes:
            return None
        times, points = zip(*self._passes, strict=True)
        return list(times), {name: torch.cat([point[name] for point in points]) for name in points[0]}
