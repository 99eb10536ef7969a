"""DeepMIMO v4 datasets, whose conventions depend on the ray tracer that they were converted from."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchra.errors import InputError, require
from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.line_of_sight import (
    CARRIER_TWICE,
    FLOAT32_ROUNDING,
    FREE_SPACE,
    NO_CARRIER,
    TEXT_ROUNDING,
    WRONG_SIGN,
    Cures,
    Links,
    check_indirect_paths,
    check_lines_of_sight,
    has_phase,
    links_of,
    look_direct,
    sharpened,
)
from torchra.io.tracers.receivers import Groups, Receivers, departure_vectors, strongest_paths, to_scenario
from torchra.model.antennas.array import SPEED_OF_LIGHT
from torchra.model.scenario import Scenario

_ORIGIN = "DeepMIMO dataset"
_PATH_MATRICES = ("power", "phase", "delay", "aod_el", "aod_az")
_GAIN_CURE = "trace with isotropic antennas of one polarization, or subtract a constant excess from dataset.power"
# Of each receiver, DeepMIMO's converters keep at most this many paths.
_MOST_PATHS = 25


class _Convention(NamedTuple):
    """How one of DeepMIMO's converters fills the matrices. All give degrees, seconds, metres and decibels.

    Attributes:
        phase_sign: -1 if `phase` is a lag.
        lacks_carrier: Whether `phase` lacks -360 f delay; None if the converter does not show it.
        elevation: Whether `aod_el` is measured up from the horizon, and not down from +z.
        rounding: The relative error of delays and positions.
    """

    phase_sign: int = 1
    lacks_carrier: bool | None = False
    elevation: bool = False
    rounding: float = TEXT_ROUNDING


# By a word of rt_params.raytracer_name. The defaults are DeepMIMO's own conventions, and those of Wireless InSite.
_CONVENTIONS = {
    "sionna": _Convention(lacks_carrier=True, rounding=FLOAT32_ROUNDING),
    "matlab": _Convention(phase_sign=-1, rounding=FLOAT32_ROUNDING),
    "aerial": _Convention(lacks_carrier=None, elevation=True),
    "aodt": _Convention(lacks_carrier=None, elevation=True),
}


def from_deepmimo(
    dataset: Any,
    groups: Groups,
    *,
    add_carrier_phase: bool | None = None,
    seed: int | None = None,
    covered_only: bool = False,
    overrides: Mapping[str, Any] | None = None,
    save_as: str | os.PathLike[str] | None = None,
    roles: Sequence[str] | None = None,
) -> Scenario:
    """Returns the `Scenario` of a DeepMIMO dataset.

    The matrices are read in the conventions of the tracer that `rt_params` names (docs/ray-tracers.md), and each
    line of sight is checked against free space.

    Args:
        dataset: A `deepmimo.Dataset` of version 4, with one transmitter and one set of receivers.
        groups: The number of users per drop, or a list of receiver numbers for each drop.
        add_carrier_phase: Whether to multiply each path by exp(-j 2 pi f delay). By default this is done for datasets
            converted from Sionna, whose phases lack it, and for those from AODT whose lines of sight lack it. With
            False no delay enters the channel, as in DeepMIMO's own.
        seed: As in `from_sionna`.
        covered_only: As in `from_sionna`.
        overrides: As in `from_sionna`.
        save_as: As in `from_sionna`.
        roles: As in `from_sionna`.
    """
    dataset = _one_pair(dataset)
    matrices, parameters = _read(dataset)
    power_db, phase_deg, delay, polar_deg, azimuth_deg = (matrices[name] for name in _PATH_MATRICES)
    positions = matrices["rx_pos"]
    centre = matrices["tx_pos"].reshape(3)
    frequency = float(parameters["frequency"])
    tracer = str(parameters.get("raytracer_name", "")).lower()
    convention = next((found for word, found in _CONVENTIONS.items() if word in tracer), _Convention())
    if "sionna" in tracer:
        _warn_of_lost_paths(dataset, power_db)
        _warn_of_antennas_as_users(parameters, positions)

    # MATLAB's converter adds these three to every path, and records them.
    power_dbw, *antennas_db = (float(parameters.get(key, 0)) for key in ("tx_power_dbw", "tx_gain_db", "rx_gain_db"))
    direction = _directions(polar_deg, azimuth_deg, convention.elevation)
    phase = convention.phase_sign * np.radians(phase_deg) - _first_element_phase(dataset, parameters, direction)
    amplitude = 10 ** ((power_db - power_dbw - sum(antennas_db)) / 20)
    gain = np.where(np.isnan(power_db), 0, amplitude * np.exp(1j * phase))
    # At 0 dBW, DeepMIMO's reference, `power` is a gain and states no transmit power.
    power_dbm = power_dbw + 30 if power_dbw else None
    receivers = Receivers(positions, gain, None, direction, delay, centre, frequency, power_dbm)

    strongest = strongest_paths(receivers, gain != 0)
    if "inter" in matrices:
        sight = strongest_paths(receivers, matrices["inter"] == 0)
    else:
        direct = look_direct(links_of(receivers, strongest, convention.rounding))
        sight = strongest[0][direct], strongest[1][direct]
    if add_carrier_phase is None:
        add_carrier_phase = convention.lacks_carrier
    if add_carrier_phase is None:
        add_carrier_phase = _lacks_carrier(sharpened(links_of(receivers, sight, convention.rounding)))
    if add_carrier_phase:
        gain = np.where(gain == 0, 0, gain * np.exp(-2j * math.pi * frequency * delay))
        receivers = receivers._replace(gain=gain)

    links = sharpened(links_of(receivers, sight, convention.rounding))
    cures = _cures(links, polar_deg[sight], azimuth_deg[sight], convention, add_carrier_phase)
    check_lines_of_sight(links, _ORIGIN, cures)
    if not len(links.receiver):
        cure = "it holds a transmit power or a pattern; " + _GAIN_CURE
        check_indirect_paths(links_of(receivers, strongest, convention.rounding), _ORIGIN, cure)
    _check_polar_range(polar_deg[gain != 0], convention.elevation)
    if any(antennas_db):
        warn_caller(
            f"{_ORIGIN}: its tx_gain_db = {antennas_db[0]:g} and rx_gain_db = {antennas_db[1]:g} are not used, since "
            "torchra adds the array's own pattern; to count the users' gain, lower radio.noise_dbm by it"
        )
    # Delays that are missing, or all 0, would give a flat band in silence.
    if not (np.isfinite(delay[gain != 0]).all() and delay[gain != 0].any()):
        receivers = receivers._replace(delay=None)
    return to_scenario(receivers, _ORIGIN, groups, seed, covered_only, overrides, save_as, roles)


def _one_pair(dataset: Any) -> Any:
    first = dataset[0] if isinstance(dataset, list | tuple) and dataset else dataset
    require(
        not (isinstance(first, dict) and "user" in first),
        f"{_ORIGIN}: this is the format of DeepMIMO v3 or older, and torchra reads v4; install deepmimo 4, and pass "
        "deepmimo.load(name)",
    )
    require(
        not isinstance(dataset, list | tuple | str | os.PathLike),
        f"{_ORIGIN}: got a {type(dataset).__name__}; pass one Dataset of DeepMIMO v4, from deepmimo.load(name)",
    )
    while (members := getattr(dataset, "__dict__", {}).get("datasets")) is not None:
        require(
            len(members) == 1,
            f"{_ORIGIN}: it holds {len(members)} pairs of transmitter and receivers; pass one, as dataset[0]",
        )
        dataset = members[0]
    return dataset


def _optional(dataset: Any, name: str) -> np.ndarray | None:
    try:
        return None if dataset[name] is None else np.array(dataset[name], dtype=float)
    except (KeyError, TypeError, IndexError):
        return None


def _read(dataset: Any) -> tuple[dict[str, np.ndarray], Any]:
    """The matrices by name, with shapes that agree, and `rt_params`."""
    needed = (*_PATH_MATRICES, "rx_pos", "tx_pos")
    matrices = {name: values for name in (*needed, "inter") if (values := _optional(dataset, name)) is not None}
    cure = "pass a Dataset of DeepMIMO v4, loaded with all its matrices"
    for name in needed:
        require(name in matrices, f"{_ORIGIN}: '{name}' is missing; {cure}")
    try:
        parameters = dataset["rt_params"]
        frequency = float(parameters["frequency"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{_ORIGIN}: rt_params['frequency'] is missing; {cure}") from None
    require(
        0 < frequency < math.inf, f"{_ORIGIN}: rt_params['frequency'] is {frequency:g}; set it to the carrier in Hz"
    )
    centre = matrices["tx_pos"]
    shape = matrices["power"].shape
    require(centre.size == 3, f"{_ORIGIN}: tx_pos has shape {centre.shape}; pass the dataset of one transmitter")
    require(len(shape) == 2, f"{_ORIGIN}: power has shape {shape}, not (receivers, paths); {cure}")
    for name, values in matrices.items():
        expected = {"rx_pos": (shape[0], 3), "tx_pos": centre.shape}.get(name, shape)
        require(values.shape == expected, f"{_ORIGIN}: {name} has shape {values.shape}, not {expected}; {cure}")
    return matrices, parameters


def _warn_of_lost_paths(dataset: Any, power_db: np.ndarray) -> None:
    """Sionna's converter keeps a receiver's first paths, and sorts them by power only after that."""
    loaded = (dataset.get("load_params") or {}).get("max_paths", _MOST_PATHS)
    limit = min(loaded, _MOST_PATHS)
    full = np.isfinite(power_db).sum(1) == limit
    if full.any():
        warn_caller(
            f"{_ORIGIN}: {full.sum()} of {len(full)} receivers have the limit of {limit} paths. DeepMIMO keeps the "
            f"first {_MOST_PATHS} paths of a Sionna trace and not the strongest, so strong ones may be missing; import "
            "the trace with from_sionna, or trace fewer paths"
        )


def _warn_of_antennas_as_users(parameters: Any, positions: np.ndarray) -> None:
    """Unless arrays are synthetic, Sionna's converter makes a receiver of each antenna of a receive array."""
    raw = parameters.get("raw_params") or {}
    antennas = int(raw.get("rx_array_size", 1))
    if antennas == 1 or len(positions) < antennas:
        return
    # The exporter records a synthetic array unless it is told otherwise, so the positions are asked too.
    offsets = np.array(raw["rx_array_ant_pos"], dtype=float).reshape(3, -1).T
    array_distances = np.linalg.norm(offsets - offsets[0], axis=1)
    user_distances = np.linalg.norm(positions[:antennas] - positions[0], axis=1)
    if not raw.get("synthetic_array") or np.allclose(user_distances, array_distances, rtol=0.05):
        warn_caller(
            f"{_ORIGIN}: DeepMIMO has turned the {antennas} antennas of a Sionna receiver into {antennas} users; "
            "trace with one antenna for each receiver, or with synthetic_array=True"
        )


