"""The channel of a posed and steered array, and the paper's analytic gradients of it.

A ray leaves the centre along the local direction d towards a source at distance l = 1 / kappa. From the element
at p the distance is r, with (r / l)^2 = 1 + kappa t and t = kappa |p|^2 - 2 p . d, so the element contributes

    sqrt(G) (l / r) exp(-j k t / (1 + r / l))

times the ray's gain. This is the paper's spherical wave with no approximation and no difference of large numbers;
kappa = 0 makes it a plane wave. Terms are (M, A, D): elements, rays, drops.

The phase up to the array's centre is computed in float64. So even float32 keeps its nulls for users that are kilometres
away.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchra.constants import constant_like
from torchra.errors import require
from torchra.manifolds.vectors import reverse_axes
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.elements import element_response
from torchra.model.antennas.patterns import CosinePattern
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.arguments import as_tensor
from torchra.model.beamforming.downlink import refuse_second_derivative
from torchra.model.channels.channel import Channel, served_power
from torchra.model.channels.propagation import rays_to_points
from torchra.model.channels.rays import Rays
from torchra.user_code import IfBuiltIn, object_name

if TYPE_CHECKING:
    from torchra.model.batch import Batch


class _Wave(NamedTuple):
    direction: Tensor  # d, (3, A, D)
    spreading: Tensor | None  # l / r; None for plane waves
    advance: Tensor  # l - r in metres


class RayChannel(Channel):
    """The built-in model: the scenario's point sources or traced paths.

    A user's subclass may give any channel, so it gets the defaults of `Channel` and not what is known of the rays.
    """

    allows_float32 = IfBuiltIn()

    def __call__(self, batch: "Batch", geometry: Mapping[str, Tensor]) -> Tensor:
        return ray_channel(batch, geometry)

    def path_power(self, batch: "Batch") -> Tensor:
        if not is_built_in_channel(self):
            return super().path_power(batch)
        return served_power(batch, batch.rays.powers.sum(-1).unflatten(0, (len(batch), -1)))

    def is_line_of_sight(self, batch: "Batch") -> bool:
        return is_built_in_channel(self) and batch.rays.curvature is not None


def is_built_in_channel(model: Channel) -> bool:
    return type(model) is RayChannel


def own_channel_name(model: Channel) -> str | None:
    """What a run folder records of a user's model; None for the built-in one."""
    return None if is_built_in_channel(model) else object_name(model)


def ray_channel(batch: "Batch", geometry: Mapping[str, Tensor]) -> Tensor:
    """The built-in channel `(D, [N,] K, M)` of the scenario's point sources or traced paths, for use in your own.

    Args:
        batch: The drops.
        geometry: "pose" `(D, [panels,] 3, 3)` and local "boresights" (D, M, 3). With "positions" (D, M, 3), local and
            in metres, the elements are there and not at `batch.element_positions`. With "terminal_positions"
            (D, K, antennas, 3), so are the antennas of users that can move theirs.
    """
    positions = geometry.get("positions", batch.element_positions)
    shape = (len(batch), batch.array.elements, 3)
    require(positions.shape in (shape, shape[1:]), f"positions must have shape {shape}; got {tuple(positions.shape)}")
    if batch.terminal.movable_wavelengths is not None and TERMINAL_POSITIONS in geometry:
        batch = replace(batch, rays=_to_moved_terminals(batch, geometry[TERMINAL_POSITIONS]))
    return _sum_over_sites(batch.operations.ray_sum, batch, geometry["pose"], geometry["boresights"], positions)


def _to_moved_terminals(batch: "Batch", positions: Tensor) -> Rays:
    unmoved = constant_like(batch.terminal.layout, positions) * batch.array.wavelength
    offsets = (positions - unmoved) * batch.has_role("user")[..., None, None]
    return batch.rays.shifted(offsets.flatten(1, 2).repeat_interleave(batch.array.site_count, 0))


def _sum_over_sites(
    ray_sum: Callable[..., Tensor], batch: "Batch", pose: Tensor, boresights: Tensor, positions: Tensor
) -> Tensor:
    """H `(D, [N,] R, M)`. Each site of a drop is one row for `ray_sum`, so that no loop goes over the sites."""
    sites = batch.array.site_count
    elements = batch.array.elements // sites
    if sites > 1:
        boresights = boresights.expand(len(batch), -1, -1).reshape(-1, elements, 3)
        positions = positions.expand(len(batch), -1, -1).reshape(-1, elements, 3)
        pose = pose.expand(len(batch), -1, -1, -1)
    by_site = ray_sum(batch, batch.array.by_site(pose).flatten(0, 1), boresights, positions)
    if sites > 1:
        by_site = by_site.unflatten(0, (-1, sites)).movedim(1, -2).flatten(-2)
    return batch.band.as_public(by_site)


