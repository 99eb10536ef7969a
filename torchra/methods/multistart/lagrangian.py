"""The augmented Lagrangian (Rockafellar, 1973), with which the rounds keep requirements. It needs no tuned weight."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchra.methods.multistart.candidates import take
from torchra.methods.problem import Problem
from torchra.methods.ranking import values_and_constraints
from torchra.model.geometry.variable import DesignValues

# In bit/s/Hz for a squared constraint: in the first round, its growth from round to round, and the most.
_FIRST_STIFFNESS, _GROWTH, _MOST_STIFFNESS = 2.0, 2.5, 500.0
# A single start needs no soft rounds, in which it would only leave the requirements that it nearly meets.
_FIRST_STIFFNESS_OF_ONE = 30.0
EXTRA_ROUNDS = 3
"""The multipliers converge from round to round, so the winner gets this many more."""


@dataclass(frozen=True)
class Lagrangian:
    """The `multipliers` (S, D, C) of S starts of D drops, and the `stiffness` of one round."""

    multipliers: Tensor
    stiffness: float

    def next_round(self, problem: Problem, candidates: DesignValues, survivors: Tensor) -> "Lagrangian":
        """For the `candidates` that this round has made of the starts `survivors`."""
        multipliers = take({"": self.multipliers}, survivors)[""]
        constraints = values_and_constraints(problem, candidates)[1].nan_to_num(0.0, 0.0, 0.0)
        multipliers = (multipliers + self.stiffness * constraints).relu()
        return Lagrangian(multipliers, min(self.stiffness * _GROWTH, _MOST_STIFFNESS))


def lagrangian_terms(constraints: Tensor, multipliers: Tensor, stiffness: Tensor) -> Tensor:
    """(rows,): the sum of (max(0, m + stiffness g)^2 - m^2) / (2 stiffness) over `constraints` g (rows, C)."""
    pressed = (multipliers + stiffness * constraints).relu()
    return ((pressed.square() - multipliers.square()) / (2 * stiffness)).sum(-1)


def first_lagrangian(problem: Problem, starts: int) -> Lagrangian | None:
    """None for a problem with no requirements."""
    if not problem.formulation.has_constraints(problem.batch):
        return None
    _, constraints = values_and_constraints(problem, {})
    stiffness = _FIRST_STIFFNESS if starts > 1 else _FIRST_STIFFNESS_OF_ONE
    return Lagrangian(torch.zeros_like(constraints).expand(starts, -1, -1), stiffness)


def extra_rounds(problem: Problem) -> int:
    """How many rounds to add at the end."""
    return max(problem.formulation.extra_rounds, EXTRA_ROUNDS * problem.formulation.has_constraints(problem.batch))
