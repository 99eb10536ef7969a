"""From a file's rows to a grid of theta and phi."""

from pathlib import Path

import numpy as np

from torchra.errors import InputError, require
from torchra.io.patterns.samples import Samples

WIDEST_STEP = 45


def on_grid(path: Path, samples: Samples, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """theta (T,) from 0 to 180, phi (P,) from 0 to 360, and the values (T, P, ...). Repeats are averaged."""
    theta = (samples.theta + 180) % 360 - 180
    phi = (samples.phi + 180 * ((theta < 0) & (theta > -180))).round(3) % 360
    (thetas, row), (phis, column) = (np.unique(x.round(3), return_inverse=True) for x in (np.abs(theta), phi))
    cure = "the file is cut off or is not a whole grid, so export it again"
    require(
        min(len(thetas), len(phis)) >= 4 and len(thetas) * len(phis) <= 4 * len(theta),
        f"{path}: line {samples.last_line}: the data ends with {len(thetas)} values of theta and {len(phis)} of phi in "
        f"{len(theta)} rows; {cure}",
    )
    sums, counts = np.zeros((len(thetas), len(phis), values.shape[1])), np.zeros((len(thetas), len(phis)))
    np.add.at(sums, (row, column), values)
    np.add.at(counts, (row, column), 1)
    for pole in np.flatnonzero(thetas % 180 == 0):
        sums[pole], counts[pole] = sums[pole].sum(0), counts[pole].sum()
    for i, j in np.argwhere(counts == 0)[:1]:
        raise InputError(
            f"{path}: line {samples.last_line}: the data ends with no row for theta = {thetas[i]:g}, "
            f"phi = {phis[j]:g}; {cure}"
        )
    gaps = np.diff(phis, append=phis[0] + 360)
    require(
        gaps.max() <= min(WIDEST_STEP, 1.5 * np.median(gaps)),
        f"{path}: line {samples.last_line}: the data ends with no phi after {phis[gaps.argmax()]:g} degrees; {cure}",
    )
    return thetas, phis, sums / counts[..., None]
