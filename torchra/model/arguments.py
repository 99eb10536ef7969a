"""Reading the channels, powers and weights that users pass to the public functions.

Only types and shapes decide here, never a tensor's values, so the callers work under `torch.func` and
`torch.compile` and do not wait for a GPU.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.errors import InputError, require

_LINEAR = "{} must be finite and above 0, in a linear unit such as W, not in dB"


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or a NumPy array or nested list as a tensor on `device`."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.array(values)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False)).to(device or "cpu")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers; got {type(values).__name__}") from None


def available_device(name: torch.device | str | int) -> torch.device:
    """The device of that name, which is refused if torch does not know it or finds no such GPU."""
    try:
        device = torch.device("cuda", name) if isinstance(name, int) else torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device '{name}'; use cpu, cuda or cuda:N") from None
    if device.type == "cuda":
        found = torch.cuda.device_count()
        if (device.index or 0) >= found:
            raise InputError(f"device {name} is not available: torch finds {found} CUDA GPUs; use device cpu")
    return device


def as_channel(values: Any) -> Tensor:
    """A complex tensor (..., K, M), in single precision only if `values` is."""
    channel = as_tensor(values, "channel")
    require(
        channel.ndim >= 2 and min(channel.shape[-2:]) > 0,
        f"channel must have shape (..., users, antennas); got {tuple(channel.shape)}",
    )
    return channel.to(_complex_dtype(channel))


def as_link(channel: Any, beamformers: Any) -> tuple[Tensor, Tensor]:
    """A channel (..., K, M) and beamformers (..., M, K), complex and of the higher of their precisions."""
    channel = as_channel(channel)
    beams = as_tensor(beamformers, "beamformers", channel.device)
    users, elements = channel.shape[-2:]
    require(
        beams.ndim >= 2
        and beams.shape[-2] == elements
        and beams.shape[-1] >= users
        and _broadcasts(channel.shape[:-2], beams.shape[:-2]),
        f"a channel of shape {tuple(channel.shape)} needs beamformers of shape (..., {elements}, {users}), with one "
        f"column per user; got {tuple(beams.shape)}",
    )
    require(beams.device == channel.device, f"the channel is on {channel.device}, the beamformers on {beams.device}")
    dtype = torch.promote_types(channel.dtype, _complex_dtype(beams))
    return channel.to(dtype), beams.to(dtype)


def as_power(values: Any, channel: Tensor) -> Tensor:
    """The power limit as (..., 1, 1), from one number or from one per drop of `channel` (..., K, M)."""
    power = _levels(values, "power", channel)
    drops = channel.shape[:-2]
    if power.numel() == 1:
        return power.reshape(1, 1)
    if power.ndim > 2 and power.shape[-2:] == (1, 1):
        power = power[..., 0, 0]
    require(
        power.ndim <= len(drops) and _broadcasts(power.shape, drops),
        f"power is the limit for all users together; give one number, or one per drop {tuple(drops)}, "
        f"not shape {tuple(power.shape)}",
    )
    return power[..., None, None]


def as_noise(values: Any, channel: Tensor) -> Tensor:
    """The noise power as (..., K or 1, 1), from one number or from one per user (..., K) of `channel` (..., K, M)."""
    noise = _levels(values, "noise", channel)
    users = channel.shape[:-1]
    if noise.numel() == 1:
        return noise.reshape(1, 1)
    if noise.ndim > 1 and noise.shape[-1] == 1:
        # A column may hold the users, as MATLAB writes them, or the drops.
        as_users = noise.ndim > len(users) or noise.shape[-2] == users[-1]
        as_drops = noise.ndim <= len(users) and _broadcasts(noise.shape, users)
        require(
            not (as_users and as_drops),
            f"noise of shape {tuple(noise.shape)} may hold one value per user or one per drop; "
            f"give it the shape {tuple(users)}",
        )
        noise = noise[..., 0] if as_users else noise
    require(
        _broadcasts(noise.shape, users),
        f"noise must be one number, or one per user in a shape that fits {tuple(users)}; got {tuple(noise.shape)}",
    )
    return noise.unsqueeze(-1)


def as_weights(values: Any, channel: Tensor) -> Tensor:
    """Real weights (..., K) for the users of `channel` (..., K, M); None gives ones."""
    weights = as_tensor(1.0 if values is None else values, "weights", channel.device)
    users = channel.shape[:-1]
    require(not weights.is_complex(), "weights must be real")
    require(
        _broadcasts(weights.shape, users),
        f"weights of shape {tuple(weights.shape)} do not fit {users[-1]} users in drops {tuple(users[:-1])}; "
        "give one per user",
    )
    return weights.to(channel.device, channel.real.dtype).expand(torch.broadcast_shapes(weights.shape, users))


def require_positive(values: Any, name: str) -> Tensor:
    """`values` as a tensor, after a look at them: for callers that are not differentiated."""
    levels = as_tensor(values, name).detach()
    require(not levels.is_complex() and bool((levels.isfinite() & (levels > 0)).all()), _LINEAR.format(name))
    return levels


def _levels(values: Any, name: str, channel: Tensor) -> Tensor:
    if isinstance(values, int | float):
        require(0 < values < math.inf or (values == 0 and name == "power"), _LINEAR.format(name))
        return channel.real.new_full((), values)
    levels = values if isinstance(values, Tensor) and not values.is_complex() else require_positive(values, name)
    return levels.to(channel.device, channel.real.dtype)


def _complex_dtype(values: Tensor) -> torch.dtype:
    single = (values.is_floating_point() or values.is_complex()) and values.real.element_size() <= 4
    return torch.complex64 if single else torch.complex128


def _broadcasts(one: torch.Size, other: torch.Size) -> bool:
    return all(a == b or a == 1 or b == 1 for a, b in zip(one[::-1], other[::-1], strict=False))
