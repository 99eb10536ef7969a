"""Trying each panel of a network's shared pose all over its range.

A real antenna's side lobes give every panel several local optima in its downtilt. They are close in value, and starts
that fit all drops are too costly to hit the best one of each panel.
"""

import torch

from torchra.methods.fits import Fit, better_projected
from torchra.methods.multistart.candidates import count, single
from torchra.methods.multistart.rounds import Round, run_rounds
from torchra.methods.multistart.starts import Strategy, final_rounds
from torchra.methods.problem import Problem, scaled
from torchra.methods.ranking import penalized_values
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues

# So many poses of one panel are rated at effort 1, and the best few of them are improved.
_POSES, _SHORTLIST, _PASSES = 48, 3, 10


def search_panels(strategy: Strategy, problem: Problem, best: Fit) -> Fit:
    """`best`, or a better design in which some panels have gone to other local optima."""
    array = problem.batch.array
    tried = scaled(_POSES, problem.effort**0.5)
    if "pose" not in problem.shared or array.site_count == 1 or tried < _POSES / 2:
        return best
    problem = problem[:]
    poses = problem.sample(tried, informed=not array.mount.has_limits, stream="panels")["pose"]
    design = best.design
    for panel in range(array.panels):
        if problem.interrupted:
            return best
        starts = _best_poses(problem, design, panel, poses)
        design = run_rounds(problem, starts, [Round(count(starts), _PASSES)], strategy.make_optimizer).design
    found = run_rounds(problem, single(design), final_rounds(problem, strategy), strategy.make_optimizer)
    return better_projected(problem, best, found)


def _best_poses(problem: Problem, design: DesignValues, panel: int, poses: torch.Tensor) -> DesignValues:
    """Starts: `design`, and `design` with one `panel` as in the best of the `poses` (S, 1, panels, 3, 3)."""
    trials = design["pose"].to(poses).repeat(len(poses), 1, 1, 1, 1)
    trials[:, :, panel] = poses[:, :, panel]
    values = penalized_values(problem, design | {"pose": trials})[:, 0]
    violation = problem.violation({"pose": trials}, requirements=False)[:, 0]
    allowed = problem.violation({"pose": design["pose"]}, requirements=False)[0] + FEASIBLE
    shortlist = values.masked_fill(violation > allowed, -torch.inf).topk(_SHORTLIST).indices
    chosen = torch.cat([design["pose"][None].to(poses), trials[shortlist]])
    return {name: x.expand(len(chosen), *x.shape) for name, x in design.items()} | {"pose": chosen}
