"""Section III of the paper: two users in the far field, with a line of sight only.

Everything is batched. `directions` (..., 2, 3) are global unit vectors from the array's centre to the two users.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds import SphericalCap
from torchra.manifolds.vectors import perpendicular, unit
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.patterns import CosinePattern, pattern_amplitude
from torchra.model.beamforming.downlink import correlation, squared_magnitude
from torchra.model.channels.band import Band
from torchra.model.channels.propagation import rays_to_points
from torchra.model.channels.ray_channel import sum_of_rays
from torchra.model.geometry.frames import pose_from_axes

# A search over one angle takes a grid, and then finer grids around its best point.
_REFINEMENTS = 3
# At the very end of the tilt range a user lies in the array's plane, where p = 0 has no gain.
_TILT_MARGIN = 1e-6


class ZfDecomposition(NamedTuple):
    """The result of `zf_decomposition`."""

    strength: Tensor
    separability: Tensor
    rates: Tensor


def _require_grid(array: PlanarArray) -> None:
    require(array.is_one_grid, "the closed forms for two users need one uniform grid at radius 0; use method search")


def far_field_channel(array: PlanarArray, pose: Tensor, boresights: Tensor, users: Tensor) -> Tensor:
    """The channel H (D, K, M) of a line of sight with flat wavefronts.

    Args:
        array: a `Scenario.array` that is one uniform grid.
        pose: (D, 3, 3), from local to global.
        boresights: (D, M, 3), local unit vectors.
        users: (D, K, 3), global positions in metres.
    """
    _require_grid(array)
    rays = replace(rays_to_points(array, Band(), users), curvature=None).to(pose.device, pose.dtype)
    return sum_of_rays(pose, boresights, rays, array, array.element_positions.to(pose)).squeeze(1)


def zf_decomposition(channel: Tensor, powers: Tensor, noise: float) -> ZfDecomposition:
    """The zero-forcing rates of two users, and the two factors that decide them (section III of the paper).

    Args:
        channel: (..., 2, M), complex.
        powers: (..., 2) in W.
        noise: in W.

    Returns:
        A named tuple of `strength` (..., 2), which is A_k; `separability` (...), which is 1 - |rho|^2; and `rates`
            (..., 2) in bit/s/Hz.
    """
    require(channel.shape[-2] == 2, f"the decomposition holds for 2 users, not {channel.shape[-2]}")
    strength = squared_magnitude(channel).sum(-1)
    separability = (1 - squared_magnitude(correlation(channel)[..., 0, 1])).clamp_min(0)
    rates = torch.log1p(powers / noise * strength * separability.unsqueeze(-1)) / math.log(2)
    return ZfDecomposition(strength, separability, rates)


def _first_nulls(array: PlanarArray) -> list[float]:
    """a_x and a_y: the projected direction differences of the first nulls. An axis of one element has none."""
    _require_grid(array)
    return [1 / (count * array.spacing_wavelengths) if count > 1 else math.inf for count in array.shape]


def threshold_angle(array: PlanarArray) -> float:
    """Proposition 1: the least angle in radians between two users at which a pose can make them orthogonal.

    It is infinite if there is no such angle. `array` is a `Scenario.array` that is one uniform grid.
    """
    null = min(_first_nulls(array))
    return 2 * math.asin(null / 2) if null <= 2 else math.inf


def phase_correlation(array: PlanarArray, pose: Tensor, directions: Tensor) -> Tensor:
    """The correlation |rho| (...) of two users that the phases alone give.

    It is that of isotropic elements, and by Corollary 1 also that of elements with one common boresight.

    Args:
        array: a `Scenario.array` that is one uniform grid.
        pose: (..., 3, 3), from local to global.
        directions: (..., 2, 3), global unit vectors from the array's centre to the two users.
    """
    difference = ((directions[..., 1:, :] - directions[..., :1, :]) @ pose).squeeze(-2)
    return _array_factor(array, difference[..., 0], difference[..., 1])


def _array_factor(array: PlanarArray, along_x: Tensor, along_y: Tensor) -> Tensor:
    _require_grid(array)

    def dirichlet(count: int, projection: Tensor) -> Tensor:
        cycles = projection * array.spacing_wavelengths
        cycles = cycles - cycles.round()
        return (torch.sinc(count * cycles) / torch.sinc(cycles)).abs()

    return dirichlet(array.shape[0], along_x) * dirichlet(array.shape[1], along_y)


def common_boresight_strength(array: PlanarArray, pose: Tensor, boresight: Tensor, users: Tensor) -> Tensor:
    """Corollary 1: each user's channel strength A_k (..., K), a linear gain, if all elements have one boresight.

    Args:
        array: a `Scenario.array` of one panel with cosine elements.
        pose: (..., 3, 3), from local to global.
        boresight: (..., 3), a local unit vector.
        users: (..., K, 3), global positions in metres.
    """
    require(array.panels == 1, "Corollary 1 holds for one panel")
    require(array.has_paper_elements, "Corollary 1 holds for cosine elements with matched polarization")
    assert isinstance(array.pattern, CosinePattern)
    offsets = users - array.centre.to(users)
    cosine = (unit(offsets) @ pose * boresight.unsqueeze(-2)).sum(-1)
    amplitude = array.pattern.amplitude(cosine) * array.wavelength / (4 * math.pi * offsets.norm(dim=-1))
    return array.elements * amplitude**2


def _user_plane(directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The bisector b, the difference direction g and the separation alpha.

    Coincident users have no g and opposite ones no b; any perpendicular of the other serves.
    """
    total, difference = directions.sum(-2), directions[..., 1, :] - directions[..., 0, :]
    separation = 2 * torch.atan2(difference.norm(dim=-1), total.norm(dim=-1))
    near = (separation < math.pi / 2).unsqueeze(-1)
    longer = unit(torch.where(near, total, difference))
    shorter = torch.where(near, difference, total)
    shorter = shorter - longer * (shorter * longer).sum(-1, keepdim=True)
    defined = shorter.norm(dim=-1, keepdim=True) > 100 * torch.finfo(shorter.dtype).eps
    shorter = torch.where(defined, unit(shorter), perpendicular(longer))
    return torch.where(near, longer, shorter), torch.where(near, shorter, longer), separation