def _directions(polar_deg: np.ndarray, azimuth_deg: np.ndarray, elevation: bool) -> np.ndarray:
    return departure_vectors(np.radians(90 - polar_deg if elevation else polar_deg), np.radians(azimuth_deg))


def _first_element_phase(dataset: Any, parameters: Any, departure: np.ndarray) -> np.ndarray:
    """(N, L) in radians. Of a synthetic array, Sionna's converter keeps the first element but the centre's position."""
    raw = parameters.get("raw_params") or {}
    length = np.zeros(departure.shape[:-1])
    if not raw.get("synthetic_array"):
        return length
    for end in ("tx", "rx"):
        if int(raw.get(f"{end}_array_size", 1)) == 1:
            continue
        direction = departure
        if end == "rx":
            polar, azimuth = _optional(dataset, "aoa_el"), _optional(dataset, "aoa_az")
            if polar is None or azimuth is None:
                raise InputError(f"{_ORIGIN}: its receivers are arrays; load it with the matrices aoa_el and aoa_az")
            direction = _directions(polar, azimuth, elevation=False)
        length += direction @ np.array(raw[f"{end}_array_ant_pos"], dtype=float).reshape(3, -1)[:, 0]
    return 2 * math.pi * float(parameters["frequency"]) / SPEED_OF_LIGHT * length


