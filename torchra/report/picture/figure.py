"""Puts parts of a run's picture into a figure, with a title and a legend."""

from collections.abc import Sequence
from numbers import Integral
from string import ascii_lowercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchra.errors import require
from torchra.model.geometry.schemes import moved_by
from torchra.model.solution import Solution
from torchra.report.picture.equal_scale import EqualScaleAxes
from torchra.report.picture.marks import Keys
from torchra.report.picture.parts import Part, chosen_parts
from torchra.report.picture.rates import NONE_FEASIBLE
from torchra.report.picture.view import RunView
from torchra.report.plots import tidy
from torchra.report.style import (
    COLUMN_HEIGHT,
    FIGURE_WIDTHS,
    FONT_SIZE,
    LINE_SPACING,
    POINTS_PER_INCH,
    add_legend,
    column_figure,
    literal,
    styled,
    text_height,
    wrapped,
)
from torchra.report.titles import counted, method_and_variables, problem_title, problem_words, with_value

# In inches: what a plot needs for its ticks and gaps, for the label of its x axis, and for a colour bar.
_TICKS_HEIGHT, _LABEL_HEIGHT, _COLOUR_BAR_HEIGHT = 0.28, 0.15, 0.5
# In points. A title starts at the plot's left edge, which wide tick labels push to the right.
_TITLE_WIDTH = 196
# In points. It leaves the corner free for a factor such as "1e8".
_X_LABEL_WIDTH = 150
# A y label may be this much longer than its plot is high.
_LABEL_OVERHANG = 1.25
# A figure up to this much higher than a column is shrunk to fit it.
_MOST_EXCESS = 1.2
# The plots of the shorter of two columns grow by at most this factor.
_MOST_STRETCH = 1.4
_KEY_LENGTH = 1.4


def draw_run(solution: Solution, drop: int = 0, parts: str | Sequence[str] | None = None, columns: int = 1) -> Figure:
    """What `Solution.plot` returns."""
    require(
        isinstance(drop, Integral) and 0 <= drop < len(solution),
        f"drop must be from 0 to {len(solution) - 1}; got {drop}",
    )
    require(isinstance(columns, Integral) and columns in FIGURE_WIDTHS, f"columns must be 1 or 2; got {columns!r}")
    view = RunView(solution, drop)
    return draw_parts(view, chosen_parts(view, parts), columns)


@styled
def draw_parts(view: RunView, parts: Sequence[Part], columns: int = 1) -> Figure:
    figure = column_figure(0, _title(view), columns)
    stacks = _stacks(view, parts, columns)
    plots = _add_plots(figure, view, stacks)
    keys: Keys = {}
    for letter, part in zip(ascii_lowercase, parts, strict=False):
        keys |= part.draw(plots[part], view)
        if len(parts) > 1:
            plots[part][0].set_title(f"({letter}) {plots[part][0].get_title()}")
    heights = [sum(_finish_part(plots[part], view, part) for part in stack) for stack in stacks]
    figure.set_figheight(figure.get_figheight() + max(heights) + 0.1)
    if keys:
        add_legend(figure, list(keys.values()), list(keys), _KEY_LENGTH)
    if COLUMN_HEIGHT < figure.get_figheight() <= _MOST_EXCESS * COLUMN_HEIGHT:
        figure.set_figheight(COLUMN_HEIGHT)
    return figure


def _title(view: RunView) -> str:
    run = view.run
    problem = problem_title([problem_words(run.scenario, run.settings)])
    moved = moved_by(run.settings["scheme"], run.geometry)
    variables = [name for name in run.geometry if name in moved and (name != "boresights" or view.can_steer)]
    method = method_and_variables(run.settings, variables)
    return "\n".join([problem, f"{method}; interrupted" if run.interrupted else method, _mean_objective(run)])


def _mean_objective(run: Solution) -> str:
    feasible = run.feasible
    if not feasible.any():
        return NONE_FEASIBLE
    mean = with_value(run.objective_label, float(run.objective[feasible].mean()))
    drops = counted(len(run), "drop")
    if not feasible.all():
        return f"{mean}, mean of the {int(feasible.sum()):,} feasible of {drops}"
    return f"{mean}, mean of {drops}" if len(run) > 1 else mean


def _rough_height(view: RunView, parts: Sequence[Part]) -> float:
    """In inches, with a title of one line for each plot."""
    around_plot = _TICKS_HEIGHT + 2 * _LABEL_HEIGHT
    plots = sum(height + around_plot for part in parts for height in part.heights(view))
    return plots + _COLOUR_BAR_HEIGHT * sum(part.has_colour_bar for part in parts)


def _stacks(view: RunView, parts: Sequence[Part], columns: int) -> list[list[Part]]:
    """The parts of each column. They read across or down, whichever makes the figure less high."""
    if columns == 1 or len(parts) == 1:
        return [list(parts)]
    across: list[list[Part]] = [[], []]
    for part in parts:
        min(across, key=lambda stack: _rough_height(view, stack)).append(part)
    down = [[list(parts[:count]), list(parts[count:])] for count in range(1, len(parts))]
    return min([across, *down], key=lambda stacks: _tallest(view, stacks))


def _tallest(view: RunView, stacks: list[list[Part]]) -> float:
    return max(_rough_height(view, stack) for stack in stacks)


def _add_plots(figure: Figure, view: RunView, stacks: list[list[Part]]) -> dict[Part, list[Axes]]:
    outer = figure.add_gridspec(1, len(stacks))
    plots = {}
    for column, stack in enumerate(stacks):
        heights = [height for part in stack for height in part.heights(view)]
        spare = _tallest(view, stacks) - _rough_height(view, stack)
        # The plots share the spare height with a blank row below them, if they would otherwise grow too much.
        blank = spare / _MOST_STRETCH - sum(heights) * (1 - 1 / _MOST_STRETCH)
        if blank > 0:
            heights.append(blank)
        grid = outer[column].subgridspec(len(heights), 1, height_ratios=heights, hspace=0)
        rows = iter(range(len(heights)))
        for part in stack:
            plots[part] = [figure.add_subplot(grid[next(rows)], axes_class=EqualScaleAxes) for _ in part.heights(view)]
    return plots


def _finish_part(plots: Sequence[Axes], view: RunView, part: Part) -> float:
    """Gives its plots the common style, and wraps their texts. Returns the inches of height that it needs."""
    needed = _COLOUR_BAR_HEIGHT if part.has_colour_bar else 0
    for axes, height in zip(plots, part.heights(view), strict=True):
        title = wrapped(axes.get_title(), _TITLE_WIDTH)
        y_label = wrapped(axes.get_ylabel(), _LABEL_OVERHANG * height * POINTS_PER_INCH)
        axes.set_title("")
        tidy(axes, wrapped(axes.get_xlabel(), _X_LABEL_WIDTH), "")
        axes.set_title(literal(title), loc="left", linespacing=LINE_SPACING)
        axes.set_ylabel(literal(y_label), linespacing=LINE_SPACING)
        needed += height + _TICKS_HEIGHT
        needed += sum(text_height(text, FONT_SIZE) for text in (title, axes.get_xlabel()) if text)
    return needed
