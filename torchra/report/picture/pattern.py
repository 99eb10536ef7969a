"""An element's gain pattern, as it was read."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from torchra.model.antennas.patterns import is_cosine, isotropic, tr38901
from torchra.model.antennas.tabulated import grid_directions, nearest_to_boresight
from torchra.report.picture.marks import Keys
from torchra.report.picture.view import RunView
from torchra.report.plots import tidy

_TIE_DB = 0.005
_RANGE_DB = 45


def has_own_pattern(view: RunView) -> bool:
    pattern = view.array.pattern
    return not is_cosine(pattern) and pattern is not tr38901 and pattern is not isotropic


def draw_pattern(plots: Sequence[Axes], view: RunView) -> Keys:
    """Over the whole sphere, seen from behind the element."""
    (axes,) = plots
    pattern = view.array.pattern
    directions = grid_directions(361, 360)
    with torch.no_grad():
        gain = pattern(torch.from_numpy(directions)).double().numpy()
    level = 10 * np.log10(gain.clip(1e-30))
    top = level.max()
    # A file's rounded values give a flat top.
    row, column = nearest_to_boresight(directions, level > top - _TIE_DB)
    image = axes.imshow(level, "viridis", extent=(-180.5, 179.5, 90, -90), aspect="auto")
    image.set_clim(top - _RANGE_DB, top)
    add_colour_bar(axes, image, "Gain (dBi)")
    peak = f"{top:.1f} dBi at {column - 180}° right, {row / 2 - 90:g}° down"
    title = f"Element pattern {getattr(pattern, 'name', '')[:40]}\n{peak}"
    axes.set(xlabel="Angle to the element's right (degrees)", ylabel="Angle downwards (degrees)", title=title)
    axes.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45), xlim=(-180, 180))
    axes.tick_params(grid_alpha=0)
    return {}


def add_colour_bar(axes: Axes, image: ScalarMappable, label: str) -> None:
    """Below the plot, which so keeps the column's width."""
    bar = axes.figure.colorbar(image, ax=axes, location="bottom", aspect=35, pad=0.03)
    tidy(bar.ax, label, "")
    bar.ax.grid(False)
