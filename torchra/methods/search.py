"""The default method: L-BFGS from many starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchra.methods.method import Method
from torchra.methods.monitor import Monitor
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.optimize import optimize
from torchra.methods.multistart.relocation import warn_of_large_region
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem
from torchra.methods.tiles import chunk_drops
from torchra.model.chunks import even_slices
from torchra.model.geometry.variable import Values
from torchra.options import SearchOptions


@dataclass(frozen=True)
class Search(Method):
    options: SearchOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        warn_of_large_region(problem)

    def __call__(self, problem: Problem) -> Values:
        return optimize(problem, Strategy(lbfgs_round, self.options.starts))

    def population(self, effort: float) -> float:
        return max(USUAL_STARTS, effort * (self.options.starts or USUAL_STARTS))


def fit_beamformers(problem: Problem, design: Values) -> Tensor:
    """The best beamformers for the geometry of a whole `design`. Its inner variables compete with the usual starts."""
    fixed, pieces = problem.double().holding({name: design[name] for name in problem.batch.variables}), []
    # More effort than the usual would find nothing new here. An interrupted solve needs its beamformers too.
    fixed = replace(fixed, effort=min(1.0, problem.effort), monitor=Monitor())
    size = chunk_drops(fixed.batch, fixed.variables, USUAL_STARTS, fixed.batch.weights.device)
    for rows in even_slices(len(problem), size):
        inner = {name: design[name][rows] for name in fixed.variables}
        pieces.append(optimize(fixed[rows], Strategy(lbfgs_round), inner)["beamformers"])
    return torch.cat(pieces)
