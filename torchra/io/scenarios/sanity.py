"""Checks of a whole scenario that no single key or cell can fail."""

import math
import warnings

import torch
from torch import Tensor

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import check_size
from torchra.io.scenarios.placeholder import MissingChannel
from torchra.io.scenarios.sites import check_sites
from torchra.io.scenarios.terminals import check_terminal
from torchra.model.channels.propagation import PlaneWaves, PointSources
from torchra.model.roles import has_role
from torchra.model.scenario import Scenario

_LOW_SNR_DB = -20
# Beyond this, rounding in float64 is as large as the noise.
_MAX_SNR_DB = 140
# Users are implausibly close together within this many metres, if that is also under this share of their distance
# from the array. The first pair fits a city in degrees, and the second a map's grid in kilometres.
_CROWDED = ((0.1, 1e-2), (3.0, 1e-3))
# The same for their horizontal distance from the mast, and its height above them. It fits a cell in kilometres.
_UNDER_MAST = (3.0, 0.1)
# One or two places may well be chosen so, and must be this many times closer.
_FEW_PLACES_FACTOR = 5


def check_scenario(scenario: Scenario, source: str) -> None:
    """Refuses drops that have no meaning, and warns of what suggests a wrong unit. `source` holds the drops."""
    drops = scenario.drops
    _check_size(scenario)
    _check_random_paths(scenario)
    check_sites(scenario, source)
    check_terminal(scenario, source)
    require(
        scenario.array.polarization == "matched" or not isinstance(drops, PlaneWaves) or drops.gain_h is not None,
        f'{source}: polarization = "vertical" needs the paths of both transmit polarizations, and gain_h is missing; '
        'trace with polarization "VH", or add a gain_h of zeros to assume that paths keep their polarization',
    )
    _check_band(scenario, source)
    _check_roles(scenario)
    for chunk in scenario.chunks():
        _check_drops(chunk, source)
    _warn_of_crowded_users(scenario, source)
    if not isinstance(scenario.channel, MissingChannel):
        _check_snr(scenario)


def _check_size(scenario: Scenario) -> None:
    drops, array = scenario.drops, scenario.array
    sizes = {"drops": len(drops), "users": scenario.users, "elements": array.elements, "sites": array.site_count}
    sizes |= {"subcarriers": scenario.band.subcarriers, "antennas": scenario.terminal.antennas}
    if isinstance(drops, PlaneWaves):
        check_size(scenario.origin, paths=drops.gain.shape[-1], **sizes)
    else:
        check_size(scenario.origin, clusters=drops.ray_count - scenario.users, **sizes)


def _check_random_paths(scenario: Scenario) -> None:
    drops = scenario.drops
    if not isinstance(drops, PlaneWaves) or drops.recipe is None:
        return
    if drops.recipe["paths"] == 1 and "rician_factor" in drops.recipe:
        message = f"{scenario.origin}: random.rician_factor has no effect on one path, which has all the power"
        warnings.warn(message, InputWarning, stacklevel=2)
    require(
        scenario.array.polarization == "matched",
        f'{scenario.origin}: random paths have no polarization; remove polarization = "vertical"',
    )
    require(
        not scenario.band.axis or drops.delay is not None,
        f"{scenario.origin}: a band needs the random paths' delays; set random.delay_spread_ns",
    )


def _check_roles(scenario: Scenario) -> None:
    needs = scenario.requirements
    is_downlink = scenario.link.name == "downlink"
    cure = 'they receive what the array sends, so use link = "downlink", or remove them'
    require(
        is_downlink or scenario.drops.given_roles is None,
        f"{scenario.origin}: the uplink has no eavesdroppers, targets or protected receivers; {cure}",
    )
    for role, power in {"target": needs.target_power, "protected": needs.protected_power}.items():
        require(is_downlink or not power, f"{scenario.origin}: require.{role}_dbm needs the downlink; remove it")
        if power and not has_role(scenario.drops.roles, role).any():
            message = f'{scenario.origin}: require.{role}_dbm has no effect, since no receiver has the role "{role}"'
            warnings.warn(message, InputWarning, stacklevel=2)


