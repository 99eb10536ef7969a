"""The parts of a run's picture that show an array other than the paper's."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.patterns import isotropic
from torchra.model.antennas.tabulated import grid_directions, nearest_to_boresight
from torchra.model.antennas.terminal import TERMINAL_POSITIONS, Terminal
from torchra.model.geometry.positions import Region, movable_regions
from torchra.model.solution import Solution
from torchra.report.plots import COLOURS, annotate, tidy

# The users' colour is left out.
_PANEL_COLOURS = (COLOURS[0], *COLOURS[2:])
# Grey is left out: it is for users that all sites serve.
_SITE_COLOURS = (*COLOURS[:4], *COLOURS[5:])
_MOST_LABELS = 36
_TIE_DB = 0.005
_PATTERN_RANGE_DB = 45


def panel_colour(panel: int) -> str:
    return _PANEL_COLOURS[panel % len(_PANEL_COLOURS)]


def site_colours(array: PlanarArray) -> np.ndarray:
    """(sites,). There are few colours, so each site takes the one whose nearest use is farthest from it."""
    centres = array.site_centres.numpy()
    nearest_use = np.full((len(_SITE_COLOURS), len(centres)), np.inf)
    colours = []
    for site, centre in enumerate(centres):
        choice = nearest_use[:, site].argmax()
        nearest_use[choice] = np.minimum(nearest_use[choice], np.linalg.norm(centres - centre, axis=-1))
        colours.append(_SITE_COLOURS[choice])
    return np.array(colours)


def user_colours(solution: Solution) -> np.ndarray:
    """(K,) for the first drop of a network: the serving site's colour, or grey where all sites serve."""
    serving = solution.serving[0].numpy()
    return site_colours(solution.array)[serving] if solution.scenario.has_cells else np.full(len(serving), COLOURS[4])


def has_boresights(array: PlanarArray) -> bool:
    """Whether it matters where an element points. Turning an isotropic one changes only its polarization."""
    return array.pattern is not isotropic or array.polarization != "matched"


def draw_layout(axes: Axes, solution: Solution, number: int) -> None:
    """The first drop's elements in their panel's plane. Panels that have the same layout are drawn once."""
    array = solution.array
    panels = (solution.positions[0] / array.wavelength).numpy().reshape(array.panels, -1, 3)
    distinct = panels[:1] if (panels == panels[0]).all() else panels
    if array.movable_wavelengths is not None:
        _draw_region(axes, movable_regions(array, Terminal())["positions"])
    colours = [panel_colour(panel) for panel in range(array.panels)]
    if array.site_count > 1:
        colours = site_colours(array).repeat(array.site_panels).tolist()
    for panel, points in enumerate(distinct):
        colour = colours[panel] if len(distinct) == len(panels) else "black"
        axes.scatter(points[:, 0], -points[:, 1], marker="s", s=40, facecolors="none", edgecolors=colour, zorder=3)
    # The elements of different sites often end in the same corner, where their numbers would cover each other.
    has_labels = distinct.size <= 3 * _MOST_LABELS and len(distinct) <= array.site_panels
    for element, (x, y, _) in enumerate(distinct.reshape(-1, 3) if has_labels else []):
        annotate(axes, str(element), (x, -y), (5, 4), fontsize=8)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
    title = f"Drop {number}: the elements" + (f" of {array.panels} panels" if array.panels > 1 else "")
    tidy(axes, "Wavelengths to the right", "Wavelengths up", title)


