"""The parts of a run's picture that show several sites: who serves whom, and where each panel points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchra.model.antennas.array import PlanarArray
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.propagation import SAME_PLACE_M, PointSources
from torchra.model.geometry.angles import pose_to_angles
from torchra.model.solution import SERVED_RATE, Solution
from torchra.report.picture.beams import draw_listeners, role_keys
from torchra.report.picture.layouts import has_boresights, site_colours, user_colours
from torchra.report.plots import COLOURS, annotate, tidy

_NEUTRAL, _FAINT = COLOURS[4], "#999999"
_MOST_LABELS, _MOST_LINES, _MOST_TICKS, _MOST_DROPS = 24, 256, 32, 50
_LEAST_SHARE = 0.02
# A user's number keeps clear of each line at this many points.
_POINTS_ON_LINE = 24
# In typographic points.
_FULL_SHARE_WIDTH, _LABEL_DISTANCE = 4, 11
# An angle that the picture would round to 0.
_NO_ANGLE_DEG = 0.5


def site_shares(solution: Solution) -> np.ndarray:
    """Each site's share (sites, K) of the squared length of a receiver's beamformers in the first drop."""
    scenario = solution.scenario
    array = scenario.array
    shape = (-1, array.site_count, array.elements // array.site_count, scenario.users, scenario.terminal.streams)
    powers = squared_magnitude(solution.beamformers[0]).reshape(shape).sum((0, 2, 4))
    return (powers / powers.sum(0)).nan_to_num(0.0).numpy()


def network_keys(solution: Solution) -> dict[str, Line2D]:
    """The legend's entries for a solution of one drop."""
    keys = {
        "served user": Line2D([], [], marker="o", linestyle="", color=_NEUTRAL),
        "user not served": Line2D([], [], marker="o", linestyle="", color=_NEUTRAL, markerfacecolor="white"),
        **role_keys(solution),
        "a panel's bearing": Line2D([], [], marker=">", markevery=[-1], color=_NEUTRAL, linewidth=2),
    }
    if _is_steered(solution):
        keys["element boresight"] = Line2D([], [], marker="x", linestyle="", color=_NEUTRAL)
    if len(_clusters(solution)):
        keys["scattering cluster"] = Line2D([], [], marker="D", markersize=5, linestyle="", color=_FAINT)
    return keys


def draw_network_map(axes: Axes, solution: Solution, number: int) -> None:
    """The first drop from above."""
    scenario = solution.scenario
    centres = solution.array.site_centres[:, :2].numpy()
    receivers = scenario.drops.users[0, :, :2].numpy()
    clusters = _clusters(solution)
    marks = np.concatenate([centres, receivers[scenario.drops.present[0].numpy()], clusters])
    extent = max(float(np.ptp(marks, axis=0).max()), 1.0)
    links = _draw_links(axes, solution, centres, receivers)
    arrows = _draw_bearings(axes, solution, _arrow_length(centres, extent))
    _draw_site_numbers(axes, solution.array)
    axes.scatter(clusters[:, 0], clusters[:, 1], marker="D", s=25, color=_FAINT)
    _draw_users(axes, solution, receivers)
    if solution.present.sum() <= _MOST_LABELS:
        lines = np.concatenate([links, arrows])
        on_lines = np.linspace(lines[:, 0], lines[:, 1], _POINTS_ON_LINE, endpoint=False).reshape(-1, 2)
        _draw_user_numbers(axes, solution, receivers, np.concatenate([marks, on_lines]), extent)
    draw_listeners(axes, receivers, solution)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.05)
    tidy(axes, "x (m)", "y (m)", f"Drop {number} from above: {_who_serves(solution)}")


def _who_serves(solution: Solution) -> str:
    scenario = solution.scenario
    sites = scenario.array.site_count
    if scenario.has_cells:
        return f"{sites} sites as cells\nA line joins each user to the site that serves it"
    # In the uplink the user sends, and the beamformers only weigh what the sites receive.
    whole = "combining weights" if scenario.link.name == "uplink" else "power"
    widths = f"A line's width is the site's share of the user's {whole}, from {_LEAST_SHARE:.0%} on"
    return f"all {sites} sites serve every user\n{widths}"


def _clusters(solution: Solution) -> np.ndarray:
    """The first drop's points (Q, 2). Plane waves have no place on a map."""
    drops = solution.scenario.drops
    if not isinstance(drops, PointSources):
        return np.empty((0, 2))
    points = drops.clusters[0, :, :2].numpy()
    return points[np.isfinite(points[:, 0])]


