"""Line plots with confidence bands, in one style."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchra.io.output import atomic
from torchra.model.statistics import half_width, mean

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#555555", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", ":", "-.")
_Column = Sequence[Any] | np.ndarray


class Series(NamedTuple):
    """A curve. `band` is half the 95% interval at each point. Series of one `colour` or `dash` look alike."""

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


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and not as mathtext."""
    shown = (letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))
    return "".join(shown).replace("$", r"\$")


class _NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, whose list of open figures is global state."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _NotebookFigure(figsize=(width, height), layout="constrained")


def tidy(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    axes.set(xlabel=literal(x_label), ylabel=literal(y_label))
    axes.set_title(literal(title), loc="left", fontsize=11)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def annotate(axes: Axes, text: str, point: _Column, offset: tuple[int, int], **style: Any) -> None:
    """Writes `text` beside a point of the data. The `offset` is in typographic points."""
    axes.annotate(text, (point[0], point[1]), xytext=offset, textcoords="offset points", **style)


def draw_series(
    axes: Axes, curves: Sequence[Series], x_label: str, y_label: str, title: str = "", legend: bool = True
) -> None:
    lines = []
    for curve in curves:
        colour = COLOURS[curve.colour % len(COLOURS)]
        x: Any = [literal(value) if isinstance(value, str) else value for value in curve.x]
        marker = _MARKERS[curve.colour % len(_MARKERS)] if len(x) <= 16 else None
        dash = _DASHES[curve.dash % len(_DASHES)]
        lines += axes.plot(x, curve.y, color=colour, linestyle=dash, marker=marker, markersize=5.5, fillstyle="none")
        if curve.band is not None and len(x) > 1:
            axes.fill_between(x, curve.y - curve.band, curve.y + curve.band, color=colour, alpha=0.14, linewidth=0)
        elif curve.band is not None:
            axes.errorbar(x, curve.y, curve.band, color=colour, capsize=3)
    tidy(axes, x_label, y_label, title)
    if legend:
        labels = [literal(curve.label) for curve in curves]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(curves) > 6 else {}
        axes.legend(lines, labels, fontsize=8.5, framealpha=0.85, edgecolor="none", handlelength=2.8, **place)


def legend_above(figure: Figure, curves: Sequence[Series], columns: int) -> None:
    """The legend of the first axes' `curves`, where it can hide none of them."""
    labels = [literal(curve.label) for curve in curves]
    lines = figure.axes[0].lines
    figure.legend(lines, labels, loc="outside upper center", ncols=columns, fontsize=9, frameon=False, handlelength=2.8)


def save_figure(figure: Figure, path: Path, dpi: int = 200) -> None:
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with atomic(path) as partial, matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(partial, dpi=dpi)
