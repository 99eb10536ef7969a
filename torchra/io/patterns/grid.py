"""From a file's rows to a grid of theta and phi. Rows for the same direction are merged only if they agree.

A pole whose rows disagree gets their mean, with a warning.
"""

import itertools
import warnings
from pathlib import Path

import numpy as np

from torchra.errors import InputError, InputWarning, require
from torchra.io.patterns.samples import Samples

WIDEST_STEP = 45
# In degrees: angles that follow each other this closely may be one line of the grid, rounded or missed by a positioner.
_ANGLE_TOLERANCES = (0.001, 0.01, 0.03, 0.11, 0.3, 1.01)
# As shares of the step: angles that spread less than the first are one line, and more than the second are not.
_SURE_SPREAD, _WIDEST_SPREAD = 0.101, 0.41
# A repeated row may differ by 0.5 dB, plus this share of the peak amplitude.
_REPEAT_RATIO, _REPEAT_FLOOR = 10 ** (0.5 / 20), 0.01
# Where a scan overlaps itself, as at phi = 0 and 360, it may differ by this share of the peak amplitude: 1 dB there.
_OVERLAP_FLOOR = 0.11
_CUT_OFF = "the file is cut off or is not a whole grid, so export it again"
_SEVERAL_PATTERNS = (
    "keep the rows of one frequency, port and value of each parameter; if there is a row for each polarization of one "
    "port, add their powers"
)


