"""A finished sweep as a plot, a table and TensorBoard hyperparameters."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchra.io.output import writing
from torchra.model.statistics import paired_drops, shown_mean, shown_share, with_interval
from torchra.report.board import Board
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, mean_series, save_figure
from torchra.report.results import Results, board_results, short_label
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import problem_title
from torchra.sweeps.grid import Cell, PreparedSweep, cell_columns
from torchra.sweeps.jobs import LOSS
from torchra.sweeps.method_config import labels
from torchra.sweeps.points import Sweep, shown

_PAIRING_NOTE = (
    "At each point, the means take only the drops that meet the requirements in every row that has any. "
    "These drops may differ from point to point, so a mean can improve because the hard drops have left it."
)


def report_sweep(prepared: PreparedSweep, cells: Sequence[Cell], formats: Sequence[str]) -> Results:
    """Also writes the plot and the TensorBoard logs, if the sweep has a folder."""
    sweep = prepared.sweep
    label = prepared.objective_label
    counted = _counted_drops(sweep, cells)
    has_misses = not all(cell.results["feasible"].all() for cell in cells)
    losses = ["loss from the errors"] if LOSS in cells[0].results else []
    rows = [
        (
            *(str(shown(value)) for value in cell.point.values()),
            *cell.config.columns.values(),
            with_interval(cell.results["objective"][mask]),
            *([_shown_loss(cell.results[LOSS][mask])] if losses else []),
            shown_mean(cell.results["users_served"][mask]),
            *([shown_share(cell.results["feasible"]), f"{mask.sum():,}"] if has_misses else []),
        )
        for cell, mask in zip(cells, counted, strict=True)
    ]
    shares = ["feasible", "drops in the means"] if has_misses else []
    table = Table((*sweep.vary, "method", "scheme", short_label(label), *losses, "served", *shares), rows)
    draw = partial(_plot, sweep, cells, counted, label, has_misses)
    results = Results(cell_columns(cells), table, draw, {}, [_PAIRING_NOTE] if has_misses else [])
    if prepared.path is not None:
        save_figure(results.plot(), prepared.path / "sweep", formats)
        _write_boards(sweep, cells, counted, prepared.path / "tensorboard", has_misses)
    return results


def _shown_loss(losses: np.ndarray) -> str:
    return with_interval(losses[~np.isnan(losses)])


def _counted_drops(sweep: Sweep, cells: Sequence[Cell]) -> list[np.ndarray]:
    """For each cell, the drops that all methods and schemes solved at its point."""
    runs = len(sweep.configs)
    feasible = [cell.results["feasible"] for cell in cells]
    return [mask for first in range(0, len(cells), runs) for mask in paired_drops(feasible[first : first + runs])]


def _write_boards(
    sweep: Sweep, cells: Sequence[Cell], counted: Sequence[np.ndarray], folder: Path, has_misses: bool
) -> None:
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        for number, (cell, mask) in enumerate(zip(cells, counted, strict=True)):
            config = cell.config
            keys = {key: shown(value) for key, value in {**sweep.fixed, **cell.point}.items()}
            settings = {**config.settings, "method": config.method, "options": config.options, **keys}
            means = board_results(cell.results, mask, has_misses) | {"seconds": float(cell.results["seconds"])}
            Board(folder / f"point{number // len(sweep.configs)}-{config.name}").finish(settings, means)


@styled
def _plot(sweep: Sweep, cells: Sequence[Cell], counted: Sequence[np.ndarray], label: str, has_misses: bool) -> Figure:
    along = next(iter(sweep.vary))
    drops = min(len(cell.results["wsr"]) for cell in cells)
    samples = [cell.results["objective"][mask] for cell, mask in zip(cells, counted, strict=True)]
    figure = column_figure((1.6 if has_misses else 1.1) * PLOT_HEIGHT, problem_title(cell.problem for cell in cells))
    add_series_legend(figure, _series(sweep, cells, samples))
    if not has_misses:
        title = f"Mean of {drops:,} drops, with 95% bands"
        draw_series(figure.subplots(), _series(sweep, cells, samples), along, label, title)
        return figure
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=[5, 2])
    title = "Means with 95% bands\nEach point has its own drops: those that are feasible for all curves"
    draw_series(above, _series(sweep, cells, samples), "", label, title)
    shares = _series(sweep, cells, [100.0 * cell.results["feasible"] for cell in cells])
    shares = [curve._replace(band=None) for curve in shares]
    draw_series(below, shares, along, "Feasible drops (%)", f"Of {drops:,} drops")
    below.set_ylim(-5, 105)
    return figure


def _series(sweep: Sweep, cells: Sequence[Cell], samples: Sequence[np.ndarray]) -> list[Series]:
    """The first key runs along x. Each method and scheme has a colour, and each setting of the other keys a dash."""
    along, *others = sweep.vary
    numeric = all(type(value) in (int, float) for value in sweep.vary[along])
    settings = list(dict.fromkeys(_setting(cell, others) for cell in cells))
    curves = []
    for colour, (config, label) in enumerate(zip(sweep.configs, labels(sweep.configs), strict=True)):
        for dash, setting in enumerate(settings):
            own = [n for n, cell in enumerate(cells) if cell.config is config and _setting(cell, others) == setting]
            own = sorted(own, key=lambda n: cells[n].point[along]) if numeric else own
            x = [cells[n].point[along] if numeric else str(shown(cells[n].point[along])) for n in own]
            style = (dash, 0) if len(sweep.configs) == 1 else (colour, dash)
            curves.append(mean_series(label + setting, x, [samples[n] for n in own], *style))
    return curves


def _setting(cell: Cell, keys: Sequence[str]) -> str:
    return "".join(f", {key.rpartition('.')[2]} = {shown(cell.point[key])}" for key in keys)
