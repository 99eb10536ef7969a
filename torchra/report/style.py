"""Figures that fit one column of an IEEE paper, and their text."""

import functools
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

COLUMN_WIDTH, COLUMN_HEIGHT = 3.48, 9.0
"""In inches. A column of IEEEtran is a little under 3.5 inches wide. The height leaves room for a caption."""
FIGURE_WIDTHS = {1: COLUMN_WIDTH, 2: 7.13}
"""In inches, by the number of columns."""
FONT_SIZE, SMALL_FONT_SIZE = 8, 7
"""In points."""
POINTS_PER_INCH = 72
LINE_SPACING = 1.15
"""In units of the font size. STIX's own is wide, to leave room for formulas."""
# STIX looks like Times and comes with matplotlib. DejaVu has some letters that it lacks.
_FONTS = ["STIXGeneral", "DejaVu Sans"]
# In inches, for both sides together.
_TEXT_MARGIN = 0.15
_TEXT_WIDTH = (COLUMN_WIDTH - _TEXT_MARGIN) * POINTS_PER_INCH
# In units of the font size.
_KEY_LENGTH, _KEY_PAD, _KEY_GAP = 2.8, 0.5, 1.0
# In each column of the page.
_MOST_LEGEND_COLUMNS = 4
_STYLE: dict[Any, Any] = {
    "font.family": _FONTS,
    "font.size": FONT_SIZE,
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "axes.titlesize": FONT_SIZE,
    "axes.titlepad": 4,
    "axes.labelsize": FONT_SIZE,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "xtick.labelsize": FONT_SIZE,
    "ytick.labelsize": FONT_SIZE,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "legend.fontsize": FONT_SIZE,
    "figure.titlesize": FONT_SIZE + 1,
    "savefig.dpi": 300,
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "path",
}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def styled(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that makes a figure. The style ends with it, so a user's own plots keep theirs."""

    @functools.wraps(draw)
    def in_style(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _style():
            return draw(*arguments, **keywords)

    return in_style


class _ColumnFigure(Figure):
    """It keeps its style when a user saves it, and a notebook shows it without pyplot's global list of figures."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with _style():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=150)
        return image.getvalue()


def column_figure(height: float, title: str = "", columns: int = 1) -> Figure:
    """A figure with `height` inches for its plots. The `title` adds its own height."""
    width = FIGURE_WIDTHS[columns]
    lines = wrapped(title, (width - _TEXT_MARGIN) * POINTS_PER_INCH, FONT_SIZE + 1)
    title_height = text_height(lines, FONT_SIZE + 1) if title else 0
    figure = _ColumnFigure(figsize=(width, height + title_height), layout="constrained")
    if title:
        figure.suptitle(literal(lines), linespacing=LINE_SPACING)
    return figure


def add_legend(figure: Figure, keys: Sequence[Artist], labels: Sequence[str], key_length: float = _KEY_LENGTH) -> None:
    """Puts it below the plots, where it can hide nothing. The figure grows by its height.

    The `key_length` is in units of the font size. The default is long enough to tell dashes apart.
    """
    line_width = (figure.get_figwidth() - _TEXT_MARGIN) * POINTS_PER_INCH
    key_width = (key_length + _KEY_PAD) * FONT_SIZE
    labels = [wrapped(label, line_width - key_width) for label in labels]
    widths = [key_width + text_width(label) for label in labels]
    most_columns = _MOST_LEGEND_COLUMNS * round(figure.get_figwidth() / COLUMN_WIDTH)
    legend = figure.legend(
        keys,
        [literal(label) for label in labels],
        loc="outside lower center",
        ncols=_legend_columns(widths, line_width, most_columns),
        frameon=False,
        borderpad=0,
        labelspacing=0.25,
        handlelength=key_length,
        handletextpad=_KEY_PAD,
        columnspacing=_KEY_GAP,
    )
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi + 0.1)


def _legend_columns(widths: list[float], line_width: float, most_columns: int) -> int:
    """The number that gives the fewest rows. The `widths` of the entries and of the line are in points."""
    for rows in range(math.ceil(len(widths) / most_columns), len(widths)):
        columns = np.array_split(widths, math.ceil(len(widths) / rows))
        gaps = (len(columns) - 1) * _KEY_GAP * FONT_SIZE
        if sum(column.max() for column in columns) + gaps <= line_width:
            return len(columns)
    return 1


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and not as mathtext."""
    shown = (letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))
    return "".join(shown).replace("$", r"\$")


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """The width in points of the longest line."""
    return size * max(sum(map(_letter_width, line)) for line in text.split("\n"))


@functools.cache
def _letter_width(letter: str) -> float:
    """In units of the font size. The letter is measured between two bars, because a space alone has no width."""
    font = FontProperties(family=_FONTS, size=100)
    with _style():
        around, bars = (text_to_path.get_text_width_height_descent(x, font, False)[0] for x in (f"|{letter}|", "||"))
    return (around - bars) / 100


def text_height(text: str, size: float) -> float:
    """In inches."""
    return 1.25 * size * (text.count("\n") + 1) / POINTS_PER_INCH


def wrapped(text: str, width: float = _TEXT_WIDTH, size: float = FONT_SIZE) -> str:
    """`text` in lines of at most `width` points. A word is cut only if no line could hold it."""
    lines = []
    for rest in text.split("\n"):
        while text_width(rest, size) > width and len(rest) > 1:
            too_long = next(end for end in range(2, len(rest) + 1) if text_width(rest[:end], size) > width)
            end = _line_end(rest[:too_long])
            lines.append(rest[:end])
            rest = rest[end:].lstrip(" ")
        lines.append(rest)
    return "\n".join(lines)


def _line_end(line: str) -> int:
    """Where to break a `line` that is one letter too long. A phrase such as "6 users" stays whole if it can."""
    after_phrase = max(line.rfind(", "), line.rfind("; ")) + 1
    if after_phrase > 0.4 * len(line):
        return after_phrase
    space = line.rfind(" ")
    return space if space > 0 else len(line) - 1
