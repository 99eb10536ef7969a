"""The markers that several parts share. Each kind has its own shape, so that it can be told apart in grey."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchra.model.roles import has_role
from torchra.report.picture.labels import MARKER_LAYER, add_label
from torchra.report.picture.view import RunView
from torchra.report.plots import COLOURS

Keys = dict[str, Line2D]
"""The entries that a part needs in the legend, by their text."""
ARRAY_COLOUR, USER_COLOUR, NEUTRAL, FAINT = COLOURS[0], COLOURS[1], COLOURS[4], "#aaaaaa"
# With more receivers the markers are smaller.
_FEW_RECEIVERS = 24
_MOST_LABELS = 40
_MOST_BORESIGHTS = 256


class Mark(NamedTuple):
    """A kind of marker. Its `size` is the diameter in points, and `face` fills it if that is not its `colour`."""

    shape: str
    size: float
    colour: Any
    face: Any = None
    layer: float = MARKER_LAYER
    line_width: float = 0.7

    def draw(self, axes: Axes, points: np.ndarray, name: str = "") -> PathCollection:
        """At the `points` (N, 2)."""
        markers = axes.scatter(points[:, 0], points[:, 1], self.size**2, marker=self.shape, label=name)
        markers.set(facecolor=self._fill, edgecolor=self.colour, linewidth=self.line_width, zorder=self.layer)
        return markers

    def key(self, **line: Any) -> Line2D:
        """Its entry in the legend. That has no line unless `line` gives a style."""
        key = Line2D([], [], marker=self.shape, markersize=self.size, color=self.colour, linestyle="")
        key.set(markerfacecolor=self._fill, markeredgewidth=self.line_width, **line)
        return key

    @property
    def _fill(self) -> Any:
        return self.colour if self.face is None else self.face


MAST = Mark("^", 6, "black", layer=4)
SCATTERER = Mark("D", 2.8, FAINT, layer=1.5)
# A boresight often points at a user. It lies below the user, and reaches out from there.
BORESIGHT = Mark("x", 4.6, ARRAY_COLOUR, layer=4.5)
_USER = Mark("o", 4.6, USER_COLOUR, layer=5)
_ROLES = {
    "eavesdropper": ("eavesdropper", Mark("v", 5.5, "black", COLOURS[5], layer=5)),
    "target": ("target", Mark("*", 8, "black", COLOURS[2], layer=5, line_width=0.4)),
    "protected": ("protected receiver", Mark("s", 4.4, "black", COLOURS[3], layer=5)),
}
_PANEL_BORESIGHTS = (
    BORESIGHT,
    Mark("s", 4.4, COLOURS[2], "none", layer=4.5),
    Mark("^", 5.2, COLOURS[3], "none", layer=4.5),
    Mark("d", 5, NEUTRAL, "none", layer=4.5),
)


def boresight_mark(panel: int, panels: int) -> tuple[str, Mark]:
    """The legend's text and the marker for the boresights of one of a site's `panels`."""
    if 1 < panels <= len(_PANEL_BORESIGHTS):
        return f"boresight, panel {panel}", _PANEL_BORESIGHTS[panel]
    return "element boresight", BORESIGHT


def shown_boresights(view: RunView) -> np.ndarray:
    """Global unit vectors (panels, N, 3): all, or an even sample of a very large array's."""
    step = -(-view.array.elements // _MOST_BORESIGHTS)
    return view.global_boresights[:, ::step]


def draw_receivers(axes: Axes, view: RunView, points: np.ndarray, colours: np.ndarray | None = None) -> Keys:
    """Users and the other roles at their `points` (K, 2). Each user has its own of the `colours` (K,), if given."""
    users = view.users
    is_served = view.is_served[users]
    edges = np.full(len(users), USER_COLOUR) if colours is None else colours[users]
    user_mark = _user_mark(view)
    user_mark._replace(colour=edges, face=np.where(is_served, edges, "white")).draw(axes, points[users], "users")
    key_mark = user_mark if colours is None else user_mark._replace(colour=NEUTRAL)
    keys = {}
    if is_served.any():
        keys["served user"] = key_mark.key()
    if not is_served.all():
        keys["user not served"] = key_mark._replace(face="white").key()
    for role, (name, mark) in _ROLES.items():
        if len(rows := _with_role(view, role)):
            mark.draw(axes, points[rows], name)
            keys[name] = mark.key()
    return keys


def number_receivers(axes: Axes, view: RunView, points: np.ndarray, most: int = _MOST_LABELS, **style: Any) -> None:
    """Writes each receiver's number near its point (K, 2). The users get none if there are more than `most`."""
    groups = [(_with_role(view, role), mark) for role, (_, mark) in _ROLES.items()]
    for rows, mark in [*groups, (view.users, _user_mark(view))]:
        for row in rows if len(rows) <= most else []:
            add_label(axes, row, points[row], mark.size, **style)


def _user_mark(view: RunView) -> Mark:
    return _USER if len(view.users) <= _FEW_RECEIVERS else _USER._replace(size=3.4)


def _with_role(view: RunView, role: str) -> np.ndarray:
    return np.flatnonzero(has_role(view.scenario.drops.roles[0], role).numpy())


def draw_clusters(axes: Axes, view: RunView) -> Keys:
    """On a map."""
    if not len(view.clusters):
        return {}
    SCATTERER.draw(axes, view.clusters)
    return {"scattering cluster": SCATTERER.key()}


def set_map_axes(axes: Axes, title: str) -> None:
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.09)
    axes.set(xlabel="Position along x (m)", ylabel="Position along y (m)", title=title)
    # The coordinates of a map projection have seven digits.
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def degrees_text(angle_deg: float) -> str:
    """A whole number, with the minus sign that the axes have."""
    return str(round(float(angle_deg))).replace("-", "\N{MINUS SIGN}")
