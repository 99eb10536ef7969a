"""The baseline: geoopt's stock Riemannian Adam (Bécigneul and Ganea, 2019), or any `torch.optim` optimizer.

For the uplink, max-min, the capacity and a fixed precoder, it moves that problem's own powers in place of the
beamformers. For proportional fairness and a user's objective its gradients are clipped, because they are very steep
near a rate of 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import geoopt
import torch
from geoopt.optim.mixin import OptimMixin
from torch import Tensor

from torchra.errors import require
from torchra.methods.beamformer_fit import better_beamformers, fit_beamformers
from torchra.methods.fits import Fit, Solver
from torchra.methods.method import Method
from torchra.methods.multistart.candidates import single
from torchra.methods.multistart.lagrangian import extra_rounds
from torchra.methods.multistart.optimize import optimize, stop_reasons
from torchra.methods.multistart.rounding import require_relaxation, rounded_fit
from torchra.methods.multistart.rounds import Round, Stage, run_rounds
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem, scaled
from torchra.model.beamforming.links import stream_powers
from torchra.model.geometry.variable import USUAL_STEP, DesignValues
from torchra.optim.base import RowOptimizer, per_row
from torchra.options import AdamOptions

_STEPS_PER_REPORT = 25
_LARGEST_GRADIENT = 10.0
# Large steps break the nulls of an aimed start at high SNR. The unmoved array and the dual need large ones.
_CAREFUL_RATE, _BOLD_RATE = 0.06, 0.2
# Each later round refines what the first one found at this share of the rate, so that it does not jump out of it.
_DAMPING = 0.3
# One start has no soft rounds before it, so its penalty on constraints is softer than that of a last round.
_STIFFNESS = 1e3


@dataclass(frozen=True)
class Adam(Method):
    options: AdamOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        require_relaxation(problem, "adam")

    def __call__(self, problem: Problem) -> DesignValues:
        if self.options.formulation == "dual" or not problem.variables:
            is_aimed = self.options.start == "aimed"
            return optimize(problem, Strategy(partial(TorchRound, self.options), aimed=is_aimed, exchanges=False))
        primal = problem.with_formulation(problem.formulation.primal())
        best, converged = rounded_fit(primal, Solver(self._search, self._improve))
        design = primal.double().initial | best
        geometry = {name: design[name] for name in problem.batch.variables}
        # Adam's own beamformers, refined, compete with those that any other method's geometry would get.
        found = {name: design[name] for name in design.keys() & problem.initial.keys()}
        own = found | {"beamformers": primal.holding(geometry).finish(design)["beamformers"]}
        best = better_beamformers(problem, geometry, own, fit_beamformers(problem, problem.double().initial | found))
        powers = stream_powers(best["beamformers"])
        return {**geometry, **best, "powers": powers, "stop_reasons": stop_reasons(problem, converged)}

    def _search(self, problem: Problem, start: DesignValues | None) -> Fit:
        return self._improve(problem, start or problem.double().aimed(geometry=self.options.start == "aimed"))

    def _improve(self, problem: Problem, start: DesignValues) -> Fit:
        rounds = [Round(1, 1)] * (1 + extra_rounds(problem))
        return run_rounds(problem, single(start), rounds, partial(TorchRound, self.options), stiffness=_STIFFNESS)

    def population(self, effort: float) -> float:
        return USUAL_STARTS * max(1, effort) if self.options.formulation == "dual" else 1


def _cosine_factors(steps: int) -> Iterator[float]:
    """torch's cosine schedule from 1 to 0. It gets an optimizer of its own, since a user's may have no "lr"."""
    optimizer = torch.optim.SGD([torch.empty(0)], lr=1.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        yield optimizer.param_groups[0]["lr"]
        optimizer.step()
        schedule.step()


class TorchRound:
    """Runs a `torch.optim` optimizer for a round, under a cosine schedule."""

    loss: Tensor
    converged: Tensor

    def __init__(self, options: AdamOptions, stage: Stage) -> None:
        problem = stage.problem
        self._batched_loss = stage.loss
        share = stage.rounds[stage.number].passes / sum(passes for _, passes in stage.rounds)
        self.iterations = self._left = scaled(options.steps * share, problem.effort)
        self._parameters = list(stage.loss.parameters.values())
        if options.optimizer is None:
            careful = options.formulation == "primal" and options.start == "aimed"
            rate = options.lr or (_CAREFUL_RATE if careful else _BOLD_RATE)
            # The rate suits unit vectors and radians; a variable with smaller steps gets less.
            groups = [
                {"params": [x], "lr": rate * min(1, problem.variables[name].step_scale / USUAL_STEP)}
                for name, x in stage.loss.parameters.items()
            ]
            self._optimizer = geoopt.optim.RiemannianAdam(groups, lr=rate)
        else:
            self._optimizer = options.optimizer(list(self._parameters))
        require(
            isinstance(self._optimizer, torch.optim.Optimizer),
            "the optimizer factory must return a torch.optim.Optimizer",
        )
        self._knows_manifolds = isinstance(self._optimizer, OptimMixin | RowOptimizer)
        # Fair objectives are very steep at a rate near 0, and one such gradient would fill Adam's second moment.
        self._clips = problem.formulation.needs_every_user and not isinstance(self._optimizer, RowOptimizer)
        polishes = options.formulation == "dual" and len(stage.rounds) == 1
        damping = _DAMPING ** (2 if polishes else min(stage.number, 2))
        self._peaks = [(group, group["lr"] * damping) for group in self._optimizer.param_groups if "lr" in group]
        self._factors = _cosine_factors(self.iterations)

    def advance(self) -> int:
        count = min(_STEPS_PER_REPORT, self._left)
        for factor in islice(self._factors, count):
            for group, peak in self._peaks:
                group["lr"] = peak * factor
            self._optimizer.step(self._closure)
        self._left -= count
        self._project()
        self.loss = self._batched_loss()
        self.converged = torch.zeros_like(self.loss, dtype=torch.bool)
        return count

    def recent(self) -> None:
        return None

    @torch.no_grad()
    def _closure(self) -> Tensor:
        self._project()
        loss = self._batched_loss()
        for parameter in self._parameters:
            assert parameter.grad is not None
            parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
            if self._clips:
                norm = parameter.grad.reshape(*parameter.shape[:2], -1).norm(dim=-1) / _LARGEST_GRADIENT
                parameter.grad.div_(per_row(norm.clamp_min(1), parameter))
            if not self._knows_manifolds:
                parameter.grad.copy_(parameter.manifold.egrad2rgrad(parameter, parameter.grad))
        return loss if isinstance(self._optimizer, RowOptimizer) else loss.sum()

    @torch.no_grad()
    def _project(self) -> None:
        """An optimizer that steps off the manifolds is put back on them, which makes it a projected method."""
        if not self._knows_manifolds:
            for parameter in self._parameters:
                parameter.proj_()