def _is_steered(solution: Solution) -> bool:
    return has_boresights(solution.array) and bool(solution.boresights_deg.abs().max() > _NO_ANGLE_DEG)


def _draw_links(axes: Axes, solution: Solution, centres: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """Returns the lines (N, 2, 2) from site to user."""
    is_user = solution.present[0].numpy()
    if solution.scenario.has_cells:
        # A user that gets no power still belongs to its cell.
        sites, users = (solution.scenario.serves[0].numpy() & is_user).nonzero()
        widths = np.ones(len(users))
    else:
        shares = site_shares(solution)
        is_served = solution.rates[0].numpy() >= SERVED_RATE
        sites, users = ((shares >= _LEAST_SHARE) & is_served).nonzero()
        widths = _FULL_SHARE_WIDTH * shares[sites, users]
    lines = np.stack([centres[sites], receivers[users]], 1)
    colours = to_rgba_array(site_colours(solution.array), alpha=0.55)[sites]
    axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=widths.tolist(), label="links"))
    return lines


def _arrow_length(centres: np.ndarray, extent: float) -> float:
    """In metres: short of the next mast, but long enough to be seen on a map of that `extent`."""
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    spacing = np.median(np.where(distances > SAME_PLACE_M, distances, np.inf).min(1))
    return float(np.clip(0.4 * spacing, 0.03 * extent, 0.12 * extent))


