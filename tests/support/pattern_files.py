"""Writing pattern files."""

import numpy as np
import torch

import torchra
from torchra.io import load_pattern
from torchra.model import tr38901


def towards(right, down):
    right, down = np.radians(np.broadcast_arrays(right, down))
    return torch.tensor(np.stack([np.cos(down) * np.sin(right), np.sin(down), np.cos(down) * np.cos(right)], -1))


def dbi(pattern, right, down):
    return 10 * pattern(towards(right, down)).log10().numpy()


def written(folder, text, encoding="utf-8", **options):
    (folder / "antenna.dat").write_bytes(text.encode(encoding))
    return load_pattern(folder / "antenna.dat", **options)


def on_sphere(theta, phi):
    theta, phi = np.radians(theta), np.radians(phi)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def lopsided(directions):
    """The 3GPP element, turned a little to the right and down, so that no mirror image equals it."""
    return tr38901(torch.as_tensor(directions) @ torchra.model.geometry.frames.element_frames(towards(20, 10))).numpy()


def grid(thetas=range(0, 181, 10), phis=range(0, 360, 10)):
    return (axis.ravel() for axis in np.meshgrid(thetas, phis))


def table(heading, *columns, mark=","):
    return heading + "\n" + "".join(mark.join(f"{x:.7g}" for x in row) + "\n" for row in zip(*columns, strict=True))


def dipole_fields(polarization):
    """A short dipole along `polarization`, with the gain 1.5: its fields along theta-hat and phi-hat."""
    theta, phi = grid(phis=range(0, 361, 10))
    hats = on_sphere(theta + 90, phi), on_sphere(90 + 0 * theta, phi + 90)
    return theta, phi, *(1.5**0.5 * hat @ np.array(polarization) for hat in hats)
