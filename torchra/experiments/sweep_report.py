"""A finished sweep as a plot, a table and TensorBoard hyperparameters."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from torchra.io.output import writing
from torchra.model.statistics import with_interval
from torchra.report.board import Board
from torchra.report.plots import Series, draw_series, mean_series, new_figure, save_figure
from torchra.report.results import Results, short_label
from torchra.report.tables import Table
from torchra.sweeps.grid import Cell, PreparedSweep, Sweep, cell_columns, shown
from torchra.sweeps.method_config import labels


def report_sweep(prepared: PreparedSweep, cells: Sequence[Cell]) -> Results:
    """Also writes the plot and the TensorBoard logs, if the sweep has a folder."""
    sweep = prepared.sweep
    label = prepared.objective_label
    rows = [
        (
            *(str(shown(value)) for value in cell.point.values()),
            *cell.config.columns.values(),
            with_interval(cell.results["objective"]),
            f"{cell.results['users_served'].mean():.2f}",
        )
        for cell in cells
    ]
    table = Table((*sweep.vary, "method", "scheme", short_label(label), "served"), rows)
    results = Results(cell_columns(cells), table, partial(_plot, sweep, cells, label), {})
    if prepared.path is not None:
        save_figure(results.plot(), prepared.path / "sweep.png")
        _write_boards(sweep, cells, prepared.path / "tensorboard")
    return results


def _write_boards(sweep: Sweep, cells: Sequence[Cell], folder: Path) -> None:
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        for number, cell in enumerate(cells):
            config = cell.config
            keys = {key: shown(value) for key, value in {**sweep.fixed, **cell.point}.items()}
            settings = {**config.settings, "method": config.method, "options": config.options, **keys}
            means = {name: float(cell.results[name].mean()) for name in ("wsr", "objective", "users_served", "seconds")}
            Board(folder / f"point{number // len(sweep.configs)}-{config.name}").finish(settings, means)


def _plot(sweep: Sweep, cells: Sequence[Cell], label: str) -> Figure:
    figure = new_figure(7.5, 4.6)
    title = f"Mean of {min(len(cell.results['wsr']) for cell in cells):,} drops, with 95% bands"
    draw_series(figure.subplots(), _series(sweep, cells), next(iter(sweep.vary)), label, title)
    return figure


def _series(sweep: Sweep, cells: Sequence[Cell]) -> list[Series]:
    """The first key runs along x. Each method and scheme has a colour, and each setting of the other keys a dash."""
    along, *others = sweep.vary
    numeric = all(type(value) in (int, float) for value in sweep.vary[along])
    settings = list(dict.fromkeys(_setting(cell, others) for cell in cells))
    curves = []
    for colour, (config, label) in enumerate(zip(sweep.configs, labels(sweep.configs), strict=True)):
        for dash, setting in enumerate(settings):
            own = [cell for cell in cells if cell.config is config and _setting(cell, others) == setting]
            own = sorted(own, key=lambda cell: cell.point[along]) if numeric else own
            x = [cell.point[along] if numeric else str(shown(cell.point[along])) for cell in own]
            style = (dash, 0) if len(sweep.configs) == 1 else (colour, dash)
            curves.append(mean_series(label + setting, x, [cell.results["objective"] for cell in own], *style))
    return curves


def _setting(cell: Cell, keys: Sequence[str]) -> str:
    return "".join(f", {key.partition('.')[2]} = {shown(cell.point[key])}" for key in keys)
