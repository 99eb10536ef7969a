"""Line plots with confidence bands."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from torchra.io.output import atomic
from torchra.model.statistics import half_width, mean
from torchra.report.style import (
    COLUMN_WIDTH,
    FONT_SIZE,
    LINE_SPACING,
    POINTS_PER_INCH,
    add_legend,
    literal,
    text_width,
    wrapped,
)

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#555555", "#E69F00", "#56B4E9")
PLOT_HEIGHT = 2.3
"""In inches, for one plot with its labels."""
# In grey, only the markers and the dashes tell the curves apart.
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "p")
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 3)))
_MOST_MARKERS = 16
# The distance between the markers of a longer curve, as a share of the plot's diagonal.
_MARKER_DISTANCE = 0.16
# In points: the column without the labels of the y axis.
_PLOT_WIDTH = (COLUMN_WIDTH - 0.6) * POINTS_PER_INCH
_Column = Sequence[Any] | np.ndarray


class Series(NamedTuple):
    """A curve. `band` is half the 95% interval at each point. Each `colour` has a marker of its own."""

    label: str
    x: _Column
    y: np.ndarray
    band: np.ndarray | None = None
    colour: int = 0
    dash: int = 0


def mean_series(label: str, x: _Column, samples: _Column, colour: int = 0, dash: int = 0) -> Series:
    """The mean and its band from `samples`, one array of drops for each x."""
    bands = np.array([half_width(values) for values in samples], dtype=float)
    return Series(label, x, np.array(list(map(mean, samples)), dtype=float), bands, colour, dash)


def tidy(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    """Labels a plot that is as wide as the column."""
    axes.set_xlabel(literal(wrapped(x_label, _PLOT_WIDTH)), linespacing=LINE_SPACING)
    axes.set_ylabel(literal(wrapped(y_label, (PLOT_HEIGHT - 0.4) * POINTS_PER_INCH)), linespacing=LINE_SPACING)
    axes.set_title(literal(wrapped(title, _PLOT_WIDTH)), loc="left", linespacing=LINE_SPACING)
    # Ticks are made when the figure is drawn, and by then the style may have ended.
    axes.tick_params(labelsize=FONT_SIZE, labelfontfamily="STIXGeneral", length=2.5, width=0.6, pad=2)
    # The first labels of the two axes would touch in the corner.
    axes.tick_params("x", pad=3.2)
    axes.grid(color="#dddddd")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def annotate(axes: Axes, text: str, point: _Column, offset: tuple[int, int], **style: Any) -> None:
    """Writes `text` beside a point of the data. The `offset` is in typographic points."""
    axes.annotate(text, (point[0], point[1]), xytext=offset, textcoords="offset points", **style)


def _look(curve: Series) -> dict[str, Any]:
    return {
        "color": COLOURS[curve.colour % len(COLOURS)],
        "marker": _MARKERS[curve.colour % len(_MARKERS)],
        "linestyle": DASHES[curve.dash % len(DASHES)],
        "fillstyle": "none",
    }


def draw_series(axes: Axes, curves: Sequence[Series], x_label: str, y_label: str, title: str = "") -> None:
    """Values of x that are text stand side by side, in the order in which they come."""
    names = list(dict.fromkeys(x for curve in curves for x in curve.x if isinstance(x, str)))
    for number, curve in enumerate(curves):
        x = np.array([names.index(name) for name in curve.x] if names else curve.x)
        # The markers of curves that lie on each other take turns.
        spaced = (_MARKER_DISTANCE * (number + 0.5) / len(curves), _MARKER_DISTANCE)
        is_long = np.isfinite(curve.y).sum() > _MOST_MARKERS
        (line,) = axes.plot(x, curve.y, markevery=spaced if is_long else None, **_look(curve))
        if curve.band is not None:
            _draw_band(axes, x, curve.y, curve.band, line.get_color(), is_continuous=not names)
    tidy(axes, x_label, y_label, title)
    if names:
        _name_ticks(axes, names)
    elif all(isinstance(x, int | np.integer) for curve in curves for x in curve.x):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _draw_band(axes: Axes, x: np.ndarray, y: np.ndarray, band: np.ndarray, colour: Any, is_continuous: bool) -> None:
    """A point that no band reaches gets an error bar."""
    is_alone = np.isfinite(band)
    if is_continuous:
        axes.fill_between(x, y - band, y + band, color=colour, alpha=0.14, linewidth=0)
        padded = np.pad(is_alone, 1)
        is_alone = is_alone & ~padded[:-2] & ~padded[2:]
    if is_alone.any():
        axes.errorbar(x[is_alone], y[is_alone], band[is_alone], color=colour, linestyle="", elinewidth=0.6, capsize=2)


def _name_ticks(axes: Axes, names: Sequence[str]) -> None:
    room = 0.9 * _PLOT_WIDTH / len(names)
    if all(text_width(word) <= room for name in names for word in name.split(" ")):
        axes.set_xticks(range(len(names)), [literal(wrapped(name, room)) for name in names])
    else:
        upright = [literal(wrapped(name, _PLOT_WIDTH / 2)) for name in names]
        axes.set_xticks(range(len(names)), upright, rotation=90)
        figure = axes.get_figure()
        assert isinstance(figure, Figure)
        figure.set_figheight(figure.get_figheight() + max(map(text_width, upright)) / POINTS_PER_INCH)
    axes.set_xlim(-0.5, len(names) - 0.5)


def use_log_x(axes: Axes) -> None:
    """With plain numbers at the ticks, which stay few enough to be read over any range."""
    axes.set_xscale("log")
    least, most = axes.get_xlim()
    if most / least < 10:
        axes.xaxis.set_major_locator(MaxNLocator(5))
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most / least < 300 else (1,)))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def add_series_legend(figure: Figure, curves: Sequence[Series]) -> None:
    add_legend(figure, [Line2D([], [], **_look(curve)) for curve in curves], [curve.label for curve in curves])


def save_figure(figure: Figure, stem: Path, formats: Sequence[str]) -> None:
    """Writes one file for each of the `formats`, named `stem` with that suffix."""
    for suffix in formats:
        with atomic(stem.with_name(f"{stem.name}.{suffix}")) as partial:
            figure.savefig(partial)
