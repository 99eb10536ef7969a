"""What is maximized: increasing functions of the users' rates."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from torchra.errors import require, require_choice

Objective = Callable[[Tensor, Tensor], Tensor]
"""Rates (..., K) in bit/s/Hz and weights (..., K), zero for a user that is absent or has no path, to values (...)."""

# Added to the rates that a logarithm or a root will see, to keep the value and the gradient finite.
_RATE_FLOOR = 1e-12


def weighted_sum_rate(rates: Tensor, weights: Tensor) -> Tensor:
    return (rates * weights).sum(-1)


def proportional_fairness(rates: Tensor, weights: Tensor) -> Tensor:
    return (_floored(rates).log() * weights).sum(-1)


NAMED: dict[str, Objective] = {"wsr": weighted_sum_rate, "proportional": proportional_fairness}


def resolve_objective(objective: str | Callable[..., Tensor], users: int) -> Objective:
    """A named objective, or a function of `rates` that also gets the weights if it has a parameter `weights`."""
    if not callable(objective):
        require_choice("objective", objective, NAMED)
        return NAMED[objective]
    function = objective
    signature = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    extra = "weights" in signature.parameters

    def custom(rates: Tensor, weights: Tensor) -> Tensor:
        return function(_floored(rates), weights=weights) if extra else function(_floored(rates))

    probe = torch.ones(2, users, dtype=torch.float64, device="cpu", requires_grad=True)
    with torch.enable_grad():
        value = custom(probe, probe.detach())
    require(
        isinstance(value, Tensor) and value.shape == (2,) and value.requires_grad,
        "an objective must map rates (..., K) to a differentiable tensor (...); reduce the last axis only",
    )
    require(
        bool((torch.autograd.grad(value.sum(), probe)[0] >= 0).all()),
        "an objective is maximized, so it must not fall when a rate rises; change its sign",
    )
    return custom


def _floored(rates: Tensor) -> Tensor:
    return rates.clamp_min(0) + _RATE_FLOOR
