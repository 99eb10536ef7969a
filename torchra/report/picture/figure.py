"""The picture of a run: one drop's design, and how all drops converged."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from torch import Tensor

from torchra.errors import require
from torchra.model.antennas.patterns import is_cosine, isotropic, tr38901
from torchra.model.channels.propagation import PlaneWaves, PointSources
from torchra.model.channels.ray_channel import RayChannel
from torchra.model.scenario import Scenario
from torchra.model.solution import SERVED_RATE, Solution
from torchra.report.curves import Curves
from torchra.report.picture.beams import draw_beam_patterns, draw_listeners, has_beam_pattern, role_keys
from torchra.report.picture.layouts import (
    bearing_and_downtilt,
    draw_layout,
    draw_panel_directions,
    draw_pattern,
    draw_terminal_layout,
    has_boresights,
    panel_colour,
    user_colours,
)
from torchra.report.picture.network_map import angle_names, draw_network_map, draw_panel_angles, network_keys
from torchra.report.picture.rates import draw_all_drops, draw_rate_distribution, draw_rates
from torchra.report.plots import COLOURS, annotate, tidy
from torchra.report.style import column_figure, literal, styled

_ARRAY, _USER, _SCATTER = COLOURS[0], COLOURS[1], "#999999"
_MOST_LABELS, _MOST_LINES = 24, 256
# As a share of the strongest path's amplitude.
_FAINTEST_PATH = 0.03

_Plot = Callable[[Axes, Solution, int], None]


@styled
def draw_run(solution: Solution, curves: Curves | None = None, name: str = "", drop: int = 0) -> Figure:
    """Without `curves`, the last panel shows how the objective is distributed over the drops."""
    require(
        isinstance(drop, Integral) and 0 <= drop < len(solution),
        f"drop must be from 0 to {len(solution) - 1}; got {drop}",
    )
    draw = _draw_network if solution.array.site_count > 1 else _draw_one_site
    figure, keys = draw(solution, curves, drop)
    run = ", ".join(filter(None, (name, solution.settings["method"], solution.settings["scheme"])))
    headline = f"{_mean_objective(solution)} ({run})"
    figure.suptitle(literal(f"{headline}, interrupted" if solution.interrupted else headline), fontsize=14)
    figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def _draw_one_site(solution: Solution, curves: Curves | None, drop: int) -> tuple[Figure, dict[str, Line2D]]:
    """The figure, and the entries of its legend."""
    array = solution.array
    extras = _hardware_plots(solution)
    shown = _only(solution, drop)
    has_beams = has_beam_pattern(shown)
    widths = [4, 4, *[3] * bool(extras), *[4] * has_beams]
    figure = column_figure(8.4)
    figure.set_figwidth(11 + 4 * bool(extras) + 5.5 * has_beams)
    grid = figure.add_gridspec(2, len(widths), height_ratios=[3, 2], width_ratios=widths)
    above, ahead, bars, history = (figure.add_subplot(grid[row, column]) for row in (0, 1) for column in (0, 1))
    # The drawing needs the paths and the users, and no channel model of the user's.
    first = replace(shown.scenario, channel=RayChannel())
    _draw_map(above, first, shown, drop)
    if array.panels == 1:
        _draw_view(ahead, first, shown, drop)
    else:
        _draw_scatterers(ahead, first, bearing_and_downtilt)
        _draw_users(ahead, bearing_and_downtilt(first.batch().user_directions[0].numpy()), shown)
        draw_panel_directions(ahead, shown, drop)
    if extras:
        _draw_column(figure, grid[:, 2], extras, shown, drop)
    if has_beams:
        beam_grid = grid[:, -1].subgridspec(2, 1)
        draw_beam_patterns(figure.add_subplot(beam_grid[0]), figure.add_subplot(beam_grid[1]), shown, drop)
    draw_rates(bars, shown, drop)
    draw_all_drops(history, solution, curves)
    keys = {
        "served user": Line2D([], [], marker="o", linestyle="", color=_USER),
        "user not served": Line2D([], [], marker="o", linestyle="", color=_USER, markerfacecolor="white"),
        **role_keys(shown),
        "normal": Line2D([], [], color="black", linewidth=2.5),
    }
    if has_boresights(array):
        keys["element boresight"] = Line2D([], [], marker="x", color=_ARRAY, linewidth=1)
    if first.drops.ray_count > first.users or isinstance(first.drops, PlaneWaves):
        kind = "path" if isinstance(first.drops, PlaneWaves) else "scattering cluster"
        keys[kind] = Line2D([], [], marker="D", markersize=5, linestyle="", color=_SCATTER)
    return figure, keys


def _draw_network(solution: Solution, curves: Curves | None, drop: int) -> tuple[Figure, dict[str, Line2D]]:
    """The same for several sites. It has no beam pattern, which is about one centre."""
    extras = _hardware_plots(solution)
    shown = _only(solution, drop)
    widths = [16, *[4] * bool(extras)]
    figure = column_figure(10.5)
    figure.set_figwidth(sum(widths))
    grid = figure.add_gridspec(2, len(widths), height_ratios=[7, 3], width_ratios=widths)
    top = grid[0, 0].subgridspec(len(angle_names(solution)), 2)
    draw_network_map(figure.add_subplot(top[:, 0]), shown, drop)
    draw_panel_angles([figure.add_subplot(top[row, 1]) for row in range(top.nrows)], solution, drop)
    bottom = grid[1, 0].subgridspec(1, 3, width_ratios=[6, 5, 5])
    draw_rates(figure.add_subplot(bottom[0]), shown, drop, user_colours(shown))
    draw_rate_distribution(figure.add_subplot(bottom[1]), solution)
    draw_all_drops(figure.add_subplot(bottom[2]), solution, curves)
    if extras:
        _draw_column(figure, grid[:, 1], extras, shown, drop)
    return figure, network_keys(shown)


def _hardware_plots(solution: Solution) -> list[_Plot]:
    """Those of the layouts and the pattern that a reader cannot take for granted."""
    site = solution.array.sites[0]
    plots: list[_Plot] = []
    if "positions" in solution.variables or (not site.is_one_grid and site.panel_elements > 1):
        plots.append(draw_layout)
    if solution.scenario.terminal.movable_wavelengths is not None:
        plots.append(draw_terminal_layout)
    if not is_cosine(site.pattern) and site.pattern is not tr38901 and site.pattern is not isotropic:
        plots.append(draw_pattern)
    return plots


def _draw_column(figure: Figure, place: SubplotSpec, plots: list[_Plot], solution: Solution, number: int) -> None:
    column = place.subgridspec(len(plots), 1)
    for row, draw in enumerate(plots):
        draw(figure.add_subplot(column[row]), solution, number)


def _only(solution: Solution, drop: int) -> Solution:
    rows: dict[str, Any] = {name: x[drop : drop + 1] for name, x in vars(solution).items() if isinstance(x, Tensor)}
    variables = {name: x[drop : drop + 1] for name, x in solution.variables.items()}
    return replace(solution, **rows, variables=variables, scenario=solution.scenario[drop : drop + 1])


def _mean_objective(solution: Solution) -> str:
    feasible = solution.feasible
    if not feasible.any():
        return "No drop meets the requirements"
    mean = f"{solution.objective_label}: {solution.objective[feasible].mean():.4g} on average"
    return mean if feasible.all() else f"{mean} in the {feasible.sum():,} of {len(feasible):,} drops that are feasible"


def _draw_users(axes: Axes, points: np.ndarray, solution: Solution) -> None:
    present = solution.present[0].numpy()
    served = solution.rates[0].numpy() >= SERVED_RATE
    faces = [_USER if on else "white" for on in served[present]]
    axes.scatter(points[present, 0], points[present, 1], s=60, facecolors=faces, edgecolors=_USER, zorder=3)
    for user in present.nonzero()[0] if present.sum() <= _MOST_LABELS else []:
        annotate(axes, str(user), points[user], (6, 5), color=_USER, zorder=6)
    draw_listeners(axes, points, solution)


def _draw_map(axes: Axes, drop: Scenario, solution: Solution, number: int) -> None:
    array = drop.array
    users = drop.drops.users[0].numpy()
    centre = np.array(array.position)
    length = 0.45 * np.nanmax(np.linalg.norm(users - centre, axis=-1))
    aims = array.to_global(solution.pose[0], solution.boresights[0]).numpy()
    elements = range(0, array.elements, max(1, array.elements // _MOST_LINES))
    for element in elements if has_boresights(array) else []:
        colour = panel_colour(element // array.panel_elements)
        line = np.stack([centre, centre + length * aims[element]])
        axes.plot(line[:, 0], line[:, 1], color=colour, linewidth=1, alpha=0.7, marker="x", markevery=[1])
    for normal in solution.pose[0, ..., 2].reshape(-1, 3).numpy():
        line = np.stack([centre, centre + 0.7 * length * normal])
        axes.plot(line[:, 0], line[:, 1], color="black", linewidth=2.5, marker="s", markevery=[0], markersize=9)
    annotate(axes, "array", centre, (9, -9))
    if isinstance(drop.drops, PointSources):
        clusters = drop.drops.clusters[0].numpy()
        axes.scatter(clusters[:, 0], clusters[:, 1], marker="D", s=25, color=_SCATTER)
    _draw_users(axes, users, solution)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    angles = ": bearing {}°, downtilt {}°, roll {}°".format(*solution.pose_deg[0].flatten().round().int().tolist())
    tidy(axes, "x (m)", "y (m)", f"Drop {number} from above" + (angles if array.panels == 1 else ""))


def _draw_scatterers(axes: Axes, drop: Scenario, project: Callable[[np.ndarray], np.ndarray]) -> None:
    """The clusters, or the paths that matter, at the points (N, 2) to which `project` takes their directions."""
    rays = drop.batch().rays
    traced = isinstance(drop.drops, PlaneWaves)
    gains = rays.gain[0, 0].abs()
    strength = (gains.amax(1).flatten() if traced else gains[:, 0, 1:].amax(0)).numpy()
    shown = strength > (_FAINTEST_PATH * strength.max() if traced else 0)
    points = project(rays.direction[:, 0 if traced else rays.own :, 0].T.numpy()[shown])
    axes.scatter(points[:, 0], points[:, 1], marker="D", s=20, color=_SCATTER)


def _off_normal(local: np.ndarray) -> np.ndarray:
    """Local directions (N, 3) as points (N, 2) whose distance from the origin is their angle from the normal."""
    x, y, z = local.T
    polar = np.degrees(np.arctan2(np.hypot(x, y), z))
    azimuth = np.arctan2(-y, x)
    return np.stack([polar * np.cos(azimuth), polar * np.sin(azimuth)], -1)


def _draw_view(axes: Axes, drop: Scenario, solution: Solution, number: int) -> None:
    pose = solution.pose[0].numpy()
    title = f"Drop {number} as the array sees it"
    if has_boresights(drop.array):
        cap = math.degrees(drop.array.max_steer)
        axes.add_patch(Circle((0, 0), cap, color=_ARRAY, alpha=0.08, linewidth=0))
        aims = _off_normal(solution.boresights[0].numpy())
        axes.scatter(aims[:, 0], aims[:, 1], marker="x", s=36, color=_ARRAY, zorder=4)
        title += f"; shaded: the {cap:.3g}° steering range"
    axes.add_patch(Circle((0, 0), 90, fill=False, color=_SCATTER, linestyle="--"))
    annotate(axes, "array's plane", (0, 90), (0, 3), ha="center", color="#666666", fontsize=9)
    _draw_scatterers(axes, drop, lambda directions: _off_normal(directions @ pose))
    _draw_users(axes, _off_normal(drop.batch().user_directions[0].numpy() @ pose), solution)
    axes.plot(0, 0, marker="+", color="black", markersize=11, markeredgewidth=2)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    tidy(axes, "Degrees to the array's right", "Degrees to the array's up", title)
