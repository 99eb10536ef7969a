"""The directions from one site to its receivers and scatterers, and those in which its elements point."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from torchra.model.channels.propagation import PlaneWaves
from torchra.report.picture.labels import add_label
from torchra.report.picture.marks import (
    NEUTRAL,
    SCATTERER,
    Keys,
    Mark,
    boresight_mark,
    degrees_text,
    draw_receivers,
    number_receivers,
    shown_boresights,
)
from torchra.report.picture.view import RunView

_NORMAL = Mark("+", 7, "black", layer=4, line_width=1.2)
_CODEWORD = Mark("h", 7.5, NEUTRAL, "none", line_width=0.4)
_RANGE_COLOUR = "#f8e6da"
# As a share of the strongest path's amplitude.
_FAINTEST_PATH = 0.03
# The array's plane is shown if anything is this far from the normal.
_NEAR_PLANE_DEG = 75
_MOST_PANEL_LABELS = 12


def draw_directions(plots: Sequence[Axes], view: RunView) -> Keys:
    (axes,) = plots
    return _draw_from_array(axes, view) if view.array.panels == 1 else _draw_from_mast(axes, view)


def bearing_and_downtilt(directions: np.ndarray) -> np.ndarray:
    """Global directions (N, 3) as points (N, 2) in degrees."""
    x, y, z = directions.T
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(-z, np.hypot(x, y))], -1))


def _off_normal(local: np.ndarray) -> np.ndarray:
    """Local directions (N, 3) as points (N, 2) whose distance from the origin is their angle from the normal."""
    x, y, z = local.T
    polar = np.degrees(np.arctan2(np.hypot(x, y), z))
    azimuth = np.arctan2(-y, x)
    return np.stack([polar * np.cos(azimuth), polar * np.sin(azimuth)], -1)


def _draw_from_array(axes: Axes, view: RunView) -> Keys:
    pose = view.shown.pose[0].numpy()
    receivers = _off_normal(view.batch.user_directions[0].numpy() @ pose)
    keys = draw_receivers(axes, view, receivers)
    keys |= _draw_scatterers(axes, view, lambda directions: _off_normal(directions @ pose))
    _NORMAL.draw(axes, np.zeros((1, 2)))
    keys["normal"] = _NORMAL.key()
    if view.is_steered:
        name, mark = boresight_mark(0, 1)
        mark.draw(axes, _off_normal(shown_boresights(view)[0] @ pose), name)
        keys[name] = mark.key()
    if view.can_steer:
        keys |= _draw_steering_range(axes, view)
    keys |= _draw_plane(axes)
    number_receivers(axes, view, receivers)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    # A single user on the normal would get an axis of millionths of a degree.
    axes.update_datalim([(-10, -10), (10, 10)])
    title = f"Drop {view.drop} as the array sees it"
    axes.set(xlabel="Angle to the right of the normal (degrees)", ylabel="Angle upwards (degrees)", title=title)
    return keys


def _draw_steering_range(axes: Axes, view: RunView) -> Keys:
    if (codebook := view.array.codebook_directions) is not None:
        _CODEWORD.draw(axes, _off_normal(codebook.numpy()))
        return {"codebook": _CODEWORD.key()}
    limit = math.degrees(view.array.max_steer)
    axes.add_patch(Circle((0, 0), limit, facecolor=_RANGE_COLOUR, linewidth=0, zorder=0))
    return {f"{limit:.3g}° steering range": Line2D([], [], color=_RANGE_COLOUR, linewidth=6, solid_capstyle="butt")}


def _draw_plane(axes: Axes) -> Keys:
    """The circle beyond which a direction is behind the array."""
    points = np.vstack([np.asarray(markers.get_offsets()) for markers in axes.collections])
    if np.linalg.norm(points, axis=-1).max() < _NEAR_PLANE_DEG:
        return {}
    angles = np.linspace(0, 2 * np.pi, 121)
    (circle,) = axes.plot(90 * np.cos(angles), 90 * np.sin(angles), "--", color=NEUTRAL, linewidth=0.6)
    return {"array's plane": circle}


def _draw_from_mast(axes: Axes, view: RunView) -> Keys:
    receivers = bearing_and_downtilt(view.batch.user_directions[0].numpy())
    keys = draw_receivers(axes, view, receivers)
    keys |= _draw_scatterers(axes, view, bearing_and_downtilt)
    normals = bearing_and_downtilt(view.shown.pose[0, ..., 2].numpy())
    _NORMAL.draw(axes, normals)
    keys["normal"] = _NORMAL.key()
    if view.is_steered:
        keys |= _draw_panel_boresights(axes, view, normals)
    number_receivers(axes, view, receivers)
    for panel, normal in enumerate(normals if len(normals) <= _MOST_PANEL_LABELS else []):
        roll = degrees_text(view.shown.pose_deg[0, panel, 2].item())
        add_label(axes, f"panel {panel}\nroll {roll}°", normal, _NORMAL.size)
    # The users and the scatterers may be above the mast.
    highest = min(0, axes.dataLim.ymin) - 12
    lowest = min(axes.dataLim.ymax + 20, 95)
    axes.set(xlim=(195, -195), ylim=(lowest, highest), xticks=range(-180, 181, 90))
    axes.set(xlabel="Bearing (degrees)", ylabel="Downtilt (degrees)", title=f"Drop {view.drop} as the mast sees it")
    return keys


def _draw_panel_boresights(axes: Axes, view: RunView, normals: np.ndarray) -> Keys:
    """A line joins each boresight to the normal (panels, 2) of its panel."""
    keys = {}
    for panel, (normal, boresights) in enumerate(zip(normals, shown_boresights(view), strict=True)):
        name, mark = boresight_mark(panel, len(normals))
        points = bearing_and_downtilt(boresights)
        mark.draw(axes, points, name)
        keys[name] = mark.key()
        steps = points - normal
        is_across_edge = np.abs(steps[:, 0]) > 180
        steps[:, 0] = (steps[:, 0] + 180) % 360 - 180
        lines = [np.stack([normal, normal + step]) for step in steps]
        # A line that leaves the plot on one side comes back on the other.
        lines += list(np.stack([points - steps, points], 1)[is_across_edge])
        axes.add_collection(LineCollection(lines, colors=mark.colour, linewidths=0.5, alpha=0.6), autolim=False)
    return keys


def _draw_scatterers(axes: Axes, view: RunView, project: Callable[[np.ndarray], np.ndarray]) -> Keys:
    """The clusters, or the paths that matter, at the points (N, 2) to which `project` takes their directions."""
    rays = view.batch.rays
    gains = rays.gain[0, 0].abs()
    if isinstance(view.scenario.drops, PlaneWaves):
        name = "path"
        strengths = gains.amax(1).flatten().numpy()
        directions = rays.direction[:, :, 0].T.numpy()[strengths > _FAINTEST_PATH * strengths.max()]
    else:
        name = "scattering cluster"
        strengths = gains[:, 0, 1:].amax(0).numpy()
        directions = rays.direction[:, rays.own :, 0].T.numpy()[strengths > 0]
    if not len(directions):
        return {}
    SCATTERER.draw(axes, project(directions))
    return {name: SCATTERER.key()}
