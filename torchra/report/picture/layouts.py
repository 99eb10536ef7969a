"""Where the antennas are: those of each panel, or of each user, side by side in one plot."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.geometry.positions import Region, movable_regions
from torchra.report.picture.labels import add_label
from torchra.report.picture.marks import ARRAY_COLOUR, NEUTRAL, USER_COLOUR, Keys, Mark
from torchra.report.picture.view import RunView
from torchra.report.style import FONT_SIZE, POINTS_PER_INCH, SMALL_FONT_SIZE, text_width

_ELEMENT = Mark("s", 4.2, ARRAY_COLOUR, "none")
_ANTENNA = Mark("p", 4.6, USER_COLOUR, "none")
_PORT = Mark("o", 0.6, NEUTRAL, layer=1.5)
_REGION_COLOUR = "#e8e8e8"
# In points: the plot's width, the most height of one frame, and the room for a name above a frame.
_PLOT_WIDTH, _MOST_FRAME_HEIGHT, _NAME_HEIGHT = 205, 140, 13
# As shares of a frame: the margin around the antennas, and the gap to the next frame.
_MARGIN, _GAP = 0.18, 0.06
# A frame that is much flatter than this has no room for labels.
_LEAST_ASPECT = 0.4
_MOST_FRAMES, _MOST_LARGE_FRAMES = 60, 21
# In square points, for each antenna of a frame.
_ROOM_FOR_LABEL = 300
# The distances of all pairs of a very large panel would take gigabytes.
_MOST_COMPARED = 1024
# In points.
_LEAST_MARKER_SIZE = 1
# In wavelengths.
_TICK_STEPS = [factor * 10.0**power for power in range(-1, 9) for factor in (1, 2, 5)]
_MOST_TICKS_ON_SIDE = 3


class Layouts(NamedTuple):
    """Groups of antennas at the `points` (groups, antennas, 2) in wavelengths. Each gets a frame with its name."""

    points: np.ndarray
    names: list[str]
    region: Region | None

    @property
    def columns(self) -> int:
        count = len(self.points)
        if count > _MOST_LARGE_FRAMES:
            return 6
        return 2 if count == 4 else min(count, 3)

    @property
    def rows(self) -> int:
        return math.ceil(len(self.points) / self.columns)

    @property
    def extent(self) -> np.ndarray:
        """How far (2,) the antennas may be from a frame's centre, in wavelengths."""
        return np.abs(self.points).max((0, 1)) if self.region is None else np.array(self.region.sides) / 2

    @property
    def least_distance(self) -> float:
        """Between two antennas of one group, in wavelengths."""
        groups = torch.from_numpy(self.points[:, :_MOST_COMPARED])
        return min(torch.pdist(group).numpy().min(initial=np.inf) for group in groups)

    @property
    def least_frame(self) -> np.ndarray:
        """The width and the height in wavelengths that hold the antennas and their labels."""
        longest = max(2 * self.extent.max(), 0.5)
        return np.maximum(2 * self.extent, _LEAST_ASPECT * longest) + 2 * _MARGIN * longest

    @property
    def scale(self) -> float:
        """Points for each wavelength."""
        width, height = self.least_frame
        most_height = min(_MOST_FRAME_HEIGHT, 3 * _MOST_FRAME_HEIGHT / self.rows)
        return min(_PLOT_WIDTH / (self.columns * (1 + _GAP) - _GAP) / width, most_height / height)

    @property
    def frame(self) -> np.ndarray:
        """The width and the height in wavelengths, with which the frames fill the plot."""
        return np.array([_PLOT_WIDTH / (self.columns * (1 + _GAP) - _GAP) / self.scale, self.least_frame[1]])

    @property
    def pitch(self) -> np.ndarray:
        """From one frame to the next (2,), in wavelengths."""
        width, height = self.frame
        return np.array([width * (1 + _GAP), height + (_NAME_HEIGHT if any(self.names) else 0) / self.scale])

    @property
    def height(self) -> float:
        """Of the plot, in inches."""
        return self.rows * self.pitch[1] * self.scale / POINTS_PER_INCH


def has_element_layout(view: RunView) -> bool:
    """Whether a reader cannot take the layout for granted."""
    site = view.array.sites[0]
    return "positions" in view.run.variables or (not site.is_one_grid and site.panel_elements > 1)


def element_layouts(view: RunView) -> Layouts:
    """Seen from behind. A network whose panels are all alike gets one frame."""
    array = view.array
    positions = (view.shown.positions[0] / array.wavelength).numpy().reshape(array.panels, -1, 3)
    points = positions[..., :2] * (1, -1)
    region = movable_regions(array, view.scenario.terminal).get("positions")
    if array.site_count > 1 and (points == points[0]).all():
        return Layouts(points[:1], [f"each of the {array.panels} panels"], region)
    points = points[:_MOST_FRAMES]
    return Layouts(points, [_panel_name(view, panel) for panel in range(len(points))], region)


def _panel_name(view: RunView, panel: int) -> str:
    array = view.array
    site, within_site = divmod(panel, array.site_panels)
    if array.site_count == 1:
        return f"panel {panel}" if array.panels > 1 else ""
    if array.site_panels == 1:
        return f"site {site}"
    return f"site {site}, panel {within_site}" if array.panels <= _MOST_LARGE_FRAMES else f"site {site}/{within_site}"


def terminal_layouts(view: RunView) -> Layouts:
    """Seen from above, each about its own user's position."""
    users = view.users[:_MOST_FRAMES].tolist()
    points = (view.shown.terminal_positions[0, users, :, :2] / view.array.wavelength).numpy()
    region = movable_regions(view.array, view.scenario.terminal)[TERMINAL_POSITIONS]
    return Layouts(points, [f"user {user}" for user in users], region)


