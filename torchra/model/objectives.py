"""What is maximized: increasing functions of the users' rates."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from torchra.errors import InputError, require, require_choice

Objective = Callable[[Tensor, Tensor], Tensor]
"""Rates (..., K) in bit/s/Hz and weights (..., K), zero for a user that is absent or has no path, to values (...)."""

# Added to the rates that a logarithm or a root will see, to keep the value and the gradient finite.
_RATE_FLOOR = 1e-12
# What a custom objective sees for a user that does not count: a constant in a sum, and never the minimum.
_UNCOUNTED_RATE = 100.0


def weighted_sum_rate(rates: Tensor, weights: Tensor) -> Tensor:
    return (rates * weights).sum(-1)


def proportional_fairness(rates: Tensor, weights: Tensor) -> Tensor:
    return (_floored(rates).log() * weights).sum(-1)


NAMED: dict[str, Objective] = {"wsr": weighted_sum_rate, "proportional": proportional_fairness}


def relative_weights(weights: Tensor, axes: tuple[int, ...] = (-1,)) -> Tensor:
    """`weights` scaled so that those above 0 average 1, which makes tolerances independent of their unit."""
    return weights / (weights.sum(axes, keepdim=True) / (weights > 0).sum(axes, keepdim=True)).nan_to_num(1.0)


def resolve_objective(objective: str | Callable[..., Tensor], users: int) -> Objective:
    """A named objective, or a function of `rates` that also gets the weights if it has a parameter `weights`."""
    if not callable(objective):
        require_choice("objective", objective, NAMED)
        return NAMED[objective]
    function, usage = objective, "an objective is f(rates) or f(rates, weights), from (..., K) to a tensor (...)"

    def custom(rates: Tensor, weights: Tensor) -> Tensor:
        counted = torch.where(weights > 0, _floored(rates), _UNCOUNTED_RATE)
        return function(counted, weights=weights.to(counted.dtype)) if takes_weights else function(counted)

    with torch.inference_mode(False), torch.enable_grad():
        probe = torch.ones(2, users, dtype=torch.float64, device="cpu", requires_grad=True)
        try:
            signature = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
            takes_weights = "weights" in signature.parameters
            value = custom(probe, probe.detach())
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{usage}; this one failed on float64 rates of shape (2, {users}): {error}") from error
        require(
            isinstance(value, Tensor) and value.shape == (2,) and value.requires_grad,
            f"{usage}, and differentiable; reduce the last axis only",
        )
        (slope,) = torch.autograd.grad(value.sum(), probe)
    require(
        bool((slope >= 0).all()), "an objective is maximized, so it must not fall when a rate rises; change its sign"
    )
    # At the slope of the plain sum, tolerances and the visibility penalty mean the same for any objective.
    scale = float(slope.mean()) or 1.0
    return lambda rates, weights: custom(rates, weights) / scale


def _floored(rates: Tensor) -> Tensor:
    return rates.clamp_min(0) + _RATE_FLOOR
