"""The file `solution.mat` for MATLAB and Octave."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchra.errors import InputError
from torchra.model.scenario import Scenario

_MAX_BYTES = 2**31


def check_matlab_size(scenario: Scenario) -> None:
    array, subcarriers = scenario.array, scenario.band.subcarriers
    streams = scenario.users * scenario.terminal.streams
    # The largest variable of a drop: its beamformers, its boresights or its poses.
    drop_bytes = max(16 * array.elements * streams * subcarriers, 24 * array.elements, 72 * array.panels)
    if len(scenario) * drop_bytes >= _MAX_BYTES:
        raise InputError("a MATLAB variable holds under 2 GiB; solve fewer drops, or leave out --mat")


def write_matlab(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    import scipy.io

    scipy.io.savemat(path, arrays, oned_as="column")