def line_of_sight(batch: "Batch", geometry: Mapping[str, Tensor], points: Tensor) -> Tensor:
    """The channel to any points in free space, such as a radar's targets or a reflecting surface.

    Args:
        batch: Gives the array and the band. Its users and its paths play no part.
        geometry: As for `ray_channel`.
        points: Global positions in metres: (D, P, 3), or (P, 3) for all drops.

    Returns:
        The spherical wave `(D, [N,] P, M)`, which is differentiable by the geometry and by the points.
    """
    points = as_tensor(points, "points", batch.weights.device)
    require(
        points.ndim >= 2 and points.shape[-1] == 3 and points.shape[:-2] in ((), (1,), (len(batch),)),
        f"points must have shape ({len(batch)}, points, 3), or (points, 3) for all drops; got {tuple(points.shape)}",
    )
    rays = rays_to_points(batch.array, batch.band, points.expand(len(batch), -1, 3))
    to_points = replace(batch, rays=rays.to(points.device, batch.weights.dtype))
    positions = geometry.get("positions", batch.element_positions)
    return _sum_over_sites(sum_over_panels, to_points, geometry["pose"], geometry["boresights"], positions)


def sum_over_panels(batch: "Batch", pose: Tensor, boresights: Tensor, positions: Tensor) -> Tensor:
    """One site's H (D, N, R, M) for `pose` (D, panels, 3, 3), where D counts the rows of `batch.rays`."""
    return _for_each_panel(sum_of_rays, batch, pose, boresights, positions)


def analytic_sum_over_panels(batch: "Batch", pose: Tensor, boresights: Tensor, positions: Tensor) -> Tensor:
    """The same with the paper's gradient, which covers the geometry of the paper's elements at one frequency."""
    rays, array = batch.rays, batch.array
    constants = (rays.gain, rays.direction, rays.curvature, getattr(array.pattern, "directivity", None))
    is_covered = batch.band.subcarriers == 1 and array.has_paper_elements
    is_covered &= not any(getattr(constant, "requires_grad", False) for constant in constants)
    return _for_each_panel(_AnalyticChannel.apply if is_covered else sum_of_rays, batch, pose, boresights, positions)


def _for_each_panel(
    function: Callable[..., Tensor], batch: "Batch", pose: Tensor, boresights: Tensor, positions: Tensor
) -> Tensor:
    array = batch.array
    positions = array.with_radius(positions.to(pose.dtype))
    # Splitting and joining would copy the whole channel, in the forward and in the backward pass.
    panels = array.site_panels
    if panels == 1:
        return function(pose.squeeze(1), boresights, batch.rays, array, positions)
    aims = boresights.chunk(panels, -2)
    places = positions.chunk(panels, -2)
    return torch.cat([function(pose[:, b], aims[b], batch.rays, array, places[b]) for b in range(panels)], -1)


def sum_of_rays(pose: Tensor, boresights: Tensor, rays: Rays, array: PlanarArray, positions: Tensor) -> Tensor:
    """One panel's channel (D, N, K, M) for `positions` (M, 3) or (D, M, 3), with the derivatives of autograd."""
    wave = _wave(pose, rays, positions)
    direction = wave.direction.unsqueeze(1)
    if rays.curvature is not None and wave.spreading is not None:
        direction = (direction - _batch_last(positions) * rays.curvature) * wave.spreading
    vertical = None if array.polarization == "matched" else pose[:, 2].T[:, None, None]
    steer = reverse_axes(boresights).contiguous().unsqueeze(2)
    co_polar, cross_polar = element_response(array.pattern, steer, direction, vertical)
    phase = wave.advance * rays.wavenumbers[:, None, None, None]
    real, imag = phase.cos(), phase.sin()

    def terms(amplitude: Tensor) -> Tensor:
        spread = _spread(amplitude, wave)
        if spread.is_complex():
            return spread * torch.complex(real, imag)
        return torch.complex(spread * real, spread * imag)

    result = _sum_rays(rays, rays.gain, terms(co_polar))
    if cross_polar is None or rays.gain_h is None:
        return result
    return result + _sum_rays(rays, rays.gain_h, terms(cross_polar))


def _wave(pose: Tensor, rays: Rays, positions: Tensor) -> _Wave:
    direction = (reverse_axes(pose).contiguous().unsqueeze(2) * rays.direction).sum(1)
    if positions.ndim == 2:
        advance = (positions @ direction.flatten(1)).unflatten(1, direction.shape[1:])
    else:
        advance = (_batch_last(positions) * direction.unsqueeze(1)).sum(0)
    if rays.curvature is None:
        return _Wave(direction, None, advance)
    half_t = advance.addcmul(rays.curvature, _batch_last(positions).square().sum(0), value=-0.5)  # -t / 2
    ratio = torch.rsub(rays.curvature * half_t, 1, alpha=2).sqrt()  # r / l
    return _Wave(direction, ratio.reciprocal(), half_t / torch.rsub(ratio, 0.5, alpha=-0.5))


def _batch_last(positions: Tensor) -> Tensor:
    """(3, M, 1, D or 1) from `positions` (D, M, 3) or (M, 3)."""
    reversed_axes = reverse_axes(positions.reshape(-1, *positions.shape[-2:]))
    return (reversed_axes.contiguous() if positions.ndim == 3 else reversed_axes).unsqueeze(2)


