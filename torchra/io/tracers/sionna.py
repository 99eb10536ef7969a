"""Paths traced by Sionna RT."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchra.errors import require
from torchra.io.tracers.line_of_sight import (
    FLOAT32_ROUNDING,
    Cures,
    check_lines_of_sight,
    links_of,
    with_checked_arrivals,
)
from torchra.io.tracers.receivers import Groups, Receivers, strongest_paths, to_scenario, unit_vectors
from torchra.model.scenario import Scenario

_ORIGIN = "Sionna paths"
_TRACE_WITH = 'trace with scene.tx_array = PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")'
_TRACE_AGAIN = "trace again, and pass the paths and the scene unchanged; the conventions are those of Sionna RT 2.2"
_CURES = Cures(_TRACE_AGAIN, _TRACE_AGAIN, _TRACE_AGAIN, _TRACE_AGAIN, directions={}, phases={})
# Every Transmitter has this power unless it is given another, so it says nothing of the user's wish.
_DEFAULT_POWER_DBM = 44


def from_sionna(
    paths: Any,
    scene: Any,
    groups: Groups,
    *,
    transmitter: int = 0,
    seed: int | None = None,
    covered_only: bool = False,
    overrides: Mapping[str, Any] | None = None,
    save_as: str | os.PathLike[str] | None = None,
    roles: Sequence[str] | None = None,
) -> Scenario:
    """Returns the `Scenario` of paths that Sionna RT has traced.

    Each line of sight is checked against free space. The transmit power is `radio.power_dbm`, not the Transmitter's.

    Args:
        paths: A `sionna.rt.Paths`, traced from an unturned transmitter with one isotropic element.
        scene: The scene as it was traced. Only it holds the orientations.
        groups: The number of users per drop, or a list of receiver numbers for each drop.
        transmitter: The number of the transmitter that carries the array, counted from 0.
        seed: If given, the receivers are shuffled before they are divided into drops.
        covered_only: Whether to leave out receivers that have no path.
        overrides: Scenario keys, such as `{"array.polarization": "vertical"}`.
        save_as: A new `.npz` paths file to which the drops are also written.
        roles: For each receiver, "user", "eavesdropper", "target" or "protected". By default all are users.
    """
    require(
        hasattr(paths, "theta_t") and hasattr(scene, "transmitters"),
        "from_sionna takes a sionna.rt.Paths and its Scene",
    )
    require(
        0 <= transmitter < paths.num_tx == len(scene.transmitters),
        f"{_ORIGIN}: they have {paths.num_tx} transmitters and the scene {len(scene.transmitters)}; "
        f"pass the scene as it was traced, and a transmitter from 0 to {paths.num_tx - 1}",
    )
    device = list(scene.transmitters.values())[transmitter]
    require(
        not np.any(np.array(device.orientation)),
        f"{_ORIGIN}: the transmitter is turned, which turns its polarization; trace with orientation [0, 0, 0], and "
        "give the start pose as array.normal",
    )
    require(
        paths.rx_array.num_ant == 1,
        f"{_ORIGIN}: users have one antenna; trace with a 1 x 1 rx_array of one polarization",
    )
    polarizations = _count_polarizations(paths.tx_array)
    frequency = _scalar(scene.frequency)
    require(
        _scalar(getattr(paths, "_frequency", frequency)) == frequency,
        f"{_ORIGIN}: the scene's frequency has changed since the trace; set it back, or trace again",
    )
    require(
        paths.tau.shape[-1] > 0, f"{_ORIGIN}: no receiver has a path; move the transmitter, or trace with more depth"
    )

    def of_first_element(values: Any) -> np.ndarray:
        array = np.array(values, dtype=float)
        return array[:, transmitter] if array.ndim == 3 else array[:, 0, transmitter, 0]

    delay = of_first_element(paths.tau)
    direction = unit_vectors(of_first_element(paths.theta_t), of_first_element(paths.phi_t))
    offset = np.array(paths.tx_array.normalized_positions, dtype=float).reshape(3, -1)[:, 0]
    # `a` lacks the carrier's phase, and holds that of the first element's offset from the centre.
    phase = np.exp(-2j * math.pi * (frequency * delay + direction @ offset))
    real, imag = (np.array(part, dtype=float)[:, 0, transmitter, :: paths.tx_array.array_size] for part in paths.a)
    gain = np.where(delay[:, None] >= 0, (real + 1j * imag) * phase[:, None], 0)
    sources = np.array(paths.sources, dtype=float).reshape(3, paths.num_tx, -1)[:, transmitter]
    centre = sources[:, 0] - (0 if paths.synthetic_array else offset * _scalar(scene.wavelength))
    positions = np.array(paths.targets, dtype=float).reshape(3, -1).T
    # Without a synthetic array, the paths leave from the first element.
    from_element = 0 * offset if paths.synthetic_array else offset
    centre_delay = delay + direction @ from_element / frequency
    power_dbm = None if _scalar(device.power_dbm) == _DEFAULT_POWER_DBM else _scalar(device.power_dbm)
    gain_h = gain[:, 1] if polarizations == 2 else None
    receivers = Receivers(_ORIGIN, positions, gain[:, 0], gain_h, direction, centre_delay, centre, frequency, power_dbm)

    # A receiver of any linear polarization gets the gain of free space from "V" and "H" together.
    stronger = np.take_along_axis(gain, np.abs(gain).argmax(1, keepdims=True), 1)[:, 0]
    total = receivers._replace(gain=np.linalg.norm(gain, axis=1) * np.exp(1j * np.angle(stronger)))
    direct = of_first_element(np.array(paths.interactions).any(0)) == 0
    links = links_of(total, strongest_paths(total, direct), FLOAT32_ROUNDING)
    links = replace(links, slack=links.slack + np.linalg.norm(from_element) * _scalar(scene.wavelength))
    isotropic = _is_isotropic(paths.rx_array)
    check_lines_of_sight(links, _ORIGIN, _CURES, isotropic=isotropic, copolarized=polarizations == 2)
    if hasattr(paths, "theta_r"):
        # These angles are global, however the receiver is turned.
        arrival = unit_vectors(of_first_element(paths.theta_r), of_first_element(paths.phi_r))
        receivers = with_checked_arrivals(receivers._replace(arrival=arrival), links, _TRACE_AGAIN, {})
    else:
        receivers = receivers.without_arrivals(f"theta_r is missing; {_TRACE_AGAIN}")
    return to_scenario(receivers, _ORIGIN, groups, seed, covered_only, overrides, save_as, roles)


def _scalar(value: Any) -> float:
    return float(np.array(value).item())


def _sample_fields(array: Any) -> np.ndarray:
    """An element's complex fields (polarizations, 2, directions) along theta-hat and phi-hat, in a few directions."""
    number = type(array.normalized_positions.x)
    zenith, azimuth = number([0.2, 0.9, 1.6, 2.7]), number([-2.5, 0.0, 1.0, 3.0])
    fields = [pattern(zenith, azimuth) for pattern in array.antenna_pattern.patterns]
    parts = [np.array(part.real) + 1j * np.array(part.imag) for field in fields for part in field]
    return np.array([np.broadcast_to(part, len(zenith)) for part in parts]).reshape(len(fields), 2, len(zenith))


def _is_isotropic(array: Any) -> bool:
    """Whether the element has a gain of 1 in all directions, and a linear polarization."""
    fields = _sample_fields(array)
    return np.allclose(np.linalg.norm(fields, axis=1), 1, atol=1e-5) and np.allclose(fields.imag, 0, atol=1e-5)


def _count_polarizations(array: Any) -> int:
    """1 for an isotropic "V" element and 2 for "VH". Any other would count twice, once here and once in the model."""
    fields = _sample_fields(array)
    require(
        len(fields) <= 2 and np.allclose(fields, np.eye(2)[: len(fields), :, None], atol=1e-5),
        f'{_ORIGIN}: the transmit element is not isotropic "V" or "VH", so its pattern would count twice; '
        + _TRACE_WITH,
    )
    return len(fields)
