"""The weighted minimum mean-square error iteration (section IV-A of the paper)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchra.errors import require, require_choice
from torchra.linear_algebra import eigh, orthonormal_basis, solve
from torchra.model.arguments import as_channel, as_noise, as_power, as_weights, require_positive
from torchra.model.beamforming.downlink import normalize, signal_and_interference, squared_magnitude
from torchra.model.beamforming.precoding import mrt
from torchra.optim.base import Closure, Group, RowOptimizer, learning_rate

# Newton's method rises to the multiplier from below, on a nearly straight curve (Moré and Sorensen, 1983).
_NEWTON_STEPS = 12
# A look at which rows go on makes the host wait for a GPU.
_ITERATIONS_PER_LOOK = 6


class WMMSE(RowOptimizer):
    """Raises the weighted sum rate of beamformers under a sum-power limit (Shi et al., 2011). It needs no gradients.

    Args:
        params: beamformers in sqrt(W), complex (..., M, K) or as real and imaginary parts (..., M, K, 2). A row over
            the limit is scaled down first, and one that is all zero starts from maximum-ratio beams.
        channel: (..., K, M), complex, or a function that returns it at each step.
        power: in W: one number, or one per drop (...).
        noise: in W: one number, or one per user (..., K).
        weights: (..., K); ones by default.
        max_iter: the most iterations in one call of `step`.
        tolerance: in bit/s/Hz; a row that gains less in one iteration stops.
        multiplier: "exact" solves for the power constraint's multiplier, as the paper does by bisection. "rescale"
            uses the value it has at a stationary point and scales to full power: the same fixed points, for less work.
        lr: the share of each update that is taken; 1 and above take all of it, as the paper does.
    """

    _problem_keys = ("channel", "weights")

    def __init__(
        self,
        params: ParamsT,
        channel: Tensor | Callable[[], Tensor] | None = None,
        *,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        max_iter: int = 1,
        tolerance: float = 1e-6,
        multiplier: str = "exact",
        lr: float = 1.0,
    ) -> None:
        problem = {"channel": channel, "power": power, "noise": noise, "weights": weights}
        loop = {"max_iter": max_iter, "tolerance": tolerance, "multiplier": multiplier, "lr": lr}
        super().__init__(params, {**problem, **loop})

    def _check_group(self, group: Group) -> None:
        require(group["channel"] is not None, "WMMSE needs a channel, as an argument or in each parameter group")
        for name in ("power", "noise"):
            levels = require_positive(group[name], name)
            # A state dict holds them, and must load without NumPy.
            group[name] = levels.item() if levels.numel() == 1 else levels
        require_choice("multiplier", group["multiplier"], _UPDATES)
        for parameter in group["params"]:
            require(
                parameter.ndim >= 2 if parameter.is_complex() else parameter.ndim >= 3 and parameter.shape[-1] == 2,
                "WMMSE takes beamformers that are complex (..., M, K) or real (..., M, K, 2)",
            )

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """Runs up to `max_iter` iterations. Returns the closure's loss from before them, if there is a closure."""
        loss = None if closure is None else self._evaluate(closure).detach()
        for group in filter(learning_rate, self.param_groups):
            channel = as_channel(group["channel"]() if callable(group["channel"]) else group["channel"])
            for parameter in group["params"]:
                _improve(parameter if parameter.is_complex() else torch.view_as_complex(parameter), channel, group)
        return loss


def _improve(beamformers: Tensor, channel: Tensor, group: Group) -> None:
    *batch, elements, users = beamformers.shape
    try:
        fits = channel.shape[-2:] == (users, elements)
        channel = channel.to(beamformers).expand(*batch, users, elements)
    except RuntimeError:
        fits = False
    require(
        fits,
        f"beamformers of shape {tuple(beamformers.shape)} need a channel {(*batch, users, elements)}, "
        f"not {tuple(channel.shape)}",
    )
    power = as_power(group["power"], channel)
    weights = as_weights(group["weights"], channel).reshape(-1, users)
    # In these units the power limit and the noise are both 1.
    channel = (channel * (power / as_noise(group["noise"], channel)).sqrt()).reshape(-1, users, elements)
    start = (beamformers / power.sqrt()).reshape(-1, elements, users)

    usable = (channel.isfinite().all(-1).all(-1) & start.isfinite().all(-1).all(-1))[:, None, None]
    channel = torch.where(usable, channel, 0)
    beams = torch.where(usable, start, 0)
    total_power = squared_magnitude(beams).sum((-2, -1), keepdim=True)
    beams = torch.where(total_power > 0, beams * total_power.clamp_min(1).rsqrt(), mrt(channel, 1.0))
    if users < elements:
        # Only the span of the users' channels matters, so the iteration runs in K dimensions.
        basis = orthonormal_basis(channel.mH.resolve_conj())
        beams = basis @ _iterate(channel @ basis, basis.mH @ beams, weights, group)
    else:
        beams = _iterate(channel, beams, weights, group)
    result = beams.reshape(beamformers.shape) * power.sqrt()
    beamformers.copy_(torch.where(usable.reshape(*batch, 1, 1), result, beamformers))


