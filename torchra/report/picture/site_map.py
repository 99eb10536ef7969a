"""One site and its receivers from above."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from torchra.report.picture.labels import add_label
from torchra.report.picture.marks import (
    MAST,
    Keys,
    boresight_mark,
    degrees_text,
    draw_clusters,
    draw_receivers,
    number_receivers,
    set_map_axes,
    shown_boresights,
)
from torchra.report.picture.view import RunView

# As shares of the distance to the farthest receiver.
_BORESIGHT_LENGTH, _NORMAL_LENGTH = 0.45, 0.32
_MOST_PANEL_LABELS = 12
_BORESIGHT_LINE_WIDTH, _NORMAL_LINE_WIDTH = 0.5, 1.6


def draw_site_map(plots: Sequence[Axes], view: RunView) -> Keys:
    (axes,) = plots
    centre = view.array.centre.numpy()
    receivers = view.scenario.drops.users[0].numpy()
    reach = np.nanmax(np.linalg.norm(receivers - centre, axis=-1))
    keys = draw_receivers(axes, view, receivers[:, :2])
    MAST.draw(axes, centre[None, :2])
    keys["array"] = MAST.key()
    keys |= _draw_normals(axes, view, centre[:2], _NORMAL_LENGTH * reach)
    if view.is_steered:
        keys |= _draw_boresights(axes, view, centre[:2], _BORESIGHT_LENGTH * reach)
    keys |= draw_clusters(axes, view)
    number_receivers(axes, view, receivers[:, :2])
    set_map_axes(axes, _title(view))
    return keys


def _title(view: RunView) -> str:
    if view.array.panels > 1:
        return f"Drop {view.drop} from above"
    bearing, downtilt, roll = map(degrees_text, view.shown.pose_deg[0].tolist())
    return f"Drop {view.drop}: array at bearing {bearing}°, downtilt {downtilt}°, roll {roll}°"


def _draw_normals(axes: Axes, view: RunView, centre: np.ndarray, length: float) -> Keys:
    tips = centre + length * view.shown.pose[0, ..., :2, 2].reshape(-1, 2).numpy()
    lines = [np.stack([centre, tip]) for tip in tips]
    axes.add_collection(LineCollection(lines, colors="black", linewidths=_NORMAL_LINE_WIDTH, zorder=2.5))
    for panel, tip in enumerate(tips if 1 < len(tips) <= _MOST_PANEL_LABELS else []):
        add_label(axes, f"panel {panel}", tip, _NORMAL_LINE_WIDTH)
    return {"normal from above": Line2D([], [], color="black", linewidth=_NORMAL_LINE_WIDTH)}


def _draw_boresights(axes: Axes, view: RunView, centre: np.ndarray, length: float) -> Keys:
    keys = {}
    for panel, boresights in enumerate(shown_boresights(view)):
        name, mark = boresight_mark(panel, view.array.panels)
        tips = centre + length * boresights[:, :2]
        lines = [np.stack([centre, tip]) for tip in tips]
        axes.add_collection(LineCollection(lines, colors=mark.colour, linewidths=_BORESIGHT_LINE_WIDTH, alpha=0.6))
        mark.draw(axes, tips, name)
        keys[name] = mark.key()
    return keys