def _lacks_carrier(links: Links) -> bool:
    """Lets the lines of sight decide. If they fit neither answer, the check that follows says so."""
    has, lacks = has_phase(links, FREE_SPACE), has_phase(links, NO_CARRIER)
    if has and lacks:
        warn_caller(
            f"{_ORIGIN}: no line of sight shows whether its phases hold the carrier term -360 f delay, and they are "
            "taken to hold it; pass add_carrier_phase=False to confirm that, or True to add the term"
        )
    return lacks and not has


def _cures(links: Links, polar: np.ndarray, azimuth: np.ndarray, convention: _Convention, added: bool) -> Cures:
    """Advice for `links`, whose angles (N,) are as the dataset holds them; `added` says if the carrier term was."""
    elevation = convention.elevation
    from_radians = _directions(np.degrees(polar), np.degrees(azimuth), elevation)
    directions = {
        _swap_cure(elevation): _directions(polar, azimuth, not elevation),
        "aod_el and aod_az are in radians; convert them to degrees": from_radians,
        "the angles point back at the transmitter; exchange the aod and aoa matrices": -links.direction,
        "aod_az runs clockwise; set dataset.aod_az = -dataset.aod_az": _directions(polar, -azimuth, elevation),
    }
    negate = "the phase has the opposite sign; set dataset.phase = -dataset.phase"
    phases = {NO_CARRIER: "the phases lack the carrier term; pass add_carrier_phase=True", WRONG_SIGN: negate}
    if added:
        phases = {
            CARRIER_TWICE: "the phases already hold the carrier term; pass add_carrier_phase=False",
            NO_CARRIER: negate + ", and pass add_carrier_phase=False",
        }
    elif has_phase(replace(links, gain=np.exp(1j * np.angle(links.gain, deg=True))), FREE_SPACE):
        # Radians read as degrees are all near 0, which looks like a missing carrier term.
        phases = {NO_CARRIER: "the phases are in radians; convert dataset.phase to degrees"}
    return Cures(
        direction="check that tx_pos and rx_pos are those of the trace, in its axes, and that the angles are global",
        delay="give delay in seconds, and tx_pos and rx_pos in metres",
        gain=_GAIN_CURE,
        phase="check that phase is in degrees, that rt_params holds the traced frequency, and that the antennas were "
        "isotropic",
        directions=directions,
        phases=phases,
    )


def _swap_cure(elevation: bool) -> str:
    elevation_name, zenith_name = "an elevation above the horizon", "a zenith angle from +z"
    found, expected = (zenith_name, elevation_name) if elevation else (elevation_name, zenith_name)
    return f"aod_el is {found}, where this tracer's datasets hold {expected}; set dataset.aod_el = 90 - dataset.aod_el"


def _check_polar_range(polar_deg: np.ndarray, elevation: bool) -> None:
    """Finds the wrong kind of angle even where there is no line of sight."""
    middle = 0 if elevation else 90
    # The margin is for rounding at the poles.
    outside = polar_deg[np.abs(polar_deg - middle) > 90.01]
    if len(outside):
        raise InputError(
            f"{_ORIGIN}: {len(outside)} paths have an aod_el outside {middle - 90} to {middle + 90} degrees, such as "
            f"{outside[0]:.1f}; {_swap_cure(elevation)}"
        )
