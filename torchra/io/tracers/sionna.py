"""Paths traced by Sionna RT."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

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
    transmitter: int | Sequence[int] | Literal["all"] = 0,
    seed: int | None = None,
    covered_only: bool = False,
    overrides: Mapping[str, Any] | None = None,
    save_as: str | os.PathLike[str] | None = None,
    roles: Sequence[str] | None = None,
) -> Scenario:
    """Returns the `Scenario` of paths that Sionna RT has traced.

    Each line of sight is checked against free space. The transmit power is `radio.power_dbm`, not the Transmitter's.
    Gain and phase are not checked if the receivers have a pattern.

    Args:
        paths: A `sionna.rt.Paths`, traced from unturned transmitters with one isotropic element, to receivers with
            one antenna.
        scene: The scene as it was traced. Only it holds the orientations.
        groups: The number of users per drop, or a list of receiver numbers for each drop.
        transmitter: The number of the transmitter that carries the array, counted from 0. A list of numbers, or "all",
            gives one site for each. A number that is repeated gives the sectors of one mast.
        seed: If given, the receivers are shuffled before they are divided into drops.
        covered_only: Whether to leave out receivers that have no path from any site. Otherwise they are users at
            rate 0.
        overrides: Scenario keys, such as `{"array.polarization": "vertical"}`. The key `"sites"` takes a list with
            a `{"normal": [x, y, z]}` for each site.
        save_as: A new `.npz` paths file to which the drops are also written.
        roles: For each receiver, "user", "eavesdropper", "target" or "protected". By default all are users.
    """
    require(
        hasattr(paths, "theta_t") and hasattr(scene, "transmitters"),
        "from_sionna takes a sionna.rt.Paths and its Scene",
    )
    numbers = _transmitter_numbers(transmitter, paths, scene)
    _require_one_receive_antenna(paths.rx_array)
    frequency = _scalar(scene.frequency)
    require(
        _scalar(getattr(paths, "_frequency", frequency)) == frequency,
        f"{_ORIGIN}: the scene's frequency has changed since the trace; set it back, or trace again",
    )
    _require_isotropic_transmitter(paths.tx_array)
    require(
        paths.tau.shape[-1] > 0, f"{_ORIGIN}: no receiver has a path; move the transmitter, or trace with more depth"
    )
    tensors = _path_tensors(paths)
    sites = {number: _receivers_of(number, tensors, paths, scene) for number in dict.fromkeys(numbers)}
    listed = [sites[number] for number in numbers]
    return to_scenario(listed, _ORIGIN, groups, seed, covered_only, overrides, save_as, roles)


def _transmitter_numbers(transmitter: Any, paths: Any, scene: Any) -> list[int]:
    count = paths.num_tx
    require(
        count == len(scene.transmitters),
        f"{_ORIGIN}: they have {count} transmitters and the scene {len(scene.transmitters)}; pass the scene as it was "
        "traced",
    )
    if isinstance(transmitter, str) and transmitter == "all":
        return list(range(count))
    numbers = np.atleast_1d(np.asarray(transmitter, dtype=object)).tolist()
    require(
        len(numbers) > 0 and all(isinstance(number, Integral) and 0 <= int(number) < count for number in numbers),
        f'{_ORIGIN}: transmitter is {transmitter!r}; give a number from 0 to {count - 1}, a list of them, or "all"',
    )
    return [int(number) for number in numbers]


def _require_one_receive_antenna(array: Any) -> None:
    require(
        array.array_size == 1,
        f"{_ORIGIN}: the receivers are arrays, but torchra takes the paths of their centres and adds the antennas "
        "itself; trace with a 1 x 1 rx_array of one polarization, and pass "
        f'overrides={{"terminal.antennas": {array.array_size}}} for a line of antennas along x',
    )
    require(
        array.num_ant == 1,
        f"{_ORIGIN}: the receivers have two polarizations, and torchra's have one; trace with an rx_array of one "
        'polarization, such as "V"',
    )


def _path_tensors(paths: Any) -> dict[str, np.ndarray]:
    """Sionna's tensors of the first element, (transmitters, N, L); the gain's parts have polarizations before L."""

    def of_first_element(values: Any) -> np.ndarray:
        array = np.asarray(values)
        return (array if array.ndim == 3 else array[:, 0, :, 0]).swapaxes(0, 1)

    names = [name for name in ("tau", "theta_t", "phi_t", "theta_r", "phi_r") if hasattr(paths, name)]
    tensors = {name: of_first_element(getattr(paths, name)) for name in names}
    tensors["is_indirect"] = of_first_element(np.asarray(paths.interactions).any(0))
    for name, part in zip(("real", "imag"), paths.a, strict=True):
        tensors[name] = np.asarray(part)[:, 0, :, :: paths.tx_array.array_size].swapaxes(0, 1)
    return tensors


def _receivers_of(number: int, tensors: Mapping[str, np.ndarray], paths: Any, scene: Any) -> Receivers:
    """The checked paths from the centre of the transmitter `number`."""
    name, device = list(scene.transmitters.items())[number]
    origin = _ORIGIN if paths.num_tx == 1 else f"{_ORIGIN}, transmitter {number} ('{name}')"
    normal_key = "array.normal" if paths.num_tx == 1 else "array.normal, or as each normal in sites"
    require(
        not np.any(np.array(device.orientation)),
        f"{origin}: the transmitter is turned, which turns its polarization; trace with orientation [0, 0, 0], and "
        f"give the start pose as {normal_key}",
    )
    own = {key: values[number].astype(float) for key, values in tensors.items()}
    frequency, wavelength = _scalar(scene.frequency), _scalar(scene.wavelength)
    delay = own["tau"]
    direction = unit_vectors(own["theta_t"], own["phi_t"])
    offset = np.array(paths.tx_array.normalized_positions, dtype=float).reshape(3, -1)[:, 0]
    # `a` lacks the carrier's phase, and holds that of the first element's offset from the centre.
    phase = np.exp(-2j * math.pi * (frequency * delay + direction @ offset))
    gain = np.where(delay[:, None] >= 0, (own["real"] + 1j * own["imag"]) * phase[:, None], 0)
    is_dual_polarized = gain.shape[1] == 2
    # Without a synthetic array, the paths leave from the first element.
    from_element = 0 * offset if paths.synthetic_array else offset
    source = np.array(paths.sources, dtype=float).reshape(3, paths.num_tx, -1)[:, number, 0]
    power_dbm = _scalar(device.power_dbm)
    receivers = Receivers(
        origin=origin,
        positions=np.array(paths.targets, dtype=float).reshape(3, -1).T,
        gain=gain[:, 0],
        gain_h=gain[:, 1] if is_dual_polarized else None,
        direction=direction,
        delay=delay + direction @ from_element / frequency,
        array_position=source - from_element * wavelength,
        frequency=frequency,
        power_dbm=None if power_dbm == _DEFAULT_POWER_DBM else power_dbm,
    )

    # A receiver of any linear polarization gets the gain of free space from "V" and "H" together.
    stronger = np.take_along_axis(gain, np.abs(gain).argmax(1, keepdims=True), 1)[:, 0]
    total = receivers._replace(gain=np.linalg.norm(gain, axis=1) * np.exp(1j * np.angle(stronger)))
    links = links_of(total, strongest_paths(total, own["is_indirect"] == 0), FLOAT32_ROUNDING)
    links = replace(links, slack=links.slack + np.linalg.norm(from_element) * wavelength)
    check_lines_of_sight(links, origin, _CURES, isotropic=_is_isotropic(paths.rx_array), copolarized=is_dual_polarized)
    if "theta_r" not in own or "phi_r" not in own:
        return receivers.without_arrivals(f"theta_r or phi_r is missing; {_TRACE_AGAIN}")
    # These angles are global, however the receiver is turned.
    arrival = unit_vectors(own["theta_r"], own["phi_r"])
    return with_checked_arrivals(receivers._replace(arrival=arrival), links, _TRACE_AGAIN, {})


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


def _require_isotropic_transmitter(array: Any) -> None:
    """Any element but an isotropic "V" or "VH" would count twice, once here and once in the model."""
    fields = _sample_fields(array)
    require(
        len(fields) <= 2 and np.allclose(fields, np.eye(2)[: len(fields), :, None], atol=1e-5),
        f'{_ORIGIN}: the transmit element is not isotropic "V" or "VH", so its pattern would count twice; '
        + _TRACE_WITH,
    )
