"""Algorithm 3 of the paper: WMMSE, TrustRegion and FrankWolfe in turn. Several panels take their turns one by one.

A short round backtracks from the last step size, with at most two trials per iteration. On a mount with limits,
Algorithm 1 steps in the bearing, the downtilt and the roll, and its linear program also holds their limits.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchra.errors import InputWarning
from torchra.formulations.wmmse_starts import best_wmmse
from torchra.methods.method import Method
from torchra.methods.multistart.optimize import stop_reasons
from torchra.methods.paper_problem import require_paper_problem
from torchra.methods.problem import Problem, scaled
from torchra.model.batch import first_order, link_rates
from torchra.model.beamforming.objectives import relative_weights
from torchra.model.beamforming.precoding import mrt, rzf
from torchra.model.geometry.panels import clear_of_others
from torchra.model.geometry.pose import Pose
from torchra.model.geometry.variable import DesignValues
from torchra.optim import FrankWolfe, TrustRegion
from torchra.optim.line_search import BacktrackingOptimizer
from torchra.optim.mounted_trust_region import MountedTrustRegion
from torchra.options import AOOptions

_SHORT_TRIALS = 2
_ROUNDING = 1e-6


@dataclass(frozen=True)
class AlternatingOptimization(Method):
    options: AOOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        require_paper_problem(problem, "ao")
        _warn_of_unused_options(problem, self.options)

    def __call__(self, problem: Problem) -> DesignValues:
        options = self.options
        batch = first_order(replace(problem.batch, weights=relative_weights(problem.batch.weights)))
        start = problem.initial | problem.aimed(geometry=options.start == "aimed")
        beams = mrt(problem.channel(start), batch.power).contiguous()
        array = batch.array
        manifolds = map(array.mount.poses, array.by_panel(array.start_pose))
        poses = list(map(_parameter, array.by_panel(start["pose"]).unbind(1), manifolds))
        boresights = _parameter(start["boresights"], batch.variables["boresights"].manifold)
        blocks = _geometry_blocks(problem, poses, boresights, options)

        def geometry() -> DesignValues:
            held = {name: start[name] for name in batch.variables}
            return held | {"pose": torch.stack(poses, 1) if len(poses) > 1 else poses[0], "boresights": boresights}

        def objective() -> Tensor:
            moved = geometry()
            wsr = batch.wsr(link_rates(batch, batch.channel_of(moved), beams))
            if len(poses) == 1 or array.min_panel_angle <= math.pi / 2:
                return wsr
            # Beyond 90 degrees no half-space keeps the panels apart, so the line search must.
            return wsr.masked_fill(batch.variables["pose"].violation(batch, moved["pose"]) > _ROUNDING, -torch.inf)

        wsr = objective()
        rounds = scaled(options.rounds, problem.effort)
        active = torch.ones_like(wsr, dtype=torch.bool)
        problem.report({**geometry(), "beamformers": beams})
        for done in range(1, rounds + 1):
            rows = active.nonzero().squeeze(-1)
            if len(rows) == 0 or problem.interrupted:
                break
            # The first rounds decide who is served, and take no shortcut. Later ones gain more from fresh beamformers
            # than from long inner loops.
            exact = done <= _exact_rounds(options, rounds)
            share = 1 if exact else options.short_share
            channel = batch.channel_of(geometry())[rows]
            restarts = [rzf(channel, batch.power, batch.noise)] if options.restart else []
            beams[rows] = best_wmmse(
                channel,
                [beams[rows], *restarts],
                batch.power,
                batch.noise,
                batch.weights[rows],
                max_iter=math.ceil(options.wmmse_iterations * share),
                tolerance=options.wmmse_tolerance,
                multiplier="exact" if exact else "rescale",
            )
            for parameter, optimizer, iterations in blocks:
                group = optimizer.param_groups[0]
                group["max_iter"] = math.ceil(iterations * share)
                group["warm_start"] = not exact
                group["max_trials"] = None if exact else _SHORT_TRIALS
                others = [pose[..., 2] for pose in poses if pose is not parameter]
                if others and parameter is not boresights:
                    group["visible"] = clear_of_others(parameter[..., 2], torch.stack(others, 1), array.min_panel_angle)
                parameter.requires_grad_(True)
                optimizer.step(objective, active=active)
                parameter.requires_grad_(False)
            previous = wsr
            wsr = objective()
            if done > 1:
                active = active & (wsr - previous >= options.tolerance)
            problem.report({**geometry(), "beamformers": beams}, done / rounds)
        result = {"beamformers": beams, "stop_reasons": stop_reasons(problem, ~active)}
        return problem.project(geometry()) | result


def _warn_of_unused_options(problem: Problem, options: AOOptions) -> None:
    rounds = scaled(options.rounds, problem.effort)
    # A share of 1 asks for no shortcut, which exact rounds grant.
    if options.short_share not in (1, AOOptions().short_share) and _exact_rounds(options, rounds) >= rounds:
        message = f"short_share has no effect, since all {rounds} rounds are exact; lower exact_rounds, or leave it out"
        warnings.warn(message, InputWarning, stacklevel=2)


def _exact_rounds(options: AOOptions, rounds: int) -> int:
    if options.exact_rounds is not None:
        return options.exact_rounds
    # The unmoved array has far to go, and short rounds would leave it several percent behind at high power.
    return 2 if options.start == "aimed" else rounds


def _parameter(values: Tensor, manifold: geoopt.Manifold) -> Tensor:
    return geoopt.ManifoldParameter(values.clone(memory_format=torch.contiguous_format), manifold, requires_grad=False)


# A parameter, its optimizer, and that one's iterations in an exact round.
_Block = tuple[Tensor, BacktrackingOptimizer, int]


def _geometry_blocks(problem: Problem, poses: list[Tensor], boresights: Tensor, options: AOOptions) -> list[_Block]:
    def block(prefix: str, kind: Callable[..., BacktrackingOptimizer], parameter: Tensor, **constraints: Any) -> _Block:
        constants = {name.removeprefix(prefix): value for name, value in options if name.startswith(prefix)}
        iterations = constants.pop("iterations")
        return parameter, kind([parameter], maximize=True, **constraints, **constants), iterations

    blocks = []
    if pose := problem.variables.get("pose"):
        visible = problem.double().batch.front_directions if isinstance(pose, Pose) and pose.visibility else None
        kind = MountedTrustRegion if problem.batch.array.mount.has_limits else TrustRegion
        blocks += [block("pose_", kind, parameter, visible=visible) for parameter in poses]
    if "boresights" in problem.variables:
        blocks.append(block("boresight_", FrankWolfe, boresights))
    return blocks