def draw_elements(plots: Sequence[Axes], view: RunView) -> Keys:
    (axes,) = plots
    array = view.array
    layouts = element_layouts(view)
    keys = _draw_layouts(axes, layouts, "element", _ELEMENT, numbers_run_on=True)
    title = f"Drop {view.drop}: the elements, seen from behind"
    if len(layouts.points) == _MOST_FRAMES < array.panels:
        title += f"; the first {_MOST_FRAMES} of {array.panels} panels"
    if "/" in layouts.names[0]:
        title += "\nThe number after the slash is the site's panel"
    axes.set(xlabel="Position to the right (wavelengths)", ylabel="Position upwards (wavelengths)", title=title)
    return keys


def draw_terminals(plots: Sequence[Axes], view: RunView) -> Keys:
    (axes,) = plots
    keys = _draw_layouts(axes, terminal_layouts(view), "user's antenna", _ANTENNA, numbers_run_on=False)
    title = f"Drop {view.drop}: the users' antennas from above"
    if len(view.users) > _MOST_FRAMES:
        title += f"; the first {_MOST_FRAMES} of {len(view.users)} users"
    axes.set(xlabel="Position along x (wavelengths)", ylabel="Position along y (wavelengths)", title=title)
    return keys


def _draw_layouts(axes: Axes, layouts: Layouts, name: str, mark: Mark, *, numbers_run_on: bool) -> Keys:
    """If `numbers_run_on`, the antennas are numbered through all frames, and otherwise from 0 in each."""
    count, antennas, _ = layouts.points.shape
    rows, columns = np.divmod(np.arange(count), layouts.columns)
    centres = np.stack([columns, -rows], -1) * layouts.pitch
    room = layouts.least_frame.prod() * layouts.scale**2 / antennas
    spacing = layouts.least_distance * layouts.scale
    small_mark = mark._replace(size=float(np.clip(0.7 * spacing, _LEAST_MARKER_SIZE, mark.size)))
    points = (centres[:, None] + layouts.points).reshape(-1, 2)
    small_mark.draw(axes, points, name)
    _draw_frames(axes, layouts, centres)
    has_labels = room >= _ROOM_FOR_LABEL and spacing >= mark.size
    for number, point in enumerate(points if has_labels else []):
        group, within_group = divmod(number, antennas)
        frame = centres[group] + np.outer((-0.5, 0.5), layouts.frame)
        add_label(axes, number if numbers_run_on else within_group, point, 1.2 * small_mark.size, within=frame)
    _set_axes(axes, layouts)
    return {name: mark.key(), **_draw_regions(axes, layouts.region, centres)}


def _draw_frames(axes: Axes, layouts: Layouts, centres: np.ndarray) -> None:
    half_width, half_height = layouts.frame / 2
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) * (half_width, half_height)
    for centre, name in zip(centres, layouts.names, strict=True):
        axes.plot(*(centre + corners).T, color=NEUTRAL, linewidth=0.4, clip_on=False)
        top = (centre[0], centre[1] + half_height)
        axes.annotate(name, top, (0, 1), textcoords="offset points", ha="center", va="bottom", size=SMALL_FONT_SIZE)


def _draw_regions(axes: Axes, region: Region | None, centres: np.ndarray) -> Keys:
    if region is None:
        return {}
    width, height = region.sides
    for x, y in centres:
        axes.add_patch(Rectangle((x - width / 2, y - height / 2), width, height, color=_REGION_COLOUR, zorder=0))
    keys = {"movable region": Line2D([], [], color=_REGION_COLOUR, linewidth=6, solid_capstyle="butt")}
    if region.ports:
        _PORT.draw(axes, (centres[:, None] + region.port_points().numpy()).reshape(-1, 2))
        keys["port"] = _PORT.key()
    return keys


def _set_axes(axes: Axes, layouts: Layouts) -> None:
    """Each row and each column of frames has its own ticks, which count from its centre."""
    half_width, half_height = layouts.frame / 2
    across, down = layouts.pitch
    _repeat_ticks(axes.xaxis, across * np.arange(layouts.columns), half_width, layouts.scale)
    _repeat_ticks(axes.yaxis, -down * np.arange(layouts.rows), half_height, layouts.scale)
    # The names of the first row need room above it.
    axes.update_datalim([(0, down - half_height)])
    axes.margins(0)
    axes.set_aspect("equal", adjustable="datalim", anchor="SW")
    axes.spines[:].set_visible(False)
    axes.tick_params(grid_alpha=0)


def _repeat_ticks(axis: Axis, centres: np.ndarray, half_side: float, scale: float) -> None:
    """At round offsets from each of the `centres`. `scale` is in points for each wavelength."""
    for step in _TICK_STEPS:
        label_size = text_width(_tick_text(-step)) if isinstance(axis, XAxis) else FONT_SIZE
        # The outermost labels stay clear of those of the next frame.
        count = int(max(half_side - 0.45 * label_size / scale, 0) / step)
        least_distance = label_size + 8 if count > 1 else 0.5 * label_size + 6
        if count <= _MOST_TICKS_ON_SIDE and step * scale >= least_distance:
            break
    offsets = step * np.arange(-count, count + 1)
    labels = [_tick_text(offset) for offset in offsets]
    axis.set_ticks((centres[:, None] + offsets).flatten(), labels * len(centres))


def _tick_text(offset: float) -> str:
    return f"{offset:g}".replace("-", "\N{MINUS SIGN}")
