"""From samples on a simulator's grid of theta and phi to a table in the element's frame."""

import warnings
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline

from torchra.errors import InputWarning, require, require_choice
from torchra.io.patterns.grid import WIDEST_STEP, on_grid
from torchra.io.patterns.samples import Samples
from torchra.model.antennas.tabulated import TabulatedPattern, grid_directions

_AXES = {f"{sign}{name}": (1 if sign == "+" else -1) * np.eye(3)[i] for i, name in enumerate("xyz") for sign in "+-"}
# In degrees: the table's step is half of the file's, within these limits.
_FINEST_STEP, _COARSEST_STEP = 0.5, 2.0
# A scan may end at the horizon, or short of the chamber's pedestal. Beyond it, the field fades over this angle.
_HORIZON, _PEDESTAL, _FADE_DEG = 90, 150, 10
# As a share of the peak amplitude.
_MOST_FIELD_SHORTFALL = 0.1


def element_axes(boresight: str, up: str | None) -> np.ndarray:
    """A matrix (3, 3) whose columns are the element's right, down and boresight in the file's frame."""
    boresight = _axis(boresight, "boresight")
    up = _axis(up or ("-y" if boresight[1] == "z" else "+z"), "up")
    require(up[1] != boresight[1], f"a pattern's up, {up}, must be at right angles to its boresight, {boresight}")
    return np.stack([np.cross(-_AXES[up], _AXES[boresight]), -_AXES[up], _AXES[boresight]], 1)


def _axis(name: str, what: str) -> str:
    signed = str(name).strip().lower().rjust(2, "+")
    require_choice(f"{what} axis", signed, _AXES)
    return signed


def tabulate(path: Path, samples: Samples, axes: np.ndarray) -> TabulatedPattern:
    require(bool((samples.gain > 0).any()), f"{path}: {samples.place()}: every gain is 0; export the far field again")
    values = np.sqrt(samples.gain)[:, None]
    if samples.field is not None:
        polarization = _polarization_vectors(samples.field, np.radians(samples.theta), np.radians(samples.phi))
        values = np.concatenate([values, (polarization * values @ axes).view(float)], 1)
    theta, phi, grid = on_grid(path, samples, values)
    grid = _without_cancelled_fields(path, theta, grid)
    theta, grid = _whole_sphere(path, theta, grid, samples.place())
    step = np.clip(min(np.diff(theta).min(), np.diff(phi).min()) / 2, _FINEST_STEP, _COARSEST_STEP)
    x, y, z = np.moveaxis(grid_directions(round(90 / step) * 2 + 1, round(90 / step) * 4) @ axes.T, -1, 0)
    at = np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x)) % 360
    around = np.concatenate([phi - 360, phi, phi + 360])
    tiled = np.tile(grid, (1, 3, 1))
    table = [RectBivariateSpline(theta, around, tiled[..., part]).ev(*at) for part in range(grid.shape[-1])]
    return TabulatedPattern(np.stack([table[0].clip(0), *table[1:]], -1), path.name, samples.frequency)


def _polarization_vectors(components: np.ndarray, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Complex unit vectors (N, 3), at angles in radians. Unlike its two components, a vector is smooth at the poles."""
    theta_hat = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], 1)
    phi_hat = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], 1)
    field = components[:, :1] * theta_hat + components[:, 1:] * phi_hat
    return field / np.linalg.norm(field, axis=1, keepdims=True).clip(1e-300)


def _without_cancelled_fields(path: Path, theta: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Only the amplitudes of `grid` (T, P, 1 or 7), if its fields are 0 or have cancelled where rows were merged."""
    amplitude = grid[..., 0]
    shortfall = (amplitude - np.linalg.norm(grid[..., 1:], axis=-1))[theta % 180 > 0]
    if grid.shape[-1] == 1 or shortfall.max() < _MOST_FIELD_SHORTFALL * amplitude.max():
        return grid
    warnings.warn(
        f"{path}: its fields are 0, or differ between rows for one direction, so only its total gain is used; export "
        "the fields of one port, with theta from 0 to 180",
        InputWarning,
        stacklevel=5,
    )
    return grid[..., :1]


def _whole_sphere(path: Path, theta: np.ndarray, grid: np.ndarray, end: str) -> tuple[np.ndarray, np.ndarray]:
    """Theta and the grid, with rows up to both poles."""
    step = np.diff(theta).max()
    require(
        theta[0] <= step <= WIDEST_STEP + 1 and (abs(theta[-1] - _HORIZON) < 0.5 or theta[-1] > _PEDESTAL - 0.5),
        f"{path}: {end}: the data ends with theta from {theta[0]:g} to {theta[-1]:g} degrees; the file is "
        "cut off, or it must be exported again for the whole sphere",
    )
    if theta[-1] < 180 - step:
        message = f"{path}: it has no data beyond theta = {theta[-1]:g} degrees, so the gain fades to 0 there"
        warnings.warn(message, InputWarning, stacklevel=5)
        beyond = np.arange(theta[-1] + step, 180, step)
        faded = grid[-1] * np.exp(-(((beyond - theta[-1]) / _FADE_DEG) ** 2))[:, None, None]
        theta, grid = np.concatenate([theta, beyond]), np.concatenate([grid, faded])
    poles = np.broadcast_to(grid[[0, -1]].mean(1, keepdims=True), (2, *grid.shape[1:]))
    first = 0 if theta[0] > 0 else 1
    last = None if theta[-1] < 180 else -1
    return np.concatenate([[0.0], theta, [180.0]])[first:last], np.concatenate([poles[:1], grid, poles[1:]])[first:last]
