"""A finished sweep as a table, files and TensorBoard hyperparameters."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchra.experiments.paired_cells import PairedCells
from torchra.experiments.sweep_plot import draw_sweep
from torchra.io.output import writing
from torchra.model.statistics import shown_mean, shown_share, with_interval
from torchra.report.board import Board
from torchra.report.plots import save_figure
from torchra.report.results import Results, board_results, short_label, write_latex
from torchra.report.setting_names import setting_heading
from torchra.report.tables import Table
from torchra.sweeps.grid import Cell, PreparedSweep, cell_columns
from torchra.sweeps.jobs import LOSS, SOLVED
from torchra.sweeps.points import shown
from torchra.sweeps.solver_settings import config_at, is_solver_key

_REFIT_NOTE = (
    "Each method gives only its geometry. The beamformers are fitted again by search, both with and without the "
    "errors. Only the column as solved has the method's own beamformers."
)
_PAIRING_NOTE = (
    "Rows with the same scenario are paired: their means take only the drops that meet the requirements in every such "
    "row that has any. These drops may differ between scenarios, so a mean can improve because the hard drops left it."
)


def report_sweep(prepared: PreparedSweep, cells: Sequence[Cell], formats: Sequence[str]) -> Results:
    """Also writes the plot, the table and the TensorBoard logs, if the sweep has a folder."""
    paired = PairedCells(prepared.sweep, cells)
    results = Results(
        cell_columns(prepared.sweep, cells),
        _table(paired),
        partial(draw_sweep, paired),
        {},
        _notes(paired),
        paired.title,
    )
    if prepared.path is not None:
        write_latex(prepared.path, results, prepared.path.name)
        figure = results.plot()
        save_figure(figure, prepared.path / "sweep", formats)
        _write_boards(paired, prepared.path / "tensorboard", figure)
    return results


def _notes(paired: PairedCells) -> list[str]:
    means = "Means" if paired.has_misses else f"Means over {paired.drops()}"
    pairing = ", and differences are paired by drop" if paired.has_differences else ""
    notes = [f"{means}, with 95% intervals. Rates are in bit/s/Hz{pairing}."]
    if LOSS in paired.cells[0].results:
        notes.append(_REFIT_NOTE)
    if not paired.has_one_objective:
        notes.append(_own_objectives(paired))
    return [*notes, _PAIRING_NOTE] if paired.has_misses else notes


def _own_objectives(paired: PairedCells) -> str:
    keys = [key for key in ("objective", "formulation") if key in paired.sweep.vary]
    labels = {
        ", ".join(paired.sweep.names.value(key, cell.point[key]) for key in keys): cell.objective_label
        for cell in paired.cells
    }
    listed = "; ".join(f"for {name}, {label}" for name, label in labels.items())
    loss = " A loss is in the same unit." if LOSS in paired.cells[0].results else ""
    return f"A row's own objective is: {listed}.{loss}"


def _table(paired: PairedCells) -> Table:
    lines = [_line(paired, cell) for cell in paired.cells]
    return Table([heading for heading, _ in lines[0]], [[text for _, text in line] for line in lines])


def _line(paired: PairedCells, cell: Cell) -> list[tuple[str, str]]:
    """The headings and texts of one row."""
    line = [(setting_heading(key), paired.sweep.names.value(key, value)) for key, value in cell.point.items()]
    line += cell.config.columns.items()
    line.append((short_label(paired.label), with_interval(paired.samples(cell, paired.column))))
    if paired.has_differences:
        line.append(_difference(paired, cell))
    if not paired.has_one_objective:
        line.append(("value of its own objective", with_interval(paired.samples(cell, "objective"))))
    if LOSS in cell.results:
        for heading, column in (("loss from the errors", LOSS), ("as solved, without errors", SOLVED)):
            values = paired.samples(cell, column)
            line.append((heading, with_interval(values[~np.isnan(values)])))
    line.append(("users served", shown_mean(paired.samples(cell, "users_served"))))
    if paired.has_misses:
        line.append(("feasible drops", shown_share(cell.results["feasible"])))
        line.append(("drops in the means", f"{paired.counted[cell].sum():,}"))
    return line


def _difference(paired: PairedCells, cell: Cell) -> tuple[str, str]:
    reference = paired.reference[cell]
    heading = "difference from " + paired.name(reference, list(filter(is_solver_key, cell.point)))
    differences = cell.results[paired.column] - reference.results[paired.column]
    both = paired.counted[cell] & paired.counted[reference]
    return heading, "" if cell is reference else with_interval(differences[both], "+")


def _write_boards(paired: PairedCells, folder: Path, figure: Figure) -> None:
    sweep = paired.sweep
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        for number, cell in enumerate(paired.cells):
            config = config_at(cell.config, cell.point)
            keys = {key: shown(value) for key, value in {**sweep.fixed, **cell.point}.items()}
            settings = {**config.settings, "method": config.method, "options": config.options, **keys}
            means = board_results(cell.results, paired.counted[cell], paired.has_misses)
            means["seconds"] = float(cell.results["seconds"])
            board = Board(folder / f"point{number // len(sweep.configs)}-{config.name}")
            board.finish(settings, means)
            # It gets no run of its own, because programs take every run here for a point.
            if number == 0:
                board.show_plot(figure)
