"""Moving a point of a manifold until it meets its constraints."""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torchra.linear_algebra import solve

FEASIBLE = 1e-10
"""A constraint holds if its value is at most this."""
Constraints = Callable[[Tensor], Tensor]
"""From points (R, ...) to their constraints (R, C), which must be 0 or less."""

_POLYAK_STEPS, _NEWTON_STEPS = 300, 40
# The steps aim this far inside the constraints, so that they cross the boundary in a finite number.
_MARGIN = 1e-6
# Gauss-Newton takes one gradient for each constraint. With this few, it takes over after a tenth of Polyak's steps.
_MOST_NEWTON_CONSTRAINTS = 32
_DAMPING = 1e-2


def meet_constraints(manifold: geoopt.Manifold, constraints: Constraints, point: Tensor) -> Tensor:
    """Points near `point` (R, ...) that meet the `constraints`. A row for which none is found may be anywhere."""
    excess = constraints(point)
    if (excess <= FEASIBLE).all():
        return point
    stages = [(_polyak_step, _POLYAK_STEPS)]
    if excess.shape[1] <= _MOST_NEWTON_CONSTRAINTS:
        stages = [(_polyak_step, _POLYAK_STEPS // 10), (_gauss_newton_step, _NEWTON_STEPS)]
    for step_of, count in stages:
        for _ in range(count):
            with torch.enable_grad():
                leaf = point.detach().requires_grad_()
                excess = constraints(leaf)
                feasible = (excess <= FEASIBLE).all(-1)
                if feasible.all():
                    return point
                step = step_of(manifold, leaf, excess).nan_to_num(0.0, 0.0, 0.0)
            point = torch.where(_per_point(feasible, point), point, manifold.retr(point, step))
    return point


def _polyak_step(manifold: geoopt.Manifold, point: Tensor, excess: Tensor) -> Tensor:
    """The step along the gradient of the squared violation that would remove it if the constraints were one plane."""
    loss = (excess + _MARGIN).clamp_min(0).square().sum(-1)
    (gradient,) = torch.autograd.grad(loss.sum(), point)
    direction = manifold.egrad2rgrad(point.detach(), gradient)
    slope = (gradient * direction).reshape(len(point), -1).sum(-1)
    return direction * _per_point(-2 * loss.detach() / slope, point)


def _gauss_newton_step(manifold: geoopt.Manifold, point: Tensor, excess: Tensor) -> Tensor:
    """The Levenberg-Marquardt step onto the constraints that are broken, or nearly so.

    It needs no margin, so it also reaches a set that has no inside, such as three normals 120 degrees apart.
    """
    gradients = torch.stack([torch.autograd.grad(one.sum(), point, retain_graph=True)[0] for one in excess.T])
    point, excess = point.detach(), excess.detach()
    directions = manifold.egrad2rgrad(point.expand_as(gradients), gradients)
    largest = excess.amax(-1, keepdim=True)
    active = excess > -largest
    directions = directions.reshape(*excess.T.shape, -1).transpose(0, 1) * active.unsqueeze(-1)
    gradients = gradients.reshape(*excess.T.shape, -1).transpose(0, 1) * active.unsqueeze(-1)
    gram = gradients @ directions.mT
    damping = _DAMPING * largest * gram.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True)
    multipliers = solve(gram + torch.diag_embed(damping.expand_as(excess)), excess.clamp_min(0).unsqueeze(-1))
    return -(multipliers * directions).sum(1).view(point.shape)


def _per_point(values: Tensor, point: Tensor) -> Tensor:
    return values.view(-1, *[1] * (point.ndim - 1))
