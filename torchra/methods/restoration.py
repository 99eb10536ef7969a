"""Moving a design that nearly meets its requirements until it meets them exactly."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation, design_constraints, design_rates
from torchra.formulations.requirements import largest_miss
from torchra.linear_algebra import solve
from torchra.model.batch import Batch, first_order, within_limits
from torchra.model.geometry.discrete import DiscreteVariable
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.signals import Signals

# A design is moved this far inside, so that another program that recomputes it also finds the requirements met.
_MARGIN = 1e-8
# Steps go on while the miss is below an allowance, which begins at this multiple of it and shrinks by that factor.
_FIRST_ALLOWANCE, _LEAST_PROGRESS = 8.0, 0.7
_DAMPING = 1e-6

_Constraints = Callable[[Batch, DesignValues], Tensor]


def restored(
    batch: Batch, formulation: Formulation, design: DesignValues, variables: Mapping[str, Variable]
) -> DesignValues:
    """A whole `design` in float64, with `variables` moved to meet all constraints in the drops where that is found."""
    variables = {name: variable for name, variable in variables.items() if not isinstance(variable, DiscreteVariable)}
    if not (variables and formulation.has_constraints(batch)):
        return design

    def constraints(part: Batch, values: DesignValues) -> Tensor:
        found = formulation.value_and_constraints(part, part.channel_of(values), values)[1]
        own = [variable.constraints(part, values[name]) for name, variable in variables.items()]
        parts = [x.reshape(len(part), -1) for x in own if x is not None]
        return torch.cat([found + _MARGIN, *parts], -1)

    return _met(batch, constraints, design, variables, torch.inf)


def restored_beamformers(batch: Batch, formulation: Formulation, design: DesignValues, most_miss: float) -> Tensor:
    """The "beamformers" of a whole `design`, moved to meet the constraints that they miss by at most `most_miss`."""
    amplitude = math.sqrt(batch.power)

    def beamformers(values: DesignValues) -> Tensor:
        return torch.view_as_complex(values["beamformers"].contiguous()) * amplitude

    def constraints(part: Batch, values: DesignValues) -> Tensor:
        beams = within_limits(part, beamformers(values))
        signals = Signals(part, part.channel_of(values), values | {"beamformers": beams})
        found = design_constraints(
            formulation, signals, design_rates(formulation, part, signals.channel, signals.design)
        )
        return found + _MARGIN

    parts = torch.view_as_real(design["beamformers"]) / amplitude
    variables = {"beamformers": Variable("beamformers", parts[0])}
    met = _met(batch, constraints, design | {"beamformers": parts}, variables, most_miss)
    if met["beamformers"] is parts:
        return design["beamformers"]
    return within_limits(batch, beamformers(met))


def _met(
    batch: Batch, constraints: _Constraints, design: DesignValues, variables: Mapping[str, Variable], most_miss: float
) -> DesignValues:
    """Newton's method on the broken constraints. A drop in which it fails keeps its values."""
    start = {name: values.expand(len(batch), *values.shape[1:]) for name, values in design.items()}
    excess = constraints(batch, start)
    miss = largest_miss(excess)
    rows = ((miss > _MARGIN) & (miss < most_miss)).nonzero().squeeze(-1)
    result = dict(design)
    point = {name: values[rows] for name, values in start.items()}
    excess = excess[rows]
    allowed = miss[rows] * _FIRST_ALLOWANCE
    while len(rows):
        part = batch.take(rows)
        point |= _newton_step(part, constraints, point, variables, excess)
        excess = constraints(part, point)
        miss = largest_miss(excess)
        is_met = miss <= FEASIBLE
        if is_met.any():
            result |= {name: result[name].index_copy(0, rows[is_met], point[name][is_met]) for name in variables}
        allowed = allowed * _LEAST_PROGRESS
        goes_on = ~is_met & (miss < allowed)
        rows, excess, allowed = rows[goes_on], excess[goes_on], allowed[goes_on]
        point = {name: values[goes_on] for name, values in point.items()}
    return result


def _newton_step(
    batch: Batch, constraints: _Constraints, point: DesignValues, variables: Mapping[str, Variable], excess: Tensor
) -> DesignValues:
    """The shortest step that would remove the `excess` (D, C) if the constraints were planes."""
    # A constraint that is nearly broken must not get worse.
    is_near = excess > -largest_miss(excess).unsqueeze(-1)
    count = int(is_near.sum(-1).max())
    excess, chosen = excess.topk(count)
    is_near = is_near.gather(-1, chosen)
    # One copy of each drop for each constraint gives all gradients in one backward pass.
    copies = torch.arange(len(batch), device=excess.device).repeat_interleave(count)
    leaves = {name: point[name][copies].requires_grad_() for name in variables}
    with torch.enable_grad():
        found = constraints(first_order(batch.take(copies)), {name: x[copies] for name, x in point.items()} | leaves)
        total = (found.gather(-1, chosen.view(-1, 1)).view_as(excess) * is_near).sum() + 0 * sum(
            map(torch.sum, leaves.values())
        )
    gradients = dict(zip(leaves, torch.autograd.grad(total, list(leaves.values())), strict=True))
    directions = {}
    gram = torch.zeros_like(excess).diag_embed()
    for name, variable in variables.items():
        direction = variable.manifold.egrad2rgrad(leaves[name].detach(), gradients[name]) * variable.step_scale**2
        directions[name] = direction.reshape(*excess.shape, -1)
        gram += gradients[name].reshape(*excess.shape, -1) @ directions[name].mT
    damping = _DAMPING * gram.diagonal(dim1=-2, dim2=-1).abs() + ~is_near + torch.finfo(gram.dtype).tiny
    multipliers = solve(gram + damping.diag_embed(), excess.relu().unsqueeze(-1))
    steps = {
        name: -(multipliers * direction).sum(1).nan_to_num(0.0, 0.0, 0.0) for name, direction in directions.items()
    }
    longest = torch.stack([steps[name].abs().amax(-1) / variables[name].step_scale for name in steps]).amax(0)
    return {
        name: variable.manifold.retr(point[name], (steps[name] / longest.clamp_min(1)[:, None]).view_as(point[name]))
        for name, variable in variables.items()
    }
