"""The bearing, the downtilt and the roll of each panel of several sites."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchra.model.geometry.angles import pose_to_angles
from torchra.report.picture.labels import add_label
from torchra.report.picture.marks import ARRAY_COLOUR, FAINT, Keys, Mark, degrees_text
from torchra.report.picture.view import NO_ANGLE_DEG, RunView

_PANEL = Mark("s", 3.2, ARRAY_COLOUR, layer=4)
_UNMOVED = Mark("_", 6, "black")
_OTHER_DROP = Mark("o", 1.3, FAINT, layer=1.5)
# With more panels the markers are smaller, and have no labels.
_FEW_PANELS = 12
_MOST_TICKS, _MOST_DROPS = 20, 50


def angle_names(view: RunView) -> list[str]:
    """The angles of `pose_deg` that are worth a plot. The roll of upright panels is not."""
    is_rolled = view.run.pose_deg[..., 2].abs().max() > NO_ANGLE_DEG
    return ["Bearing", "Downtilt", "Roll"] if is_rolled else ["Bearing", "Downtilt"]


def draw_angles(plots: Sequence[Axes], view: RunView) -> Keys:
    """One plot for each of the `angle_names`: every panel in the shown drop, unmoved, and in other feasible drops."""
    array = view.array
    within_site = (np.arange(array.site_panels) - (array.site_panels - 1) / 2) * 0.9 / array.site_panels
    places = (np.arange(array.site_count)[:, None] + within_site).flatten()
    angles = view.run.pose_deg.numpy()
    unmoved = pose_to_angles(array.start_pose).rad2deg().numpy()
    differs = (angles != angles[view.drop]).any((1, 2))
    others = angles[differs & view.run.feasible.numpy()][:_MOST_DROPS]
    scale = max(min(2 * _FEW_PANELS / array.panels, 1), 0.5)
    panel_mark = _PANEL._replace(size=scale * _PANEL.size)
    unmoved_mark = _UNMOVED._replace(size=scale * _UNMOVED.size)
    for column, (axes, name) in enumerate(zip(plots, angle_names(view), strict=True)):
        _OTHER_DROP.draw(axes, np.stack([np.tile(places, len(others)), others[..., column].flatten()], -1))
        unmoved_mark.draw(axes, np.stack([places, unmoved[:, column]], -1))
        points = np.stack([places, angles[view.drop, :, column]], -1)
        panel_mark.draw(axes, points, name)
        for point in points if array.panels <= _FEW_PANELS else []:
            add_label(axes, degrees_text(point[1]), point, panel_mark.size + 1, sides_deg=(90, -90))
        _set_axes(axes, name, array.site_count)
    plots[0].set_title("Each panel's angles; the bearing is from +x towards +y")
    plots[-1].set_xlabel("Site, with its panels in order" if array.site_panels > 1 else "Site")
    keys = {f"panel in drop {view.drop}": _PANEL.key(), "unmoved panel": _UNMOVED.key()}
    if len(others):
        keys["in other drops"] = _OTHER_DROP.key()
    return keys


def _set_axes(axes: Axes, name: str, sites: int) -> None:
    axes.set_ylabel(f"{name} (degrees)")
    axes.margins(y=0.2)
    if name == "Bearing":
        axes.set(ylim=(-250, 250), yticks=range(-180, 181, 90))
    else:
        # Equal angles would get an axis of hundredths of a degree.
        least, most = axes.get_ylim()
        axes.set_ylim(least - 2, most + 2)
    axes.set_xlim(-0.5, sites - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS if sites <= _MOST_TICKS else 10, integer=True))
    axes.tick_params("x", grid_alpha=0)
    for site in range(1, sites, 2):
        axes.axvspan(site - 0.5, site + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
