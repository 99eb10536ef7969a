"""What is maximized: increasing functions of the users' rates.

Receivers with another role are not among the K rates that a user's objective gets, except where another drop has a user
in the same place of its list. They then count like an absent user.
"""

import inspect
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchra.errors import InputError, InputWarning, require

Objective = Callable[[Tensor, Tensor], Tensor]
"""Rates (..., K) in bit/s/Hz and weights (..., K), zero for a user that is absent or has no path, to values (...)."""

LOG_RATE_LABEL = "Sum of log rates"
# Added to the rates that a logarithm or a root will see, to keep the value and the gradient finite.
_RATE_FLOOR = 1e-12
# What a custom objective sees for a user that does not count: a constant in a sum, and never the minimum.
_UNCOUNTED_RATE = 100.0
# Where a custom objective's gradient is compared with a difference, in bit/s/Hz, and the relative step of that.
_PROBE_RATES = (0.04, 0.4, 2.3, 8.6)
_STEP = 1e-4


def weighted_sum_rate(rates: Tensor, weights: Tensor) -> Tensor:
    return (rates * weights).sum(-1)


def proportional_fairness(rates: Tensor, weights: Tensor) -> Tensor:
    return (_floored(rates).log() * weights).sum(-1)


def relative_weights(weights: Tensor) -> Tensor:
    """`weights` scaled so that those above 0 average 1, which makes tolerances independent of their unit."""
    return weights / (weights.sum(-1, keepdim=True) / (weights > 0).sum(-1, keepdim=True)).nan_to_num(1.0)


def mean_slope(objective: Objective, weights: Tensor) -> Tensor:
    """(D,): how fast `objective` rises with one user's rate near 1 bit/s/Hz, averaged over `weights` (D, K).

    Divided by it, any objective has the slope of the plain sum, whatever its unit and that of the weights. So
    tolerances and the visibility penalty mean the same for all.
    """
    slope = weights
    if objective is not weighted_sum_rate:
        with torch.enable_grad():
            rates = torch.ones_like(weights, requires_grad=True)
            (slope,) = torch.autograd.grad(objective(rates, weights).sum(), rates)
    mean = slope.sum(-1) / (weights > 0).sum(-1)
    return torch.where(mean > 0, mean, 1.0)


def custom_objective(function: Callable[..., Tensor], users: int) -> Objective:
    """A user's function of `rates`, checked. It also gets the weights if it has a parameter `weights`."""
    usage = "an objective is f(rates) or f(rates, weights), from (..., K) to a tensor (...)"

    def custom(rates: Tensor, weights: Tensor) -> Tensor:
        counted = torch.where(weights > 0, _floored(rates), _UNCOUNTED_RATE)
        return function(counted, weights=weights.to(counted.dtype)) if takes_weights else function(counted)

    with torch.inference_mode(False), torch.enable_grad():
        # Equal rates of 1, and unequal ones from weak to strong.
        spread = torch.linspace(0.93, 1.11, users, dtype=torch.float64, device="cpu")
        probe = torch.stack([torch.ones_like(spread), *(level * spread for level in _PROBE_RATES)]).requires_grad_()
        ones = torch.ones_like(probe)
        try:
            signature = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
            takes_weights = "weights" in signature.parameters
            value = custom(probe, ones)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{usage}, written with torch operations; this one failed on float64 rates of shape "
                f"{tuple(probe.shape)} that require a gradient: {error}"
            ) from error
        require(
            isinstance(value, Tensor) and value.shape == probe.shape[:1] and value.requires_grad,
            f"{usage}, and differentiable; reduce the last axis only",
        )
        (slope,) = torch.autograd.grad(value.sum(), probe, materialize_grads=True)
        difference = (custom(probe * (1 + _STEP), ones) - custom(probe * (1 - _STEP), ones)) / (2 * _STEP)
    require(
        bool((slope[0] >= 0).all()), "an objective is maximized, so it must not fall when a rate rises; change its sign"
    )
    # One probe may lie on a kink, so the middle one of the errors decides.
    mismatch = ((slope * probe).sum(-1) - difference).abs() / difference.abs().clamp_min(1e-300)
    if not slope.any() or mismatch.median() > 0.1:
        warnings.warn(
            "the objective's gradient is zero or does not agree with its values, so methods that follow a gradient "
            "cannot raise it; write it with differentiable torch operations, and smooth any step",
            InputWarning,
            stacklevel=8,
        )
    return custom


def _floored(rates: Tensor) -> Tensor:
    return rates.clamp_min(0) + _RATE_FLOOR