def _iterate(channel: Tensor, beams: Tensor, weights: Tensor, group: Group) -> Tensor:
    update = _UPDATES[group["multiplier"]]
    if group["multiplier"] == "rescale":
        beams = normalize(beams, (-2, -1))
    result = beams.clone()
    adjoint = channel.mH.resolve_conj()
    rows = torch.arange(len(beams), device=beams.device)
    own, signal, interference, value = _received_powers(channel, beams, weights)
    active = torch.ones_like(value, dtype=torch.bool)
    for iteration in range(1, group["max_iter"] + 1):
        # With the paper's u and v, `target` is omega v conj(u) and `penalty` is omega v |u|^2.
        share = weights / interference
        target = own * share
        penalty = share * signal / (signal + interference)
        covariance = (adjoint * penalty.unsqueeze(-2).to(own.dtype)) @ channel
        trial = update(covariance, adjoint * target.unsqueeze(-2), penalty)
        if group["lr"] < 1:
            trial = torch.lerp(beams, trial, float(group["lr"]))
        own, signal, interference, reached = _received_powers(channel, trial, weights)
        # Only rounding can lower the rate; such a row keeps what it had, and stops.
        beams = torch.where((active & (reached >= value))[:, None, None], trial, beams)
        active = active & (reached - value >= group["tolerance"] * math.log(2))
        value = reached
        if iteration % _ITERATIONS_PER_LOOK:
            continue
        keep = active.nonzero().squeeze(-1)
        if len(keep) == 0:
            break
        if len(keep) <= 0.75 * len(active):
            result[rows] = beams
            rows, channel, beams, weights, own, signal, interference, value, active = (
                tensor[keep] for tensor in (rows, channel, beams, weights, own, signal, interference, value, active)
            )
            adjoint = adjoint[keep]
    result[rows] = beams
    return result


def _received_powers(channel: Tensor, beams: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each user's own amplitude, signal power and interference plus noise; and the weighted sum rate in nats."""
    received = channel @ beams
    signal, interference = signal_and_interference(received)
    value = (weights * torch.log1p(signal / interference)).sum(-1)
    return received.diagonal(dim1=-2, dim2=-1), signal, interference, value


def _rescaled_update(covariance: Tensor, targets: Tensor, penalty: Tensor) -> Tensor:
    covariance.diagonal(dim1=-2, dim2=-1).add_(penalty.sum(-1, keepdim=True))
    return normalize(solve(covariance, targets), (-2, -1))


def _exact_update(covariance: Tensor, targets: Tensor, penalty: Tensor) -> Tensor:
    finfo = torch.finfo(penalty.dtype)
    values, vectors = eigh(torch.where(covariance.isfinite(), covariance, 0))
    kept = values > max(1e-13, finfo.eps) * values[:, -1:]
    projected = vectors.mH @ targets * kept.unsqueeze(-1)
    values = torch.where(kept, values, 1)
    energy = squared_magnitude(projected).sum(-1)
    multiplier = (energy.sqrt() - values).amax(-1, keepdim=True).clamp_min(0)
    for _ in range(_NEWTON_STEPS):
        shifted = values + multiplier
        powers = (energy / shifted).div_(shifted)
        power = powers.sum(-1, keepdim=True)
        slope = (powers / shifted).sum(-1, keepdim=True).clamp_min(finfo.tiny)
        multiplier = torch.addcdiv(multiplier, power * (power.sqrt() - 1), slope).clamp_min(0)
    beams = vectors @ (projected / (values + multiplier).unsqueeze(-1))
    return beams * squared_magnitude(beams).sum((-2, -1), keepdim=True).clamp_min(1).rsqrt()


_UPDATES = {"exact": _exact_update, "rescale": _rescaled_update}