def _maximize(score: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, points: int) -> Tensor:
    """The angle (...) from `low` to `high` with the best `score`, which maps angles (..., points) to values."""
    grid = torch.linspace(0, 1, points, dtype=low.dtype, device=low.device)
    left, right = low, high
    for _ in range(1 + _REFINEMENTS):
        angles = torch.lerp(left.unsqueeze(-1), right.unsqueeze(-1), grid)
        best = angles.gather(-1, score(angles).argmax(-1, keepdim=True)).squeeze(-1)
        step = (right - left) / (points - 1)
        left, right = torch.maximum(best - step, low), torch.minimum(best + step, high)
    return best


def best_roll(array: PlanarArray, projection: Tensor, points: int = 33) -> Tensor:
    """The roll psi (...) of least phase correlation, given the length (...) of d_2 - d_1 in the array's plane."""
    null_x, null_y = _first_nulls(array)
    reach = projection.unsqueeze(-1)
    low, high = torch.zeros_like(projection), torch.full_like(projection, math.pi / 2)
    searched = _maximize(lambda roll: -_array_factor(array, reach * roll.cos(), reach * roll.sin()), low, high, points)
    on_y = torch.where(projection >= null_y, (null_y / projection).clamp_max(1).asin(), searched)
    return torch.where(projection >= null_x, (null_x / projection).clamp_max(1).acos(), on_y)


def tilted_pose(directions: Tensor, tilt: Tensor, roll: Tensor) -> Tensor:
    """R(tau, psi) (..., 3, 3): the normal tilted from the bisector towards the second user, then rolled."""
    bisector, across, _ = _user_plane(directions)
    cosine, sine = tilt.cos().unsqueeze(-1), tilt.sin().unsqueeze(-1)
    return pose_from_axes(cosine * across - sine * bisector, cosine * bisector + sine * across, roll)


