"""Numbers by which designs are compared."""

import torch
from torch import Tensor

from torchra.formulations.requirements import feasible_first, largest_miss
from torchra.methods.problem import Problem
from torchra.model.batch import Batch, first_order
from torchra.model.geometry.variable import DesignValues

# A typical weighted sum rate in bit/s/Hz, and how many starts show the size of a value whose unit is not known.
_TYPICAL_VALUE, _SCALE_STARTS = 30.0, 8


@torch.no_grad()
def values_and_constraints(problem: Problem, design: DesignValues) -> tuple[Tensor, Tensor]:
    """`([S,] D)` and `([S,] D, C)` in float64, for a problem that has requirements."""

    def side_by_side(batch: Batch, rows: DesignValues) -> Tensor:
        batch = first_order(batch)
        value, constraints = problem.formulation.value_and_constraints(batch, batch.channel_of(rows), rows)
        return torch.cat([value.unsqueeze(-1), constraints], -1)

    both = problem._map(side_by_side, design, may_trace=True).double()
    return both[..., 0], both[..., 1:]


@torch.no_grad()
def comparable_values(problem: Problem, design: DesignValues) -> Tensor:
    """`problem.value`, where a design that misses a requirement ranks below all that do not."""
    if not problem.formulation.has_constraints(problem.batch):
        return _together(problem, problem.value(design))
    values, constraints = values_and_constraints(problem, design)
    return _together(problem, feasible_first(values, largest_miss(constraints)))


@torch.no_grad()
def penalized_values(problem: Problem, design: DesignValues) -> Tensor:
    """`problem.value`, less a guess of what it would cost to meet the requirements."""
    if not problem.formulation.has_constraints(problem.batch):
        return comparable_values(problem, design)
    values, constraints = values_and_constraints(problem, design)
    return _together(problem, values - value_scale(problem) * constraints.relu().sum(-1))


def _together(problem: Problem, values: Tensor) -> Tensor:
    """NaN is the worst. Drops that share a variable decide together, so they are summed."""
    values = values.nan_to_num(-torch.inf)
    return values.sum(-1, keepdim=True) if problem.shared else values


def value_scale(problem: Problem) -> Tensor:
    """(D,): the formulation's `scale`, or else an estimate from the size and the spread of the best few starts."""
    exact = problem.double()
    scale = problem.formulation.scale(exact.batch)
    if scale is None:
        best = exact.value(exact.sample(_SCALE_STARTS, stream="scale")).nan_to_num(-torch.inf).topk(3, 0).values
        scale = (best[0].abs() + best[0] - best[2]) / _TYPICAL_VALUE
        scale = torch.where(scale.isfinite() & (scale > 0), scale, 1)
    # Drops that are summed must keep their proportions.
    return scale.mean().expand(len(problem)) if problem.shared else scale