def _check_snr(scenario: Scenario) -> None:
    snr = max(float(chunk.batch().best_snr().max()) for chunk in scenario.chunks())
    snr_db = 10 * math.log10(snr) if snr > 0 else -math.inf
    units = "check that power_dbm and noise_dbm are in dBm, positions in metres and gains linear amplitudes"
    require(
        snr_db <= _MAX_SNR_DB,
        f"{scenario.origin}: an SNR of {snr_db:.0f} dB is over the limit of {_MAX_SNR_DB} dB; {units}",
    )
    if snr_db < _LOW_SNR_DB:
        message = f"{scenario.origin}: the best user's SNR is only {snr_db:.0f} dB at full power; {units}"
        warnings.warn(message, InputWarning, stacklevel=2)


def _warn_of_crowded_users(scenario: Scenario, source: str) -> None:
    """Degrees or kilometres that are read as metres put the users of all drops on one spot."""
    users = scenario.drops.users[scenario.drops.present] - scenario.array.site_centres[0]
    ground = users[:, :2]
    sides = ground.amax(0) - ground.amin(0)
    extent = float(sides.norm())
    reach = float(ground.norm(dim=-1).max())
    distance = float(users.norm(dim=-1).min())
    height = -float(users[:, 2].max())
    most_extent = max(min(metres, share * distance) for metres, share in _CROWDED)
    most_reach = min(_UNDER_MAST[0], _UNDER_MAST[1] * height)
    if extent >= most_extent and reach >= most_reach:
        return
    if len(ground.unique(dim=0)) < 3:
        # An offset along one axis, or none, was made on purpose.
        most_extent = most_extent / _FEW_PLACES_FACTOR if sides.all() else 0
        most_reach = most_reach / _FEW_PLACES_FACTOR if ground.all() else 0
    if extent < most_extent:
        fault = f"all users stand within {extent:.2g} m of each other, {distance:.3g} m from the array"
    elif reach < most_reach:
        fault = f"all users stand within {reach:.2g} m of the point below the array, which is {height:.3g} m above them"
    else:
        return
    message = f"{source}: {fault}; if x and y are longitude and latitude, or kilometres, convert them to metres"
    warnings.warn(message, InputWarning, stacklevel=2)


def _check_band(scenario: Scenario, source: str) -> None:
    band, drops, array = scenario.band, scenario.drops, scenario.array
    require(
        band.width < 2 * array.frequency,
        f"{scenario.origin}: radio.bandwidth_mhz = {band.width / 1e6:g} reaches below 0 Hz; the unit is MHz",
    )
    require(
        not band.axis or not isinstance(drops, PlaneWaves) or drops.delay is not None,
        f"{source}: a band needs the paths' delays, and delay_s is missing; import the trace again, or add that array",
    )


def _check_drops(chunk: Scenario, source: str) -> None:
    def refuse(bad: Tensor, fault: str) -> None:
        if bad.any():
            drop, *index = bad.nonzero()[0].tolist()
            raise InputError(f"{source}: drop {chunk.first_drop + drop} (counted from 0): {fault.format(*index)}")

    array, drops = chunk.array, chunk.drops
    refuse(~drops.is_user.any(-1), "it has no user; give it one, or remove the drop")
    refuse(drops.weights.sum(-1) == 0, "all weights are zero; give at least one user a weight above 0")
    # The array sweeps a ball as it turns, and the model holds only from about a wavelength off an element.
    reach = array.reach + array.wavelength
    on_array = (
        f"is on top of the array, inside the sphere that it sweeps; move it over {reach:.3g} m from the centre, and "
        "check that positions are in metres"
    )
    terminal = chunk.terminal
    corner = math.hypot(*terminal.movable_wavelengths or (0, 0)) / 2
    terminal_reach = max(corner, float(terminal.layout[-1, 0])) * array.wavelength
    refuse(_distances(drops.users, array.site_centres) <= reach + terminal_reach, f"user {{}} {on_array}")
    if isinstance(drops, PointSources):
        refuse(_distances(drops.clusters, array.site_centres) <= reach, f"cluster {{}} {on_array}")
        apart = _distances(drops.clusters, drops.users) - terminal_reach
        refuse(apart < 1e-3, "cluster {} is on top of user {}; move them apart")


def _distances(first: Tensor, second: Tensor) -> Tensor:
    """(D, P, Q) between the points `first` (D, P, 3) and `second` `([D,] Q, 3)`."""
    return torch.linalg.vector_norm(first.unsqueeze(-2) - second.unsqueeze(-3), dim=-1)
