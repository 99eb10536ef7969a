"""What one site radiates towards users, eavesdroppers and targets."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from torch import Tensor

from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.ray_channel import line_of_sight, own_channel_name
from torchra.model.roles import has_role
from torchra.model.solution import Solution
from torchra.report.picture.directions import bearing_and_downtilt
from torchra.report.picture.marks import Keys, draw_receivers, number_receivers
from torchra.report.picture.pattern import add_colour_bar
from torchra.report.picture.view import RunView

_STEP_DEG, _RANGE_DB = 1.5, 40
# It darkens steadily, but stays light enough for the markers and their numbers.
_COLOUR_MAP = ListedColormap(colormaps["Oranges"](np.linspace(0, 0.62, 128)))
# The pattern is taken this far away, where it no longer depends on the distance.
_FAR_M = 1e5
_TERMS_AT_ONCE = 1 << 20


def has_beam_pattern(view: RunView) -> bool:
    """A beam pattern is about one centre. A user's channel may change it in ways that the picture cannot know."""
    roles = view.scenario.drops.roles
    is_wanted = bool((has_role(roles, "target") | has_role(roles, "eavesdropper")).any())
    return is_wanted and view.array.site_count == 1 and own_channel_name(view.scenario.channel) is None


def draw_beams(plots: Sequence[Axes], view: RunView) -> Keys:
    """Two plots: what the array radiates for the users, and what it radiates in the other streams."""
    batch = view.batch
    directions = batch.user_directions[0].numpy()
    points = bearing_and_downtilt(directions)
    # The bearings are centred on the receivers, so that the edge of the plot cuts through none of the main beams.
    centre = 90 * round(bearing_and_downtilt(directions.sum(0, keepdims=True))[0, 0] / 90)
    points[:, 0] = (points[:, 0] - centre + 180) % 360 - 180 + centre
    top = int(np.clip(15 * math.floor(points[:, 1].min() / 15 - 0.5), -90, 0))
    bearings = np.arange(centre - 180, centre + 180, _STEP_DEG) + _STEP_DEG / 2
    downtilts = np.arange(top, 90, _STEP_DEG) + _STEP_DEG / 2
    radiated = _radiated_powers(batch, view.shown, bearings, downtilts)
    is_user_stream = batch.terminal.per_stream(batch.has_role("user")[0])
    groups = {"the users' streams": is_user_stream, "noise and probing streams": ~is_user_stream}
    levels_dbm = [10 * np.log10(radiated[..., streams].sum(-1).numpy() + 1e-30) + 30 for streams in groups.values()]
    peak = max(level.max() for level in levels_dbm)
    powers = view.shown.powers
    for axes, level, (name, streams) in zip(plots, levels_dbm, groups.items(), strict=True):
        image = axes.imshow(level, _COLOUR_MAP, extent=(centre - 180, centre + 180, 90, top), aspect="auto")
        image.set_clim(peak - _RANGE_DB, peak)
        keys = draw_receivers(axes, view, points)
        number_receivers(axes, view, points)
        axes.set(xlim=(centre + 180, centre - 180), ylim=(90, top), xticks=range(centre - 180, centre + 181, 90))
        share = float((powers[..., streams].sum() / powers.sum()).nan_to_num(0.0))
        title = f"Drop {view.drop}: {name}, {share:.0%} of the power"
        axes.set(xlabel="Bearing (degrees)", ylabel="Downtilt (degrees)", title=title)
        axes.tick_params(grid_alpha=0)
    add_colour_bar(plots[-1], image, "Radiated power, EIRP (dBm)")
    return keys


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
