"""What DeepMIMO's converter for Sionna loses or changes."""

import numpy as np

from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.deepmimo_pairs import Pair

# Of each receiver, DeepMIMO's converters keep at most this many paths.
_MOST_PATHS = 25


def check_converted_trace(pair: Pair) -> None:
    if "sionna" in pair.tracer:
        _warn_of_lost_paths(pair)
        _warn_of_antennas_as_users(pair)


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
