"""Several sites from above: who serves whom, and where each panel points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from torchra.model.antennas.array import PlanarArray
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.channels.propagation import SAME_PLACE_M
from torchra.model.solution import Solution
from torchra.report.picture.labels import add_label, text_box
from torchra.report.picture.marks import (
    BORESIGHT,
    MAST,
    NEUTRAL,
    Keys,
    draw_clusters,
    draw_receivers,
    number_receivers,
    set_map_axes,
    shown_boresights,
)
from torchra.report.picture.view import RunView
from torchra.report.plots import COLOURS

# Grey is left out: it is for users that all sites serve.
_SITE_COLOURS = (*COLOURS[:4], *COLOURS[5:])
_SITE = MAST._replace(size=4.5)
_BORESIGHT = BORESIGHT._replace(size=2.4, colour=NEUTRAL, layer=2, line_width=0.5)
_MOST_USER_LABELS, _MOST_SITE_LABELS = 24, 64
_LEAST_SHARE = 0.02
# In points.
_LINK_WIDTH, _FULL_SHARE_WIDTH, _THINNEST_WIDTH = 0.7, 2, 0.25
_ARROWS: dict[str, Any] = {"units": "inches", "width": 0.012, "headwidth": 4.5, "headlength": 5, "zorder": 2.5}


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


def site_shares(solution: Solution) -> np.ndarray:
    """Each site's share (sites, K) of the squared length of a receiver's beamformers in the first drop."""
    scenario = solution.scenario
    array = scenario.array
    shape = (-1, array.site_count, array.elements // array.site_count, scenario.users, scenario.terminal.streams)
    powers = squared_magnitude(solution.beamformers[0]).reshape(shape).sum((0, 2, 4))
    return (powers / powers.sum(0)).nan_to_num(0.0).numpy()


def draw_network_map(plots: Sequence[Axes], view: RunView) -> Keys:
    (axes,) = plots
    centres = view.array.site_centres[:, :2].numpy()
    receivers = view.scenario.drops.users[0, :, :2].numpy()
    colours = site_colours(view.array)
    serving_colours = colours[view.shown.serving[0].numpy()]
    user_colours = np.where(view.scenario.has_cells, serving_colours, NEUTRAL)
    keys = draw_receivers(axes, view, receivers, user_colours)
    _SITE.draw(axes, centres)
    keys["site (boxed number)"] = _SITE.key()

    length = _arrow_length(view, centres, receivers)
    arrows = length * _unit_vectors(view.shown.pose_deg[0, :, 0].deg2rad().numpy())
    keys |= _draw_bearings(axes, view.array, arrows)
    if view.is_steered:
        keys |= _draw_boresights(axes, view, length)
    # Sites that share a mast are told apart by their arrows, so their lines and numbers start at the tips.
    shares_mast = (_distances(centres) <= SAME_PLACE_M).sum(1) > 1
    site_points = centres + shares_mast[:, None] * arrows[:: view.array.site_panels]
    keys |= _draw_links(axes, view, site_points, receivers)
    keys |= draw_clusters(axes, view)

    for site, point in enumerate(site_points if len(centres) <= _MOST_SITE_LABELS else []):
        add_label(axes, site, point, _SITE.size, bbox=text_box(colours[site]))
    number_receivers(axes, view, receivers, _MOST_USER_LABELS)
    set_map_axes(axes, f"Drop {view.drop} from above: {_who_serves(view)}")
    axes.margins(0.06)
    return keys


def _who_serves(view: RunView) -> str:
    sites = view.array.site_count
    if view.scenario.has_cells:
        return f"{sites} sites as cells"
    # In the uplink the user sends, and the beamformers only weigh what the sites receive.
    whole = "combining weights" if view.scenario.link.name == "uplink" else "power"
    widths = f"Link width: the site's share of the user's {whole}, from {_LEAST_SHARE:.0%}"
    return f"all {sites} sites serve every user\n{widths}"


def _draw_links(axes: Axes, view: RunView, site_points: np.ndarray, receivers: np.ndarray) -> Keys:
    if view.scenario.has_cells:
        # A user that gets no power still belongs to its cell.
        sites, users = (view.scenario.serves[0] & view.shown.present[0]).numpy().nonzero()
        widths = np.full(len(users), _LINK_WIDTH)
    else:
        shares = site_shares(view.shown)
        sites, users = ((shares >= _LEAST_SHARE) & view.is_served).nonzero()
        widths = np.maximum(_FULL_SHARE_WIDTH * shares[sites, users], _THINNEST_WIDTH)
    lines = np.stack([site_points[sites], receivers[users]], 1)
    colours = to_rgba_array(site_colours(view.array), alpha=0.9)[sites]
    axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=widths.tolist(), label="links"))
    return {"link to a user": Line2D([], [], color=NEUTRAL, linewidth=_LINK_WIDTH)}


def _distances(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - points, axis=-1)


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _arrow_length(view: RunView, centres: np.ndarray, receivers: np.ndarray) -> float:
    """In metres: short of the next mast, but long enough to be seen. A steep downtilt does not shorten it."""
    points = np.concatenate([centres, receivers[view.scenario.drops.present[0].numpy()], view.clusters])
    extent = max(float(np.ptp(points, axis=0).max()), 1.0)
    distances = _distances(centres)
    spacing = np.median(np.where(distances > SAME_PLACE_M, distances, np.inf).min(1))
    return float(np.clip(0.35 * spacing, 0.03 * extent, 0.1 * extent))


def _draw_bearings(axes: Axes, array: PlanarArray, arrows: np.ndarray) -> Keys:
    """The `arrows` (panels, 2) are in metres."""
    starts = array.panel_centres[:, :2].numpy()
    axes.quiver(*starts.T, *arrows.T, angles="xy", scale_units="xy", scale=1, label="bearings", **_ARROWS)
    axes.update_datalim(starts + arrows)
    return {"panel's bearing": Line2D([], [], marker=r"$\rightarrow$", markersize=9, color="black", linestyle="")}


def _draw_boresights(axes: Axes, view: RunView, length: float) -> Keys:
    boresights = shown_boresights(view)
    bearings = np.arctan2(boresights[..., 1], boresights[..., 0])
    tips = view.array.panel_centres[:, None, :2].numpy() + length * _unit_vectors(bearings)
    _BORESIGHT.draw(axes, tips.reshape(-1, 2))
    return {"element boresight": _BORESIGHT.key()}
