"""The plot of a comparison: how each run got to its result."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from torchra.report.curves import FEASIBLE_SHARE, Curves
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, use_log_x
from torchra.report.style import column_figure, styled
from torchra.report.titles import counted


@styled
def draw_convergence(runs: Mapping[str, Curves], measure: int, label: str, drops: int, title: str) -> Figure:
    """`measure` is the place of a value among the means of the curves, and `label` its name."""
    by_iteration, by_time, shares = [], [], []
    for number, (name, curves) in enumerate(runs.items()):
        iterations, seconds, means = curves.merged()
        by_iteration.append(Series(name, iterations, means[:, measure], None, number, number))
        by_time.append(Series(name, 1e3 * seconds / drops, means[:, measure], None, number, number))
        shares.append(Series(name, iterations, 100 * means[:, FEASIBLE_SHARE], None, number, number))
    has_misses = any((share.y < 100).any() for share in shares)
    figure = column_figure((2 + has_misses) * PLOT_HEIGHT, title)
    subtitle = "Mean of each run's feasible drops; not paired" if has_misses else f"Mean of {counted(drops, 'drop')}"
    above, below, *others = figure.subplots(2 + has_misses)
    below.sharey(above)
    for axes in others:
        draw_series(axes, shares, "Iteration", "Feasible drops (%)", f"Of {counted(drops, 'drop')}")
        axes.set_ylim(-3, 103)
    draw_series(above, by_iteration, "Iteration (a round of AO, or a step of another method)", label, subtitle)
    draw_series(below, by_time, "Time per drop (ms)", label)
    # A slope between two reports would show values that were never measured.
    for line in (line for axes in figure.axes for line in axes.lines):
        line.set_drawstyle("steps-post")
    for axes in (above, *others):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.set_xlim(left=0)
    # A logarithmic axis cannot be drawn without a point.
    if any(np.isfinite(curve.y).any() for curve in by_time):
        use_log_x(below)
    add_series_legend(figure, by_time)
    return figure
