"""The baseline `random`: a uniformly random feasible geometry. It returns no beamformers, so it gets the best ones."""

import torch

from torchra.methods.method import Method
from torchra.methods.problem import Problem
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row

# A value that breaks a constraint is drawn again, at most this often. The last one is then made feasible.
_ATTEMPTS = 64


class RandomGeometry(Method):
    def __call__(self, problem: Problem) -> DesignValues:
        batch = problem.batch
        design = {name: problem.initial[name] for name in problem.moving}
        missing = {name: torch.ones(len(x), dtype=torch.bool, device=x.device) for name, x in design.items()}
        for attempt in range(_ATTEMPTS):
            if not any(rows.any() for rows in missing.values()):
                break
            drawn = problem.sample(1, informed=False, stream=f"random {attempt}")
            for name, rows in missing.items():
                design[name] = torch.where(per_row(rows, design[name]), drawn[name][0], design[name])
                missing[name] = problem.variables[name].violation(batch, design[name]).view(len(rows), -1).amax(-1) > 0
        return problem.project(design)