def draw_terminal_layout(axes: Axes, solution: Solution, number: int) -> None:
    """The antennas of the first drop's users from above, each about its own user's position."""
    _draw_region(axes, movable_regions(solution.array, solution.scenario.terminal)[TERMINAL_POSITIONS])
    users = solution.present[0].nonzero()[:, 0].tolist()
    layouts = (solution.terminal_positions[0, users] / solution.array.wavelength).numpy()
    has_labels = layouts[..., 0].size <= _MOST_LABELS
    colours = [COLOURS[(user + 1) % len(COLOURS)] for user in users]
    if solution.array.site_count > 1:
        # On a network's picture, a colour stands for a site.
        colours = user_colours(solution)[users].tolist()
    for place, (user, points, colour) in enumerate(zip(users, layouts, colours, strict=True)):
        axes.scatter(points[:, 0], points[:, 1], marker="^", s=45, facecolors="none", edgecolors=colour, zorder=3)
        # The antennas of several users often end in the same corner, so each user has its own side for its labels.
        angle = np.pi / 4 + 2 * np.pi * place / len(users)
        offset = (round(10 * np.cos(angle)), round(10 * np.sin(angle)))
        for antenna, point in enumerate(points if has_labels else []):
            label = str(antenna if len(users) == 1 else user)
            annotate(axes, label, point, offset, ha="center", va="center", color=colour, fontsize=8)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
    whose = f"the antennas of user {users[0]}" if len(users) == 1 else "the antennas, by user"
    tidy(axes, "Wavelengths along x", "Wavelengths along y", f"Drop {number}: {whose}")


def _draw_region(axes: Axes, region: Region) -> None:
    width, height = region.sides
    if region.ports:
        x, y = region.port_points().numpy().T
        axes.scatter(x, y, s=3, color="#666666", linewidths=0)
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, color="#999999", alpha=0.15, linewidth=0))


def draw_pattern(axes: Axes, solution: Solution, number: int) -> None:
    """An element's gain over the whole sphere, as it was read, seen from behind the element."""
    pattern = solution.array.pattern
    directions = grid_directions(361, 360)
    with torch.no_grad():
        gain = pattern(torch.from_numpy(directions)).double().numpy()
    level = 10 * np.log10(gain.clip(1e-30))
    top = level.max()
    # A file's rounded values give a flat top.
    row, column = nearest_to_boresight(directions, level > top - _TIE_DB)
    image = axes.imshow(level, extent=(-180.5, 179.5, 90, -90), vmin=top - _PATTERN_RANGE_DB, vmax=top, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="Gain (dBi)", location="bottom", aspect=30)
    peak = f"{top:.1f} dBi at {column - 180}° right, {row / 2 - 90:g}° down"
    title = f"{getattr(pattern, 'name', 'The pattern')[:40]}\n{peak}"
    tidy(axes, "Degrees to the element's right", "Degrees down", title)
    axes.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45), xlim=(-180, 180))


def bearing_and_downtilt(directions: np.ndarray) -> np.ndarray:
    """Global directions (N, 3) as points (N, 2) in degrees."""
    x, y, z = directions.T
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(-z, np.hypot(x, y))], -1))


def draw_panel_directions(axes: Axes, solution: Solution, number: int) -> None:
    """Where the first drop's panels and elements point, over all bearings."""
    array = solution.array
    pose = solution.pose[0]
    aims = bearing_and_downtilt(array.to_global(pose, solution.boresights[0]).numpy()).reshape(array.panels, -1, 2)
    for panel, (normal, own) in enumerate(zip(bearing_and_downtilt(pose[..., 2].numpy()), aims, strict=True)):
        colour = panel_colour(panel)
        if has_boresights(array):
            axes.scatter(own[:, 0], own[:, 1], marker="x", s=36, color=colour, zorder=4)
        axes.plot(*normal, marker="+", color=colour, markersize=15, markeredgewidth=3)
        label = f"panel {panel}\nroll {round(float(solution.pose_deg[0, panel, 2]))}°"
        annotate(axes, label, normal, (7, -7), va="top", color=colour, fontsize=9)
    # The users and the scatterers are already drawn, and may be above the mast.
    axes.set(xlim=(190, -190), ylim=(95, min(0, axes.dataLim.ymin) - 10), xticks=range(-180, 181, 90))
    tidy(axes, "Bearing (degrees)", "Downtilt (degrees)", f"Drop {number} as the mast sees it; +: a panel's normal")
