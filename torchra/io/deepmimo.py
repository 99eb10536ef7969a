"""DeepMIMO v4 datasets."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchra.errors import InputError, require
from torchra.io.receivers import Groups, Receivers, departure_vectors, to_scenario
from torchra.model.scenario import Scenario

_ORIGIN = "DeepMIMO dataset"


def from_deepmimo(
    dataset: Any,
    groups: Groups,
    *,
    add_carrier_phase: bool | None = None,
    seed: int | None = None,
    covered_only: bool = False,
    overrides: Mapping[str, Any] | None = None,
    save_as: str | os.PathLike[str] | None = None,
) -> Scenario:
    """A scenario from a `deepmimo.Dataset` of one transmitter and one set of receivers.

    add_carrier_phase: multiplies each path by exp(-j 2 pi f delay). By default this is done for datasets converted
        from Sionna, whose phases lack it. With False the channel is DeepMIMO's own.

    The other arguments are those of `from_sionna`.
    """
    members = getattr(dataset, "__dict__", {}).get("datasets")
    if members is not None:
        require(
            len(members) == 1,
            f"{_ORIGIN}: it holds {len(members)} pairs of transmitter and receivers; pass one, as dataset[0]",
        )
        dataset = members[0]
    try:
        power_dbw, phase_deg, delay, zenith_deg, azimuth_deg, positions, centre = (
            np.array(dataset[name], dtype=float)
            for name in ("power", "phase", "delay", "aod_el", "aod_az", "rx_pos", "tx_pos")
        )
        frequency, tracer = (
            float(dataset["rt_params"]["frequency"]),
            str(dataset["rt_params"].get("raytracer_name", "")),
        )
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"{_ORIGIN}: {error} is missing; pass a deepmimo.Dataset loaded with all its matrices"
        ) from None
    require(centre.size == 3, f"{_ORIGIN}: tx_pos has shape {centre.shape}; pass the dataset of one transmitter")
    phase = np.radians(phase_deg)
    if "sionna" in tracer.lower() if add_carrier_phase is None else add_carrier_phase:
        phase -= 2 * math.pi * frequency * delay
    gain = np.where(np.isnan(power_dbw), 0, 10 ** (power_dbw / 20) * np.exp(1j * phase))
    # Despite its name, aod_el is measured from +z.
    direction = departure_vectors(np.radians(zenith_deg), np.radians(azimuth_deg))
    receivers = Receivers(positions, gain, None, direction, centre.reshape(3), frequency)
    return to_scenario(receivers, _ORIGIN, groups, seed, covered_only, overrides, save_as)
