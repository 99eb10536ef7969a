"""Trying a user's pattern before a solver depends on it."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchra.errors import InputWarning, require
from torchra.model.antennas.patterns import Pattern, is_built_in

_USAGE = "a pattern maps a tensor of directions (..., 3) to a real tensor of power gains (...)"
_FAILURES = (TypeError, ValueError, IndexError, RuntimeError)
# In radians: large enough for float32, and small against any beam that the probes can see.
_STEP = 1e-3


@dataclass(frozen=True)
class _Adapted:
    """A pattern that takes directions of one precision only, or only those that carry no gradient."""

    function: Pattern
    dtype: torch.dtype | None
    detach: bool

    def __call__(self, direction: Tensor) -> Tensor:
        return self.function((direction.detach() if self.detach else direction).to(self.dtype))


def checked_pattern(pattern: Pattern) -> Pattern:
    """`pattern`, ready for both precisions. Refuses one that does not map directions to finite gains from 0 up."""
    if is_built_in(pattern):
        return pattern
    gains = {}
    failure = None
    with torch.inference_mode(False):
        for dtype in (torch.float32, torch.float64):
            direction = _probes("cpu", dtype)
            try:
                gains[dtype] = pattern(direction)
            except _FAILURES as error:
                failure = error
    require(bool(gains), f"{_USAGE}; this one failed: {failure}")
    for gain in gains.values():
        require(isinstance(gain, Tensor) and gain.shape == direction.shape[:-1] and not gain.is_complex(), _USAGE)
        require(
            bool((gain.isfinite() & (gain >= 0)).all()),
            "the pattern gives a negative or non-finite gain; return linear power, not dB, for every direction",
        )
    usable = pattern if failure is None else _Adapted(pattern, next(iter(gains)), detach=False)
    return with_checked_gradient(usable, "cpu", torch.float64)


@torch.inference_mode(False)
@torch.enable_grad()
def with_checked_gradient(pattern: Pattern, device: torch.device | str, dtype: torch.dtype) -> Pattern:
    """Warns if the gradient of `pattern` is missing or wrong. One that fails on such inputs is given plain ones."""
    if is_built_in(pattern):
        return pattern
    direction = _probes(device, dtype)
    tracked = direction.clone().requires_grad_()
    try:
        gain = pattern(tracked)
    except RuntimeError:
        pattern = _Adapted(pattern, None, detach=True)
        gain = pattern(tracked)
    gradient = torch.zeros_like(direction)
    if gain.requires_grad:
        (gradient,) = torch.autograd.grad(gain.sum(), tracked, materialize_grads=True)
    if fault := _gradient_fault(pattern, direction, gain.detach().to(dtype), gradient):
        warnings.warn(
            f"the pattern's gradient {fault}, so methods that follow a gradient cannot aim the array with it; "
            "compute the gain with differentiable torch operations, and interpolate a table with torch, not NumPy",
            InputWarning,
            stacklevel=4,
        )
    return pattern


@torch.no_grad()
def _gradient_fault(pattern: Pattern, direction: Tensor, gain: Tensor, gradient: Tensor) -> str | None:
    if not gradient[gain > 0].isfinite().all():
        return "is not finite"
    if not gradient.nan_to_num().any():
        return "is missing" if gain.max() - gain.min() > 1e-6 * gain.max() else None
    tangent = normalize(torch.linalg.cross(direction, direction.roll(1, -1) + 1), dim=-1)
    ahead, behind = (pattern(normalize(direction + step * tangent, dim=-1)).to(gain) for step in (_STEP, -_STEP))
    difference = (ahead - behind) / (2 * _STEP)
    slope = (gradient.nan_to_num() * tangent).sum(-1)
    # A few probes may lie on a kink of a table, so only the sums are compared.
    wrong = (slope - difference).abs().sum() > 0.2 * difference.abs().sum() + 1e-3 * gain.sum()
    return "does not agree with its values" if wrong else None


def _probes(device: torch.device | str, dtype: torch.dtype) -> Tensor:
    """Directions (4, 6, 9, 3) all over the sphere, off the axes and planes of symmetry."""
    grid = torch.linspace(-0.97, 1.03, 6, dtype=dtype, device=device)
    return normalize(torch.cartesian_prod(grid, grid + 0.04, grid), dim=-1).reshape(4, 6, 9, 3)
