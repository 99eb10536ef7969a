"""Paths traced by Sionna RT."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchra.errors import require
from torchra.io.receivers import Groups, Receivers, departure_vectors, to_scenario
from torchra.model.scenario import Scenario

_ORIGIN = "Sionna paths"
_TRACE_WITH = 'trace with scene.tx_array = PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")'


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
) -> Scenario:
    """A scenario from a `sionna.rt.Paths` and the `scene` as it was traced, which alone knows the orientations.

    groups: the number of users a drop, or a list of receiver numbers for each drop.
    transmitter: which one carries the array.
    seed: shuffles the receivers before they are dealt into drops.
    covered_only: leaves out receivers that have no path.
    overrides: scenario keys, such as {"array.polarization": "vertical"}.
    save_as: also writes the drops to this paths file.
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
    require(
        not np.any(np.array(list(scene.transmitters.values())[transmitter].orientation)),
        f"{_ORIGIN}: the transmitter is turned, which turns its polarization; trace with orientation [0, 0, 0], and "
        "give the start pose as array.normal",
    )
    require(
        paths.rx_array.num_ant == 1,
        f"{_ORIGIN}: users have one antenna; trace with a 1 x 1 rx_array of one polarization",
    )
    polarizations = _count_polarizations(paths.tx_array)
    frequency, elements = _scalar(scene.frequency), paths.tx_array.array_size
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
    direction = departure_vectors(of_first_element(paths.theta_t), of_first_element(paths.phi_t))
    offset = np.array(paths.tx_array.normalized_positions, dtype=float).reshape(3, -1)[:, 0]
    # `a` lacks the carrier's phase, and holds that of the first element's offset from the centre.
    phase = np.exp(-2j * math.pi * (frequency * delay + direction @ offset))
    real, imag = (np.array(part, dtype=float)[:, 0, transmitter, ::elements] for part in paths.a)
    gain = np.where(delay[:, None] >= 0, (real + 1j * imag) * phase[:, None], 0)
    sources = np.array(paths.sources, dtype=float).reshape(3, paths.num_tx, -1)[:, transmitter]
    centre = sources[:, 0] - (0 if paths.synthetic_array else offset * _scalar(scene.wavelength))
    positions = np.array(paths.targets, dtype=float).reshape(3, -1).T
    receivers = Receivers(
        positions, gain[:, 0], gain[:, 1] if polarizations == 2 else None, direction, centre, frequency
    )
    return to_scenario(receivers, _ORIGIN, groups, seed, covered_only, overrides, save_as)


def _scalar(value: Any) -> float:
    return float(np.array(value).item())


def _count_polarizations(array: Any) -> int:
    """1 for an isotropic "V" element and 2 for "VH". Any other would count twice, once here and once in the model."""
    number = type(array.normalized_positions.x)
    zenith, azimuth = number([0.2, 0.9, 1.6, 2.7]), number([-2.5, 0.0, 1.0, 3.0])
    patterns = array.antenna_pattern.patterns
    for pattern, expected in zip(patterns, ((1, 0), (0, 1)), strict=False):
        fields = [np.array(part.real) + 1j * np.array(part.imag) for part in pattern(zenith, azimuth)]
        require(
            all(np.allclose(field, value, atol=1e-5) for field, value in zip(fields, expected, strict=True)),
            f'{_ORIGIN}: the transmit element is not isotropic "V" or "VH", so its pattern would count twice; '
            + _TRACE_WITH,
        )
    return len(patterns)
