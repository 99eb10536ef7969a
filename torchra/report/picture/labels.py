"""Labels of points that overprint nothing. They are placed whenever the figure is drawn, at whatever size it has."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.quiver import Quiver
from matplotlib.text import Annotation
from matplotlib.transforms import IdentityTransform

from torchra.report.picture.placement import ALL_SIDES_DEG, Obstacles, Request, boxes_about, place_labels
from torchra.report.style import LINE_SPACING, SMALL_FONT_SIZE

MARKER_LAYER = 3
"""No label covers a marker whose `zorder` is at least this. Lines and other markers are avoided where there is room."""
_LABEL_LAYER = 8
# The half side of the square that stands for a round marker, as a share of its radius.
_MARKER_CORE = 0.8
# In points: the margin of a text that has a box, and the width that an arrow with its head counts as.
_BOX_PAD, _ARROW_WIDTH = 1.4, 1.5
# In square points: the piece of a line that one faint point stands for.
_AREA_PER_POINT = 1.0
_MOST_POINTS_ON_LINE = 200


class _Label(NamedTuple):
    text: Annotation
    radius: float
    sides_deg: tuple[int, ...]
    may_move_away: bool
    within: np.ndarray | None


def add_label(
    axes: Axes,
    text: object,
    point: Any,
    marker_size: float = 0,
    *,
    sides_deg: tuple[int, ...] | None = None,
    within: np.ndarray | None = None,
    **style: Any,
) -> None:
    """Writes `text` near a `point` (2,) of the data, or leaves it out if there is no room.

    Args:
        axes: The plot. Its earlier labels have the first choice of place.
        text: One line or several.
        point: Where its marker is.
        marker_size: The marker's diameter in points.
        sides_deg: The only directions in which it may stand, next to the marker. Without them it may be anywhere near,
            with a leader line if need be.
        within: The lower and the upper corner (2, 2) of the data that it may cover; by default the whole plot.
        style: Properties of the text.
    """
    annotation = axes.annotate(
        str(text),
        (point[0], point[1]),
        xytext=(0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=SMALL_FONT_SIZE,
        linespacing=LINE_SPACING,
        zorder=_LABEL_LAYER,
        in_layout=False,
        annotation_clip=False,
        **style,
    )
    placer = next((artist for artist in axes.artists if isinstance(artist, _LabelPlacer)), None)
    if placer is None:
        placer = _LabelPlacer()
        axes.add_artist(placer)
    placer.labels.append(_Label(annotation, marker_size / 2, sides_deg or ALL_SIDES_DEG, sides_deg is None, within))


def text_box(edge_colour: Any = "none", opacity: float = 1.0) -> dict[str, Any]:
    """A white `bbox` for a label."""
    style = f"square,pad={_BOX_PAD / SMALL_FONT_SIZE * 0.8}"
    return {"boxstyle": style, "facecolor": (1, 1, 1, opacity), "edgecolor": edge_colour, "linewidth": 0.6}


class _LabelPlacer(Artist):
    """It is drawn just before the labels of its plot, when the layout is final. It moves them and draws the leaders."""

    zorder = _LABEL_LAYER - 1

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[_Label] = []
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        axes = self.axes
        assert isinstance(axes, Axes)
        scale = _pixels_per_point(axes)
        requests = [_request(axes, label, renderer) for label in self.labels]
        places = place_labels(requests, _obstacles(axes))
        for label, request, place in zip(self.labels, requests, places, strict=True):
            label.text.set_visible(place is not None)
            if place is not None:
                label.text.xyann = tuple(place.centre - request.point)
        leaders = [scale * place.leader for place in places if place is not None and place.leader is not None]
        lines = LineCollection(leaders, colors="black", linewidths=0.35, transform=IdentityTransform())
        lines.set_figure(axes.figure)
        lines.draw(renderer)


def _pixels_per_point(axes: Axes) -> float:
    return axes.figure.dpi / 72


def _in_points(axes: Axes, data: Any) -> np.ndarray:
    return axes.transData.transform(np.asarray(data, dtype=float).reshape(-1, 2)) / _pixels_per_point(axes)


def _request(axes: Axes, label: _Label, renderer: RendererBase) -> Request:
    # A hidden text has no size.
    label.text.set_visible(True)
    size = np.array(label.text.get_window_extent(renderer).size) / _pixels_per_point(axes)
    if label.text.get_bbox_patch():
        size += 2 * _BOX_PAD
    frame = np.array(axes.bbox.extents) / _pixels_per_point(axes)
    if label.within is not None:
        corners = _in_points(axes, label.within)
        frame = corners.clip(frame[:2], frame[2:]).flatten()
    point = _in_points(axes, label.text.xy)[0]
    return Request(point, label.radius, size, frame, label.sides_deg, label.may_move_away)


def _obstacles(axes: Axes) -> Obstacles:
    markers = [np.empty((0, 4))]
    faint_points = [np.empty((0, 2))]
    for collection in axes.collections:
        if not isinstance(collection, PathCollection):
            continue
        centres = _in_points(axes, collection.get_offsets())
        radius = np.sqrt(collection.get_sizes()[:1]) / 2
        if collection.zorder >= MARKER_LAYER:
            markers.append(boxes_about(centres, _MARKER_CORE * radius))
        else:
            faint_points += [centres + radius * corner for corner in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    faint_points += [_points_along(corners, width) for corners, width in _lines(axes)]
    return Obstacles(np.vstack(markers), np.vstack(faint_points))


def _lines(axes: Axes) -> Iterator[tuple[np.ndarray, float]]:
    """The corners (N, 2) and the width of each line and arrow, in points."""
    for line in axes.lines:
        yield line.get_transform().transform(line.get_xydata()) / _pixels_per_point(axes), line.get_linewidth()
    for collection in axes.collections:
        if isinstance(collection, LineCollection):
            segments = [np.asarray(segment) for segment in collection.get_segments()]
            for segment, width in zip(segments, cycle(np.ravel(collection.get_linewidth()))):
                yield _in_points(axes, segment), float(width)
        elif isinstance(collection, Quiver):
            tips = collection.XY + np.stack([collection.U, collection.V], -1)
            for ends in np.stack([collection.XY, tips], 1):
                yield _in_points(axes, ends), _ARROW_WIDTH


def _points_along(corners: np.ndarray, width: float) -> np.ndarray:
    """A wider line gets more points, so that a label would rather cross a thin one."""
    distances = np.concatenate([[0], np.linalg.norm(np.diff(corners, axis=0), axis=-1).cumsum()])
    count = min(int(distances[-1] * width / _AREA_PER_POINT) + 1, _MOST_POINTS_ON_LINE)
    steps = np.linspace(0, distances[-1], count)
    return np.stack([np.interp(steps, distances, coordinate) for coordinate in corners.T], -1)