def _spread(term: Tensor, wave: _Wave) -> Tensor:
    return term if wave.spreading is None else term * wave.spreading


def _sum_rays(rays: Rays, gain: Tensor, terms: Tensor) -> Tensor:
    """H (D, N, R, M) from `gain` (D, N, G, R / G, L) and complex `terms` (N, M, A, D)."""
    by_drop = terms.movedim(-1, 0).mT.contiguous()
    if rays.curvature is None:
        return (gain @ by_drop.unflatten(-2, (gain.shape[-3], -1))).flatten(-3, -2)
    direct_gain, scattered_gain = gain.squeeze(3).split([1, rays.shared], -1)
    direct, scattered = by_drop.split([rays.own, rays.shared], -2)
    return torch.addcmul(scattered_gain @ scattered, direct_gain, direct)


def _term_gradients(rays: Rays, grad_channel: Tensor) -> Tensor:
    """The gradient (D, A, M) of `_sum_rays` by its terms, for one subcarrier."""
    if rays.curvature is None:
        return (rays.gain.mH @ grad_channel.unflatten(2, rays.gain.shape[2:4])).flatten(1, 3)
    direct_gain, scattered_gain = rays.gain.squeeze(3).split([1, rays.shared], -1)
    return torch.cat([direct_gain.conj() * grad_channel, scattered_gain.mH @ grad_channel], -2).squeeze(1)


class _AnalyticChannel(torch.autograd.Function):
    """The path derivatives of the paper's sections IV-B and IV-C, contracted with the gradient that arrives at h."""

    @staticmethod
    def forward(
        ctx: Any, pose: Tensor, boresights: Tensor, rays: Rays, array: PlanarArray, positions: Tensor
    ) -> Tensor:
        pattern = array.pattern
        assert isinstance(pattern, CosinePattern)
        wave = _wave(pose, rays, positions)
        steer = reverse_axes(boresights).clone(memory_format=torch.contiguous_format).unsqueeze(2)
        cosine = (
            (steer[0] * wave.direction[0]).addcmul_(steer[1], wave.direction[1]).addcmul_(steer[2], wave.direction[2])
        )
        if rays.curvature is not None and wave.spreading is not None:
            offset = (steer * _batch_last(positions)).sum(0)
            cosine = cosine.addcmul(offset, rays.curvature, value=-1).mul_(wave.spreading)
        amplitude = pattern.amplitude(cosine)
        phase = wave.advance.mul_(array.wavenumber)
        real, imag = phase.cos(), phase.sin_()
        spread = _spread(amplitude, wave)
        ctx.terms = (rays, array, positions, wave, steer, cosine, amplitude, real, imag)
        return _sum_rays(rays, rays.gain, torch.complex(spread * real, spread * imag)[None])

    @staticmethod
    def backward(ctx: Any, grad_channel: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        rays, array, positions, wave, steer, cosine, amplitude, real, imag = ctx.terms
        grad_term = _term_gradients(rays, grad_channel)
        grad_real, grad_imag = reverse_axes(torch.view_as_real(grad_term)).contiguous()
        grad_amplitude = _spread((grad_real * real).addcmul_(grad_imag, imag), wave)
        grad_cosine = array.pattern.slope(cosine, amplitude) * grad_amplitude
        grad_projection = _spread(grad_cosine, wave)
        grad_pose = grad_boresights = grad_positions = None
        places = _batch_last(positions)
        needs_pose, needs_boresights, _, _, needs_positions = ctx.needs_input_grad
        if needs_pose or needs_positions:
            grad_advance = (grad_imag * real).addcmul_(grad_real, imag, value=-1).mul_(amplitude).mul_(array.wavenumber)
            if rays.curvature is not None:
                grad_log_spreading = (grad_amplitude * amplitude).addcmul_(grad_cosine, cosine)
                grad_advance.addcmul_(grad_log_spreading, rays.curvature).mul_(wave.spreading).mul_(wave.spreading)
        if needs_positions:
            # The advance is p . d - kappa |p|^2 / 2, and the projection f . (d - kappa p).
            grad_places = (grad_advance * wave.direction.unsqueeze(1)).sum(2)
            if rays.curvature is not None:
                grad_places = grad_places - ((grad_advance * places + grad_projection * steer) * rays.curvature).sum(2)
            grad_positions = reverse_axes(grad_places).sum_to_size(positions.shape)
        if needs_pose:
            grad_direction = (grad_projection * steer).addcmul_(grad_advance, places).sum(1)
            grad_pose = reverse_axes((grad_direction.unsqueeze(1) * rays.direction).sum(2))
        if needs_boresights:
            grad_steer = (grad_projection * wave.direction.unsqueeze(1)).sum(2)
            if rays.curvature is not None:
                grad_steer.addcmul_(places[:, :, 0], (grad_projection * rays.curvature).sum(1), value=-1)
            grad_boresights = reverse_axes(grad_steer)
        return grad_pose, grad_boresights, None, None, grad_positions
