"""The parts of a run's picture that show eavesdroppers, targets and protected receivers."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from torch import Tensor

from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.ray_channel import line_of_sight, own_channel_name
from torchra.model.roles import has_role
from torchra.model.solution import SERVED_RATE, Solution
from torchra.report.picture.layouts import bearing_and_downtilt
from torchra.report.plots import COLOURS, annotate, tidy

_STYLES = {"eavesdropper": ("v", "black"), "target": ("*", COLOURS[2]), "protected": ("P", COLOURS[3])}
_SIZES = {"eavesdropper": 70, "target": 170, "protected": 80}
_MOST_LABELS = 24
_STEP_DEG, _RANGE_DB = 1.5, 40
# The pattern is taken this far away, where it no longer depends on the distance.
_FAR_M = 1e5
_TERMS_AT_ONCE = 1 << 20


def role_keys(solution: Solution) -> dict[str, Line2D]:
    """The legend's entries for the roles in a solution of one drop."""
    return {
        role: Line2D([], [], marker=marker, linestyle="", color=colour, markersize=math.sqrt(_SIZES[role]))
        for role, (marker, colour) in _STYLES.items()
        if has_role(solution.scenario.drops.roles, role).any()
    }


def draw_listeners(axes: Axes, points: np.ndarray, solution: Solution) -> None:
    """The receivers that are not users, at their `points` (K, 2 or 3)."""
    drops = solution.scenario.drops
    for role, (marker, colour) in _STYLES.items():
        rows = has_role(drops.roles[0], role).nonzero()[:, 0].numpy()
        axes.scatter(
            points[rows, 0], points[rows, 1], _SIZES[role], colour, marker=marker, edgecolors="white", zorder=5
        )
        for row in rows if drops.present.sum() <= _MOST_LABELS else []:
            annotate(axes, str(row), points[row], (6, 5), color=colour, zorder=6)


def has_beam_pattern(solution: Solution) -> bool:
    """A user's channel may change the beams in ways that the picture cannot know."""
    roles = solution.scenario.drops.roles
    is_wanted = (has_role(roles, "target") | has_role(roles, "eavesdropper")).any()
    return bool(is_wanted) and own_channel_name(solution.scenario.channel) is None


def draw_beam_patterns(above: Axes, below: Axes, solution: Solution, number: int) -> None:
    """What the array radiates for the users, and what it radiates in the other streams."""
    batch = solution.scenario.batch()
    is_user = batch.has_role("user")[0]
    points = bearing_and_downtilt(batch.user_directions[0].numpy())
    # The bearings are centred on the receivers, so that the edge of the plot cuts through none of the main beams.
    centre = 90 * round(float(bearing_and_downtilt(batch.user_directions[0].sum(0, keepdim=True).numpy())[0, 0]) / 90)
    points[:, 0] = (points[:, 0] - centre + 180) % 360 - 180 + centre
    top = min(0, 15 * math.floor(points[:, 1].min() / 15 - 0.5))
    bearings = np.arange(centre - 180, centre + 180, _STEP_DEG) + _STEP_DEG / 2
    downtilts = np.arange(max(top, -90), 90, _STEP_DEG) + _STEP_DEG / 2
    radiated = _radiated_powers(batch, solution, bearings, downtilts)
    is_user_stream = batch.terminal.per_stream(is_user)
    groups = (is_user_stream, ~is_user_stream)
    levels = [10 * np.log10(radiated[..., streams].sum(-1).numpy() + 1e-30) + 30 for streams in groups]
    shares = [float(solution.powers[..., streams].sum() / solution.powers.sum()) for streams in groups]
    peak = max(level.max() for level in levels)
    style: dict[str, Any] = {"vmin": peak - _RANGE_DB, "vmax": peak, "cmap": "YlOrBr", "rasterized": True}
    users = points[is_user.numpy()]
    faces = [COLOURS[1] if rate >= SERVED_RATE else "white" for rate in solution.rates[0, is_user]]
    names = ("the users' streams", "noise and probing streams")
    for axes, level, name, share in zip((above, below), levels, names, shares, strict=True):
        image = axes.pcolormesh(bearings, downtilts, level, **style)
        axes.scatter(users[:, 0], users[:, 1], s=45, facecolors=faces, edgecolors=COLOURS[1], zorder=4)
        draw_listeners(axes, points, solution)
        axes.set(xlim=(centre + 180, centre - 180), ylim=(90, max(top, -90)))
        axes.set_xticks(range(centre - 180, centre + 181, 90))
        tidy(axes, "Bearing (degrees)", "Downtilt (degrees)", f"Drop {number}: {name}, {share:.0%} of the power")
    below.figure.colorbar(image, ax=below, label="Radiated power, EIRP (dBm)", location="bottom", aspect=30)


@torch.no_grad()
def _radiated_powers(batch: Batch, solution: Solution, bearings: np.ndarray, downtilts: np.ndarray) -> Tensor:
    """Each stream's equivalent isotropically radiated power (downtilts, bearings, K streams) in W."""
    down, bearing = torch.meshgrid(*(torch.from_numpy(x).deg2rad() for x in (downtilts, bearings)), indexing="ij")
    directions = torch.stack([down.cos() * bearing.cos(), down.cos() * bearing.sin(), -down.sin()], -1)
    points = batch.array.centre + _FAR_M * directions.flatten(0, 1)
    spreading = (4 * math.pi * _FAR_M * batch.frequencies / batch.array.frequency / batch.array.wavelength) ** 2
    powers = []
    for part in points.split(max(1, _TERMS_AT_ONCE // batch.array.elements // batch.band.subcarriers)):
        received = batch.band.with_axis(line_of_sight(batch, solution.geometry, part) @ solution.beamformers)[0]
        powers.append((squared_magnitude(received) * spreading[:, None, None]).sum(0))
    return torch.cat(powers).unflatten(0, down.shape)