def _draw_bearings(axes: Axes, solution: Solution, length: float) -> np.ndarray:
    """Returns the arrows (panels, 2, 2). All have one `length`, so that a steep downtilt does not hide a bearing."""
    array = solution.array
    colours = site_colours(array).repeat(array.site_panels)
    starts = array.panel_centres[:, :2].numpy()
    arrows = length * _unit_vectors(solution.pose_deg[0, :, 0].deg2rad().numpy())
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches", "width": 0.028}
    axes.quiver(*starts.T, *arrows.T, color=colours, label="bearings", headwidth=4, zorder=2, **style)
    axes.update_datalim(starts + arrows)
    if _is_steered(solution):
        aims = array.to_global(solution.pose[0], solution.boresights[0]).numpy()
        elements = np.arange(0, array.elements, max(1, array.elements // _MOST_LINES))
        panels = elements // array.panel_elements
        tips = starts[panels] + length * _unit_vectors(np.arctan2(aims[elements, 1], aims[elements, 0]))
        axes.scatter(tips[:, 0], tips[:, 1], marker="x", s=16, linewidths=1, color=colours[panels], zorder=2)
    return np.stack([starts, starts + arrows], 1)


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _draw_site_numbers(axes: Axes, array: PlanarArray) -> None:
    centres = array.site_centres[:, :2].numpy()
    size = 10 if array.site_count <= _MOST_LABELS else 8
    for site, (colour, offset) in enumerate(zip(site_colours(array), _sector_offsets(array), strict=True)):
        # A user at the foot of the mast shows through.
        box = {"boxstyle": "square,pad=0.2", "facecolor": (1, 1, 1, 0.8), "edgecolor": colour, "linewidth": 1.5}
        annotate(axes, str(site), centres[site], offset, ha="center", va="center", fontsize=size, bbox=box, zorder=4)


def _sector_offsets(array: PlanarArray) -> list[tuple[int, int]]:
    """Where each site's number goes, in typographic points: those of one mast stand around it, as they face."""
    centres = array.site_centres[:, :2].numpy()
    bearings = pose_to_angles(array.site_poses[:, 0])[:, 0].numpy()
    masts = (np.linalg.norm(centres[:, None] - centres, axis=-1) <= SAME_PLACE_M).argmax(1)
    offsets = np.zeros_like(centres)
    for mast in np.flatnonzero(np.bincount(masts) > 1):
        sectors = np.flatnonzero(masts == mast)
        sectors = sectors[bearings[sectors].argsort()]
        angles = bearings[sectors[0]] + np.linspace(0, 2 * np.pi, len(sectors), endpoint=False)
        offsets[sectors] = _LABEL_DISTANCE * max(1, len(sectors) / 3) * _unit_vectors(angles)
    return [(round(x), round(y)) for x, y in offsets]


def _draw_users(axes: Axes, solution: Solution, receivers: np.ndarray) -> None:
    is_user = solution.present[0].numpy()
    colours = user_colours(solution)[is_user]
    faces = np.where(solution.rates[0].numpy()[is_user] >= SERVED_RATE, colours, "white")
    size = 55 if is_user.sum() <= _MOST_LABELS else 24
    x, y = receivers[is_user].T
    axes.scatter(x, y, s=size, facecolors=faces, edgecolors=colours, label="users", zorder=3)


def _draw_user_numbers(axes: Axes, solution: Solution, receivers: np.ndarray, marks: np.ndarray, extent: float) -> None:
    """Each number goes to the side of its user that is farthest from the `marks` (N, 2) and the earlier numbers."""
    sides = _unit_vectors(np.radians([45, 135, -45, -135, 0, 180, 90, -90]))
    # About `_LABEL_DISTANCE` on the map.
    step = 0.03 * extent
    colours = user_colours(solution)
    for user in solution.present[0].nonzero()[:, 0].tolist():
        places = receivers[user] + step * sides
        others = marks[(marks != receivers[user]).any(1)]
        room = np.linalg.norm(places[:, None] - others, axis=-1).min(1, initial=3 * step)
        side = room.argmax()
        marks = np.vstack([marks, places[side]])
        x, y = (_LABEL_DISTANCE * sides[side]).round()
        annotate(axes, str(user), receivers[user], (x, y), ha="center", va="center", color=colours[user], fontsize=9)


def angle_names(solution: Solution) -> list[str]:
    """The angles of `pose_deg` that are worth a plot. The roll of upright panels is not."""
    is_rolled = solution.pose_deg[..., 2].abs().max() > _NO_ANGLE_DEG
    return ["Bearing", "Downtilt", "Roll"] if is_rolled else ["Bearing", "Downtilt"]


def draw_panel_angles(plots: Sequence[Axes], solution: Solution, drop: int) -> None:
    """One plot for each of the `angle_names`: every panel in that `drop`, unmoved, and in other feasible drops."""
    array = solution.array
    within_site = (np.arange(array.site_panels) - (array.site_panels - 1) / 2) * 0.9 / array.site_panels
    places = (np.arange(array.site_count)[:, None] + within_site).flatten()
    colours = site_colours(array).repeat(array.site_panels)
    angles = solution.pose_deg.numpy()
    unmoved = pose_to_angles(array.start_pose).rad2deg().numpy()
    differs = (angles != angles[drop]).any((1, 2))
    others = angles[differs & solution.feasible.numpy()][:_MOST_DROPS]
    has_labels = array.panels <= _MOST_LABELS
    size = 36 if has_labels else 14
    for column, (axes, name) in enumerate(zip(plots, angle_names(solution), strict=True)):
        own = angles[drop, :, column]
        axes.scatter(np.tile(places, len(others)), others[..., column].flatten(), s=size / 5, color="#bbbbbb")
        axes.scatter(places, unmoved[:, column], marker="_", s=3 * size, linewidths=1, color="black")
        axes.scatter(places, own, s=size, color=colours, label=name, zorder=3)
        if has_labels:
            _write_angles(axes, places, own, unmoved[:, column])
        _tidy_angles(axes, name, array.site_count)
    key = "dash: unmoved" + ("; grey: other drops" if len(others) else "")
    title = f"Drop {drop}: each panel's angles in degrees; {key}\nThe bearing is from +x towards +y"
    plots[0].set_title(title, loc="left", fontsize=11)
    plots[-1].set_xlabel("Site, with its panels in order" if array.site_panels > 1 else "Site")


def _write_angles(axes: Axes, places: np.ndarray, angles: np.ndarray, unmoved: np.ndarray) -> None:
    """Each number is on the side of its point that is away from the `unmoved` angle's dash."""
    box = {"boxstyle": "square,pad=0.05", "facecolor": "white", "linewidth": 0}
    for place, angle, is_below in zip(places, angles, angles < unmoved - _NO_ANGLE_DEG, strict=True):
        offset = (0, -10 if is_below else 9)
        annotate(axes, str(round(angle)), (place, angle), offset, ha="center", va="center", fontsize=8, bbox=box)


def _tidy_angles(axes: Axes, name: str, sites: int) -> None:
    tidy(axes, "", name)
    axes.margins(y=0.2)
    if name == "Downtilt":
        # Equal downtilts would get an axis of hundredths of a degree.
        least, most = axes.get_ylim()
        axes.set_ylim(least - 2, most + 2)
    else:
        axes.set(ylim=(-235, 235), yticks=range(-180, 181, 90))
    axes.set_xlim(-0.5, sites - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True))
    axes.tick_params("x", labelsize=8 if sites > _MOST_LABELS else 10)
    axes.grid(False, axis="x")
    for site in range(1, sites, 2):
        axes.axvspan(site - 0.5, site + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
