"""What DeepMIMO's converter for Sionna loses or changes."""

from collections.abc import Sequence

import numpy as np

from torchra.errors import require
from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.deepmimo_pairs import ORIGIN, Pair

# Of each receiver, DeepMIMO's converters keep at most this many paths.
_MOST_PATHS = 25


def check_converted_trace(pairs: Sequence[Pair]) -> None:
    converted = [pair for pair in pairs if "sionna" in pair.tracer]
    for pair in converted:
        _refuse_antennas_as_sites(pair, converted)
        _warn_of_lost_paths(pair)
        _warn_of_antennas_as_users(pair)


def _refuse_antennas_as_sites(pair: Pair, pairs: Sequence[Pair]) -> None:
    """Unless arrays are synthetic, Sionna's converter makes a transmitter of each antenna of a transmit array."""
    offsets = pair.antenna_offsets("tx")
    diagonal = np.linalg.norm(np.ptp(offsets, axis=0))
    positions = np.stack([other.matrices["tx_pos"].reshape(3) for other in pairs])
    distances = np.linalg.norm(positions - pair.matrices["tx_pos"].reshape(3), axis=1)
    require(
        not ((distances > 0) & (distances < 1.05 * diagonal)).any(),
        f"{ORIGIN}: DeepMIMO has turned the {len(offsets)} antennas of a Sionna transmitter into transmitters, which "
        "are not sites; pass one, as dataset[0], or trace with one antenna for each transmitter",
    )


def _warn_of_lost_paths(pair: Pair) -> None:
    """Sionna's converter keeps a receiver's first paths, and sorts them by power only after that."""
    loaded = (pair.dataset.get("load_params") or {}).get("max_paths", _MOST_PATHS)
    limit = min(loaded, _MOST_PATHS)
    full = np.isfinite(pair.matrices["power"]).sum(1) == limit
    if full.any():
        warn_caller(
            f"{pair.origin}: {full.sum()} of {len(full)} receivers have the limit of {limit} paths. DeepMIMO keeps the "
            f"first {_MOST_PATHS} paths of a Sionna trace and not the strongest, so strong ones may be missing; import "
            "the trace with from_sionna, or trace fewer paths"
        )


def _warn_of_antennas_as_users(pair: Pair) -> None:
    """Unless arrays are synthetic, Sionna's converter makes a receiver of each antenna of a receive array."""
    positions = pair.matrices["rx_pos"]
    offsets = pair.antenna_offsets("rx")
    antennas = len(offsets)
    if antennas == 1 or len(positions) < antennas:
        return
    # The exporter records a synthetic array unless it is told otherwise, so the positions are asked too.
    array_distances = np.linalg.norm(offsets - offsets[0], axis=1)
    user_distances = np.linalg.norm(positions[:antennas] - positions[0], axis=1)
    if not pair.raw_parameters.get("synthetic_array") or np.allclose(user_distances, array_distances, rtol=0.05):
        warn_caller(
            f"{pair.origin}: DeepMIMO has turned the {antennas} antennas of a Sionna receiver into {antennas} users; "
            "trace with one antenna for each receiver, or with synthetic_array=True"
        )