def on_grid(path: Path, samples: Samples, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Puts `values` (N, V), one for each sample, on the file's grid.

    Returns:
        theta (T,) from 0 to 180, phi (P,) over one turn, both rising, and the values (T, P, V).
    """
    signed_theta = (samples.theta + 180) % 360 - 180
    theta = np.abs(signed_theta)
    unwrapped_phi = samples.phi + np.where(signed_theta < 0, 180, 0)
    phi = _on_one_turn(unwrapped_phi)
    thetas, phis = _grid_lines(path, samples, theta, phi)
    row = _nearest(thetas, theta)
    column = _nearest(phis, phi)

    # Rows that write a direction in the same way are repeats. Those that write it in different ways overlap.
    cell = row * len(phis) + column
    turns = np.rint((unwrapped_phi - phi) / 360).astype(int)
    _check_repeats(path, samples, (8 * cell + turns % 8) * 2 + (signed_theta < 0), thetas[row] % 180 > 0)
    _check_overlaps(path, samples, cell, thetas[row])

    sums = np.zeros((len(thetas), len(phis), values.shape[1]))
    counts = np.zeros((len(thetas), len(phis)))
    np.add.at(sums, (row, column), values)
    np.add.at(counts, (row, column), 1)
    for pole in np.flatnonzero(thetas % 180 == 0):
        sums[pole] = sums[pole].sum(0)
        counts[pole] = counts[pole].sum()
    if not counts.all():
        i, j = np.argwhere(counts == 0)[0]
        raise InputError(
            f"{path}: {samples.place()}: the data ends with no row for theta = {thetas[i]:g}, "
            f"phi = {phis[j] % 360:g}; {_CUT_OFF}"
        )
    gaps = np.diff(phis, append=phis[0] + 360)
    beside = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    too_wide = gaps > np.minimum(WIDEST_STEP + 1, 1.5 * beside)
    fault = f"the data ends with no phi after {phis[too_wide.argmax()] % 360:g} degrees"
    require(not too_wide.any(), f"{path}: {samples.place()}: {fault}; {_CUT_OFF}")
    return thetas, phis, sums / counts[..., None]


def _on_one_turn(phi: np.ndarray) -> np.ndarray:
    """The same angles on a turn that begins in their widest gap, so that 359.9 and 0.1 stay neighbours."""
    ordered = np.unique(phi % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    start = (ordered[gaps.argmax()] + gaps.max() / 2 + 180) % 360 - 180
    return ((phi - start) % 360 + start).round(6)


def _grid_lines(path: Path, samples: Samples, theta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of theta and of phi whose grid has the fewest holes, and of several such grids the finest."""
    # At a pole, phi may be anything.
    off_pole = np.abs(theta - 90) < 89
    theta_choices = [_with_exact_poles(lines) for lines in _possible_lines(theta)]
    phi_choices = _possible_lines(phi[off_pole] if off_pole.any() else phi)
    grids = [
        (thetas, phis)
        for thetas, phis in itertools.product(theta_choices, phi_choices)
        if min(len(thetas), len(phis)) >= 4 and len(thetas) * len(phis) <= 4 * len(theta)
    ]
    require(
        bool(grids),
        f"{path}: {samples.place()}: the data ends with {len(theta_choices[-1])} values of theta and "
        f"{len(phi_choices[-1])} of phi in {len(theta)} rows; {_CUT_OFF}",
    )

    def holes(grid: tuple[np.ndarray, np.ndarray]) -> int:
        thetas, phis = grid
        is_empty = np.ones((len(thetas), len(phis)), bool)
        is_empty[_nearest(thetas, theta), _nearest(phis, phi)] = False
        return int(is_empty[thetas % 180 > 0].sum())

    return min(grids, key=holes)


def _possible_lines(angles: np.ndarray) -> list[np.ndarray]:
    """The sets of grid lines that the angles (N,) may stand for, from the finest to the coarsest."""
    ordered = np.sort(angles)
    choices: list[np.ndarray] = []
    for tolerance in _ANGLE_TOLERANCES:
        first, last = _run_ends(np.diff(ordered) > tolerance)
        lines = ordered[(first + last) // 2]
        spread = (ordered[last] - ordered[first]).max()
        step = np.diff(lines).min() if len(lines) > 1 else 0
        if not choices or spread < _SURE_SPREAD * step:
            choices = [lines]
        elif spread < _WIDEST_SPREAD * step and len(lines) < len(choices[-1]):
            choices.append(lines)
    return choices


def _run_ends(is_break: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last index of each run of N items, given the breaks (N - 1,) between them."""
    breaks = np.flatnonzero(is_break)
    return np.append(0, breaks + 1), np.append(breaks, len(is_break))


def _with_exact_poles(thetas: np.ndarray) -> np.ndarray:
    step = np.diff(thetas).min() if len(thetas) > 1 else 0
    at_pole = 90 - np.abs(thetas - 90) <= _WIDEST_SPREAD / 2 * min(step, 5)
    return np.where(at_pole, np.where(thetas > 90, 180.0, 0.0), thetas)


def _nearest(lines: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.searchsorted((lines[1:] + lines[:-1]) / 2, angles)


def _extremes(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct key, the rows that have its lowest and its highest value."""
    order = np.lexsort((values, keys))
    first, last = _run_ends(np.diff(keys[order]) > 0)
    return order[first], order[last]


def _check_repeats(path: Path, samples: Samples, keys: np.ndarray, off_pole: np.ndarray) -> None:
    amplitude = np.sqrt(samples.gain / samples.gain.max())
    low, high = _extremes(keys, amplitude)
    excess = (amplitude[high] - _REPEAT_RATIO * amplitude[low] - _REPEAT_FLOOR) * off_pole[high]
    if excess.max() > 0:
        raise InputError(f"{_clash(path, samples, low, high, excess)}; {_SEVERAL_PATTERNS}")
    # Two patterns may be alike, such as the two halves of a circular polarization. Then most rows are repeats.
    for values in (samples.gain, samples.labels):
        if values is not None:
            low, high = _extremes(keys, values)
            differs = values[low] != values[high]
            if differs.mean() > 0.25:
                raise InputError(f"{_clash(path, samples, low, high, differs)}; {_SEVERAL_PATTERNS}")


def _check_overlaps(path: Path, samples: Samples, cell: np.ndarray, theta: np.ndarray) -> None:
    amplitude = np.sqrt(samples.gain / samples.gain.max())
    at_pole = theta % 180 == 0
    low, high = _extremes(np.where(at_pole, -1 - theta, cell), amplitude)
    excess = amplitude[high] - amplitude[low] - _OVERLAP_FLOOR
    cure = "check the names of the angles, and that the gain is the total of both polarizations"
    if (excess * ~at_pole[high]).max() > 0:
        raise InputError(f"{_clash(path, samples, low, high, excess * ~at_pole[high])}; {cure}")
    # Patterns from formulas often have no single value at a pole, and are still of use.
    if excess.max() > 0:
        message = f"{_clash(path, samples, low, high, excess)}, so this pole gets the mean of its rows; {cure}"
        warnings.warn(message, InputWarning, stacklevel=6)


def _clash(path: Path, samples: Samples, low: np.ndarray, high: np.ndarray, excess: np.ndarray) -> str:
    """Describes the pair of rows, one from `low` and one from `high`, that has the largest `excess`."""
    first, second = sorted((low[excess.argmax()], high[excess.argmax()]))
    levels = 10 * np.log10(samples.gain[[first, second]] + 1e-30)
    return (
        f"{path}: {samples.place(first)} and {samples.place(second)} are different rows for one direction, theta = "
        f"{samples.theta[first]:g} and phi = {samples.phi[first]:g}, with {levels[0]:.2f} and {levels[1]:.2f} dB"
    )
