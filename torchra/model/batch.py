"""Drops as working tensors on a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchra.errors import InputError, require, suggestion
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.pattern_check import with_checked_gradient
from torchra.model.antennas.patterns import Pattern
from torchra.model.antennas.terminal import Terminal
from torchra.model.arguments import as_tensor, available_device
from torchra.model.beamforming.cells import Cells, OneCell
from torchra.model.beamforming.links import Link
from torchra.model.beamforming.mimo import terminal_rates
from torchra.model.channels.band import Band
from torchra.model.channels.channel import Channel, checked_call
from torchra.model.channels.ray_channel import is_built_in_channel
from torchra.model.channels.rays import Rays
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.operations import DEFINITIONS, Operations
from torchra.model.randomness import numbered_uniforms, to_gaussian
from torchra.model.requirements import Requirements
from torchra.model.roles import has_role
from torchra.model.trees import converted, map_tensors

_PER_RECEIVER = ("user_positions", "user_directions", "front_directions", "weights", "present", "_roles", "_path_power")
_PER_DROP = (*_PER_RECEIVER, "serves", "cells", "drop_numbers", "data")


@dataclass(frozen=True, eq=False)
class Batch:
    """D drops of K receivers, ready to compute with. `Scenario.batch` makes one.

    Attributes:
        array: It has `wavelength`, `wavenumber`, `centre` (3,), `elements`, `shape`, `max_steer` and `pattern`.
        element_positions: (M, 3) in metres, local to each panel.
        user_positions: (D, K, 3) global, in metres. Padding repeats a user that is present.
        user_directions: (D, K, 3) unit vectors from the centre of each receiver's site; zero for padding.
        front_directions: The same, but zero for receivers that are not users: what visibility keeps in front.
        weights: (D, K); zero for padding, and for receivers that are not users.
        present: (D, K), False for padding.
        serves: (D, sites, K), whether a site may send a receiver's streams, or in the uplink decode them.
            Beamformers must be 0 elsewhere.
        terminal: Its `antennas` are each receiver's rows of H, and its `streams` each one's columns of W.
        drop_numbers: (D,), each row's number in its scenario. `stored[batch.drop_numbers]` picks from your own data.
        power: Each site's limit in W over the whole band; in the uplink, each user's.
        noise: In W, on one subcarrier.
        band: With several subcarriers, channels and beamformers have their axis N after the drops.
        link: Its `name` is "downlink" or "uplink".
        requirements: The scenario's least `rate`, and its `target_power` and `protected_power` in W; each may be None.
        variables: The parts of the geometry, by name.
        data: What the channel model's `prepare` gave, with one row per drop.
    """

    array: PlanarArray
    rays: Rays
    element_positions: Tensor
    user_positions: Tensor
    user_directions: Tensor
    front_directions: Tensor
    weights: Tensor
    present: Tensor
    _roles: Tensor
    serves: Tensor
    cells: Cells | OneCell
    terminal: Terminal
    drop_numbers: Tensor
    power: float
    noise: float
    link: Link
    band: Band
    requirements: Requirements
    _model: Channel
    variables: Mapping[str, Variable]
    data: Mapping[str, Tensor] = field(default_factory=dict)
    operations: Operations = DEFINITIONS
    _path_power: Tensor | None = None

    def __len__(self) -> int:
        return self.weights.shape[0]

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of a channel, `(D, [N,] K antennas, M)`."""
        return (len(self), *self.band.axis, self.weights.shape[1] * self.terminal.antennas, self.array.elements)

    @property
    def beamformer_shape(self) -> tuple[int, ...]:
        """The shape of the beamformers, `(D, [N,] M, K streams)`."""
        return (len(self), *self.band.axis, self.array.elements, self.weights.shape[1] * self.terminal.streams)

    @property
    def frequencies(self) -> Tensor:
        """The frequencies (N,) of the subcarriers in hertz, in float64."""
        return (self.array.frequency + self.band.offsets).to(self.weights.device)

    def has_role(self, role: str) -> Tensor:
        """A mask (D, K) of the receivers that are a "user", an "eavesdropper", a "target" or "protected"."""
        return has_role(self._roles, role)

    def channel(self, pose: Tensor, boresights: Tensor, *, analytic: bool = False, **others: Tensor) -> Tensor:
        """The channel matrix `(D, [N,] K, M)` of a geometry, in the batch's precision.

        Args:
            pose: `(D, [panels,] 3, 3)`, or one for all drops.
            boresights: (D, M, 3), local, or one set for all drops.
            analytic: Whether to use the gradient of the paper's section IV. It is faster than autograd, but gives
                first derivatives by `backward` only.
            **others: The values of any other variables, such as `positions`. Those that are left out do not move.
        """
        for name in others:
            if name not in self.variables:
                raise InputError(f"there is no variable '{name}'; {suggestion(name, self.variables)}")
        batch = first_order(self) if analytic else self
        return batch.channel_of({"pose": pose, "boresights": boresights, **others})

    def channel_of(self, design: Mapping[str, Tensor]) -> Tensor:
        """H for the geometry in `design`, which may hold other values too. What it leaves out does not move."""
        geometry: DesignValues = {
            name: self._per_drop(design[name], name, variable.shape) if name in design else variable.unmoved(self)
            for name, variable in self.variables.items()
        }
        if is_built_in_channel(self._model):
            return self._model(self, geometry)
        return checked_call(self._model, self, geometry)

    def _per_drop(self, values: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
        device = self.weights.device
        full = (len(self), *shape)
        values = as_tensor(values, name, device)
        if (values.shape, values.dtype, values.device) == (full, self.weights.dtype, device):
            return values
        require(values.device == device, f"{name} is on {values.device}, but the batch on {device}; move one with .to")
        require(
            values.ndim <= len(full)
            and (name != "pose" or values.ndim >= len(shape))
            and (not shape or values.shape[-1:] == shape[-1:])
            and all(size in (1, wanted) for size, wanted in zip(values.shape[::-1], full[::-1], strict=False)),
            f"{name} must have shape {full}, or {shape} for all drops; got {tuple(values.shape)}",
        )
        return values.to(self.weights.dtype).expand(full)

    def rates(
        self, pose: Tensor, boresights: Tensor, beamformers: Tensor, *, analytic: bool = False, **others: Tensor
    ) -> Tensor:
        """The rates (D, K) in bit/s/Hz, for complex `beamformers` (D, M, K) in sqrt(W).

        In the uplink, column k is the receiver of user k, and its squared length is that user's power.
        """
        batch = first_order(self) if analytic else self
        return link_rates(batch, self.channel(pose, boresights, analytic=analytic, **others), beamformers)

    def wsr(self, user_rates: Tensor) -> Tensor:
        """The weighted sum (..., D) of `user_rates` (..., D, K)."""
        user_rates = as_tensor(user_rates, "user_rates", self.weights.device)
        require(
            user_rates.shape[-1:] == self.weights.shape[-1:],
            f"wsr takes one rate per user, {tuple(self.weights.shape)}; got {tuple(user_rates.shape)}",
        )
        return (user_rates * self.weights).sum(-1)

    def unmoved(self) -> tuple[Tensor, Tensor]:
        """The start pose (D, 3, 3), and boresights (D, M, 3) along the normal."""
        pose, boresights = (self.variables[name].unmoved(self) for name in ("pose", "boresights"))
        return pose.contiguous().clone(), boresights.contiguous().clone()

    def uniform(self, *shape: int, seed: int = 0, name: str = "") -> Tensor:
        """Random numbers `(D, *shape)` from 0 to 1. A drop's depend only on its number, `seed`, `name` and `shape`."""
        return numbered_uniforms(seed, name, self.drop_numbers.tolist(), shape).to(self.weights)

    def complex_gaussian(self, *shape: int, seed: int = 0, name: str = "") -> Tensor:
        """Circular Gaussian numbers `(D, *shape)` of power 1, which belong to their drop like those of `uniform`."""
        parts = to_gaussian(self.uniform(*shape, 2, seed=seed, name=f"gaussian {name}"))
        return torch.view_as_complex(parts * 0.5**0.5)

    def path_power(self) -> Tensor:
        """The power gain (D, K) of all paths from an isotropic element that may serve a user to one of its antennas."""
        return self._model.path_power(self) if self._path_power is None else self._path_power

    def best_snr(self) -> Tensor:
        """The SNR (D,) of each drop's strongest user at full power, with isotropic elements."""
        antennas = self.array.elements // self.cells.size * self.terminal.antennas
        return self.path_power().amax(-1) * (antennas * self.power / self.noise / self.band.subcarriers)

    def counted_weights(self) -> Tensor:
        """The weights (D, K), with 0 for a user that has no path."""
        return self.weights * (self.path_power() > 0)

    def take(self, index: Tensor | Sequence[int] | slice | int) -> "Batch":
        """The drops at `index`: drop numbers, which may repeat, a slice, or a mask (D,)."""
        rows = torch.arange(len(self), device=self.weights.device)
        try:
            rows = rows[index if isinstance(index, slice) else as_tensor(index, "index", rows.device)].reshape(-1)
        except IndexError as error:
            raise InputError(f"take needs drop numbers from 0 to {len(self) - 1}: {error}") from None
        sites = self.array.site_count
        site_rows = (sites * rows.unsqueeze(-1) + torch.arange(sites, device=rows.device)).flatten()
        return map_drops(lambda values: values[rows], replace(self, rays=self.rays.take(site_rows)))

    def to(self, device: torch.device | torch.dtype | str | None = None, dtype: torch.dtype | None = None) -> "Batch":
        """The same drops on another device or in another precision; as with a tensor, a dtype may come first."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = dtype or self.weights.dtype
        require(
            dtype in (torch.float32, torch.float64),
            f"a batch is torch.float32 or torch.float64, since phases need that precision; got {dtype!r}",
        )
        device = self.weights.device if device is None else available_device(device)
        batch = replace(self, rays=self.rays.to(device, dtype))
        return map_tensors(partial(converted, device=device, dtype=dtype), batch, (*_PER_DROP, "element_positions"))

    def with_pattern(self, pattern: Pattern) -> "Batch":
        """The same drops with other elements: `pattern` maps directions (..., 3) to power gains (...)."""
        # The check reads values, which a traced or batched tensor does not have.
        if not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()):
            pattern = with_checked_gradient(pattern, self.weights.device, self.weights.dtype)
        return replace(self, array=replace(self.array, pattern=pattern))


def map_drops(function: Callable[[Tensor], Tensor], batch: Batch) -> Batch:
    """`batch` with `function` applied to each tensor that has one row per drop. The rays are not among them."""
    return map_tensors(function, batch, _PER_DROP)


def first_order(batch: Batch) -> Batch:
    """`batch` for a caller that needs at most first derivatives, by `backward`. It computes faster."""
    return replace(batch, operations=batch.operations.first_order or batch.operations)


def link_rates(batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
    """The rates (D, K) in bit/s/Hz, if each user decodes its streams with all others as noise."""
    left, right = batch.link.as_downlink(channel, beamformers)
    if batch.terminal.antennas > 1:
        beams = as_tensor(right, "beamformers", left.device)
        shape = batch.beamformer_shape
        require(beams.shape[-2:] == shape[-2:], f"beamformers must have shape {shape}; got {tuple(beams.shape)}")
        return received_rates(batch, left @ beams.to(left.dtype))
    return batch.band.mean(batch.operations.rates(left, right, batch.noise)) * batch.has_role("user")


def received_rates(batch: Batch, received: Tensor) -> Tensor:
    """The same from the amplitudes `(D, [N,] K antennas, K streams)` that are `received`, in sqrt(W)."""
    rates = terminal_rates(received * batch.noise**-0.5, batch.weights.shape[1])
    return batch.band.mean(rates) * batch.has_role("user")


def allowed_part(batch: Batch, beamformers: Tensor) -> Tensor:
    """`beamformers`, with zeros where a site may not serve a receiver."""
    is_allowed = batch.band.spread(batch.terminal.per_stream(batch.serves)).unsqueeze(-2)
    return (beamformers.unflatten(-2, (batch.array.site_count, -1)) * is_allowed).flatten(-3, -2)


def within_limits(batch: Batch, beamformers: Tensor) -> Tensor:
    """The `allowed_part` of `beamformers`, scaled down wherever it is above a power limit."""
    return batch.link.limited(allowed_part(batch, beamformers), batch.power, batch.present)


def drop_size(batch: Batch) -> int:
    return drop_terms(batch.array, batch.band, batch.terminal, batch.weights.shape[1], batch.rays.direction.shape[1])


def drop_terms(array: PlanarArray, band: Band, terminal: Terminal, users: int, rays: int) -> int:
    """The numbers in the largest tensor of one drop's channel and rates: the measure by which work is cut up."""
    rows = users * terminal.antennas
    return max(array.elements, rows) * max(rays, rows) * band.subcarriers + array.element_pairs


def channel_model(batch: Batch) -> Channel:
    return batch._model
