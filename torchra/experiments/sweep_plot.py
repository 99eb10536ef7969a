"""The plot of a sweep."""

import numpy as np
from matplotlib.figure import Figure

from torchra.experiments.paired_cells import PairedCells
from torchra.report.plots import DASHES, PLOT_HEIGHT, Series, add_series_legend, draw_series, mean_series
from torchra.report.setting_names import axis_label
from torchra.report.style import column_figure, styled
from torchra.sweeps.grid import Cell
from torchra.sweeps.jobs import LOSS


@styled
def draw_sweep(paired: PairedCells) -> Figure:
    x_label = axis_label(next(iter(paired.sweep.vary)))
    curves = _series(paired, {cell: paired.samples(cell, paired.column) for cell in paired.cells})
    refit = "\nAll beamformers are fitted again by search" if LOSS in paired.cells[0].results else ""
    figure = column_figure((1.7 if paired.has_misses else 1.1) * PLOT_HEIGHT, paired.title)
    if paired.has_misses:
        above, below = figure.subplots(2, 1, sharex=True, height_ratios=[5, 2])
        subtitle = "Means with 95% intervals, over the drops that are feasible in all runs of a scenario"
        draw_series(above, curves, "", paired.label, subtitle + refit)
        shares = _series(paired, {cell: 100.0 * cell.results["feasible"] for cell in paired.cells})
        shares = [curve._replace(band=None) for curve in shares]
        draw_series(below, shares, x_label, "Feasible (%)", f"Of {paired.drops()}")
        below.set_ylim(-5, 105)
    else:
        draw_series(
            figure.subplots(), curves, x_label, paired.label, f"Means of {paired.drops()}, with 95% intervals{refit}"
        )
    add_series_legend(figure, curves)
    return figure


def _series(paired: PairedCells, samples: dict[Cell, np.ndarray]) -> list[Series]:
    """The first key runs along x. Each method and scheme has a colour, and each setting of the others a dash."""
    along, *others = paired.sweep.vary
    is_numeric = all(type(value) in (int, float) for value in paired.sweep.vary[along])
    runs = len(paired.sweep.configs)
    # The cells are in the order of the grid, so those of one curve are this far apart.
    count = len(paired.cells) // len(paired.sweep.vary[along])
    settings = count // runs
    curves: list[Series] = []
    for run in range(runs):
        for setting in range(settings):
            own = paired.cells[setting * runs + run :: count]
            own = sorted(own, key=lambda cell: cell.point[along]) if is_numeric else own
            x = [
                cell.point[along] if is_numeric else paired.sweep.names.value(along, cell.point[along]) for cell in own
            ]
            has_two_levels = runs > 1 and 1 < settings <= len(DASHES)
            look = (run, setting) if has_two_levels else (len(curves), len(curves))
            curves.append(mean_series(paired.name(own[0], others), x, [samples[cell] for cell in own], *look))
    return curves
