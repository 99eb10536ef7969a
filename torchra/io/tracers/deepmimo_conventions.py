"""How each of DeepMIMO's converters fills the matrices, and the paths that they stand for.

In DeepMIMO 4.0.5, all converters mark a line of sight with `inter` = 0. `power` is the received dBm for Wireless
InSite, the gain in dB for Sionna RT, the gain plus `tx_power_dbw`, `tx_gain_db` and `rx_gain_db` for MATLAB, and the
level of the first antenna pair's impulse response for AODT.
"""

import math
from typing import NamedTuple

import numpy as np

from torchra.errors import InputError
from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.deepmimo_pairs import Pair, optional_matrix
from torchra.io.tracers.line_of_sight import FLOAT32_ROUNDING, TEXT_ROUNDING
from torchra.io.tracers.receivers import Receivers, unit_vectors
from torchra.model.antennas.array import SPEED_OF_LIGHT


class Convention(NamedTuple):
    """How one of DeepMIMO's converters fills the matrices. All give degrees, seconds, metres and decibels.

    Attributes:
        phase_sign: -1 if `phase` is a lag.
        lacks_carrier: Whether `phase` lacks -360 f delay; None if the converter does not show it.
        elevation: Whether `aod_el` and `aoa_el` are measured up from the horizon, and not down from +z.
        arrival_sign: -1 if the angles of arrival point where the wave goes, and not where it comes from.
        rounding: The relative error of delays and positions.
    """

    phase_sign: int = 1
    lacks_carrier: bool | None = False
    elevation: bool = False
    arrival_sign: int = 1
    rounding: float = TEXT_ROUNDING


# By a word of rt_params.raytracer_name. The defaults are DeepMIMO's own conventions, and those of Wireless InSite.
_CONVENTIONS = {
    "sionna": Convention(lacks_carrier=True, rounding=FLOAT32_ROUNDING),
    "matlab": Convention(phase_sign=-1, rounding=FLOAT32_ROUNDING),
    "aerial": Convention(lacks_carrier=None, elevation=True, arrival_sign=-1),
    "aodt": Convention(lacks_carrier=None, elevation=True, arrival_sign=-1),
}


def convention_of(pair: Pair) -> Convention:
    return next((found for word, found in _CONVENTIONS.items() if word in pair.tracer), Convention())


def receivers_of(pair: Pair) -> Receivers:
    """The paths of `pair`, without arrivals. Their phases may still lack the carrier term."""
    matrices = pair.matrices
    convention = convention_of(pair)
    # MATLAB's converter adds these three to every path, and records them.
    power_dbw, tx_gain_db, rx_gain_db = (
        float(pair.parameters.get(key, 0)) for key in ("tx_power_dbw", "tx_gain_db", "rx_gain_db")
    )
    if tx_gain_db or rx_gain_db:
        warn_caller(
            f"{pair.origin}: its tx_gain_db = {tx_gain_db:g} and rx_gain_db = {rx_gain_db:g} are not used, since "
            "torchra adds the array's own pattern; to count the users' gain, lower radio.noise_dbm by it"
        )
    direction = directions(matrices["aod_el"], matrices["aod_az"], convention.elevation)
    phase = convention.phase_sign * np.radians(matrices["phase"]) - _first_element_phase(pair, direction)
    amplitude = 10 ** ((matrices["power"] - power_dbw - (tx_gain_db + rx_gain_db)) / 20)
    return Receivers(
        origin=pair.origin,
        positions=matrices["rx_pos"],
        gain=np.where(np.isnan(matrices["power"]), 0, amplitude * np.exp(1j * phase)),
        gain_h=None,
        direction=direction,
        delay=matrices["delay"],
        array_position=matrices["tx_pos"].reshape(3),
        frequency=pair.frequency,
        # At 0 dBW, DeepMIMO's reference, `power` is a gain and states no transmit power.
        power_dbm=power_dbw + 30 if power_dbw else None,
    )


def directions(polar_deg: np.ndarray, azimuth_deg: np.ndarray, elevation: bool) -> np.ndarray:
    """Unit vectors (..., 3). With `elevation`, the polar angle is measured up from the horizon."""
    return unit_vectors(np.radians(90 - polar_deg if elevation else polar_deg), np.radians(azimuth_deg))


def _first_element_phase(pair: Pair, departure: np.ndarray) -> np.ndarray:
    """(N, L) in radians. Of a synthetic array, Sionna's converter keeps the first element but the centre's position."""
    if not pair.raw_parameters.get("synthetic_array"):
        return np.zeros(departure.shape[:-1])
    length = departure @ pair.antenna_offsets("tx")[0]
    receive_offsets = pair.antenna_offsets("rx")
    if len(receive_offsets) > 1:
        polar, azimuth = optional_matrix(pair.dataset, "aoa_el"), optional_matrix(pair.dataset, "aoa_az")
        if polar is None or azimuth is None:
            raise InputError(f"{pair.origin}: its receivers are arrays; load it with the matrices aoa_el and aoa_az")
        length += directions(polar, azimuth, elevation=False) @ receive_offsets[0]
    return 2 * math.pi * pair.frequency / SPEED_OF_LIGHT * length
