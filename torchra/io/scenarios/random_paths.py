"""The field-response channel (Zhu, Ma and Zhang, 2024): L plane waves with random angles and Gaussian gains."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchra.io.scenarios.schema import Random
from torchra.model.antennas.array import PlanarArray
from torchra.model.channels.propagation import PlaneWaves
from torchra.model.randomness import point_uniforms, random_directions, to_gaussian

# For each path: two for its gain, two for each direction, and one for its delay.
_NUMBERS = 7


def random_paths(settings: Random, array: PlanarArray, positions: Tensor, numbers: Mapping[str, int]) -> PlaneWaves:
    """The paths from each site to the receivers at `positions` (D, K, 3), of which `numbers` counts each role."""
    assert settings.paths is not None
    size = settings.paths * _NUMBERS

    def of_site(site: int) -> Tensor:
        streams = {f"{key} paths from site {site}": number for key, number in numbers.items()}
        return torch.cat(
            [point_uniforms(settings.seed, name, len(positions), n, size) for name, n in streams.items()], 1
        )

    uniforms = torch.stack(list(map(of_site, range(array.site_count))), 1).unflatten(-1, (-1, _NUMBERS))
    for_gain, for_departure, for_arrival, for_delay = uniforms.split([2, 2, 2, 1], -1)

    distance = (positions.unsqueeze(1) - array.site_centres.unsqueeze(1)).norm(dim=-1, keepdim=True)
    power = _gain_at_one_metre(settings, array) * distance**-settings.path_loss_exponent * _power_shares(settings)
    per_path = {
        "gain": torch.view_as_complex(to_gaussian(for_gain).contiguous()) * (power / 2).sqrt(),
        "direction": _directions(settings.angles, for_departure) @ array.site_poses[:, :1].mT,
        "arrival": _directions(settings.angles, for_arrival),
    }
    if settings.delay_spread_ns is not None:
        per_path["delay"] = -1e-9 * settings.delay_spread_ns * (-for_delay.squeeze(-1)).log1p()
    tensors = {name: values.squeeze(1) for name, values in per_path.items()}
    return PlaneWaves(positions, positions.new_ones(positions.shape[:2]), **tensors, recipe=settings.recipe())


def _gain_at_one_metre(settings: Random, array: PlanarArray) -> float:
    if settings.path_loss_db is None:
        return (array.wavelength / (4 * math.pi)) ** 2
    return 10 ** (-settings.path_loss_db / 10)


def _power_shares(settings: Random) -> Tensor:
    """(L,), of sum 1. The Rician factor is the power of the first path over that of all others."""
    assert settings.paths is not None
    shares = torch.ones(settings.paths, dtype=torch.float64, device="cpu")
    if settings.rician_factor is not None and settings.paths > 1:
        shares[0] = settings.rician_factor * (settings.paths - 1)
    return shares / shares.sum()


def _directions(law: str, uniforms: Tensor) -> Tensor:
    """Unit vectors (..., 3) from `uniforms` (..., 2), for antennas in the x-y plane."""
    if law == "sphere":
        return random_directions(uniforms)
    theta = math.pi * uniforms[..., 0] if law == "uniform" else (1 - 2 * uniforms[..., 0]).acos()
    phi = math.pi * uniforms[..., 1]
    return torch.stack([theta.sin() * phi.cos(), theta.cos(), theta.sin() * phi.sin()], -1)