def tilt_range(directions: Tensor) -> tuple[Tensor, Tensor]:
    """The largest tilt (...) that keeps both users in front, and L (...), the length of d_2 - d_1."""
    separation = _user_plane(directions)[2]
    return ((math.pi - separation) / 2 - _TILT_MARGIN).clamp_min(0), 2 * (separation / 2).sin()


def orthogonalizing_pose(array: PlanarArray, directions: Tensor, points: int = 33) -> Tensor:
    """The pose (..., 3, 3) of section III-B, which makes the correlation of two users as small as possible.

    The correlation is 0 if the users are at least `threshold_angle` apart.

    Args:
        array: a `Scenario.array` that is one uniform grid.
        directions: (..., 2, 3), global unit vectors from the array's centre to the two users.
        points: the size of the grid on which the roll is searched.
    """
    length = tilt_range(directions)[1]
    return tilted_pose(directions, torch.zeros_like(length), best_roll(array, length, points))


def directional_pose(array: PlanarArray, directions: Tensor, snr: Tensor, weights: Tensor, points: int = 33) -> Tensor:
    """The pose (..., 3, 3) of section III-C: the tilt that best trades gain against separation, and its best roll.

    Args:
        array: a `Scenario.array` that is one uniform grid.
        directions: (..., 2, 3), global unit vectors from the array's centre to the two users.
        snr: (..., 2), linear: P_k beta_0 / (sigma^2 l_k^2) in the paper.
        weights: (..., 2), those of the users' rates.
        points: the size of each search grid.
    """
    limit, length = tilt_range(directions)
    half = (_user_plane(directions)[2] / 2).unsqueeze(-1)

    def score(tilt: Tensor) -> Tensor:
        reach = length.unsqueeze(-1) * tilt.cos()
        roll = best_roll(array, reach, points)
        separability = 1 - _array_factor(array, reach * roll.cos(), reach * roll.sin()) ** 2
        miss = (torch.stack([half + tilt, half - tilt], -1).abs() - array.max_steer).clamp_min(0)
        gain = pattern_amplitude(array.pattern, torch.stack([miss.sin(), torch.zeros_like(miss), miss.cos()], -1)) ** 2
        rates = torch.log1p(snr.unsqueeze(-2) * array.elements * gain * separability.unsqueeze(-1))
        # While the cap reaches both users the score is flat; the bisector then wins the tie.
        return (weights.unsqueeze(-2) * rates).sum(-1) / weights.sum(-1, keepdim=True) - 1e-9 * tilt.abs()

    tilt = _maximize(score, -limit, limit, points | 1)  # An odd grid holds the tilt 0.
    return tilted_pose(directions, tilt, best_roll(array, length * tilt.cos(), points))


def participation_boresights(array: PlanarArray, pose: Tensor, directions: Tensor, weights: Tensor) -> Tensor:
    """Local boresights (..., M, 3), each aimed at the two users by that element's part in their phase-only ZF beams.

    Args:
        array: a `Scenario.array`.
        pose: (..., 3, 3), from local to global.
        directions: (..., 2, 3), global unit vectors from the array's centre to the two users.
        weights: (..., 2), those of the users' rates.
    """
    local = directions @ pose
    phase = array.wavenumber * local @ array.element_positions.to(local).T
    first, second = torch.complex(phase.cos(), phase.sin()).unbind(-2)
    overlap = (first * second.conj()).mean(-1, keepdim=True)
    # The columns of the pseudo-inverse, less a common factor. Users with equal phases have none, and count alike.
    parts = squared_magnitude(torch.stack([first - overlap * second, second - overlap.conj() * first], -1))
    parts = torch.where(parts.amax((-2, -1), keepdim=True) > 100 * torch.finfo(parts.dtype).eps ** 2, parts, 1)
    shares = parts * weights.unsqueeze(-2)
    aims = shares @ local
    vanishes = aims.norm(dim=-1, keepdim=True) <= 100 * torch.finfo(aims.dtype).eps * shares.sum(-1, keepdim=True)
    return SphericalCap(array.max_steer).projx(aims * ~vanishes)
