"""A finished sweep as a plot, a table and TensorBoard hyperparameters."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchra.io.output import writing
from torchra.model.solution import WSR_LABEL
from torchra.model.statistics import paired_drops, shown_mean, shown_share, with_interval
from torchra.report.board import Board
from torchra.report.plots import DASHES, PLOT_HEIGHT, Series, add_series_legend, draw_series, mean_series, save_figure
from torchra.report.results import Results, board_results, short_label, write_latex
from torchra.report.setting_names import SettingNames, axis_label, setting_heading
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import counted, problem_title
from torchra.sweeps.grid import Cell, PreparedSweep, cell_columns
from torchra.sweeps.jobs import LOSS
from torchra.sweeps.method_config import labels
from torchra.sweeps.points import Sweep, shown
from torchra.sweeps.solver_settings import config_at, is_solver_key

_PAIRING_NOTE = (
    "At each point, the means take only the drops that meet the requirements in every row that has any. "
    "These drops may differ from point to point, so a mean can improve because the hard drops have left it."
)


def report_sweep(prepared: PreparedSweep, cells: Sequence[Cell], formats: Sequence[str]) -> Results:
    """Also writes the plot, the table and the TensorBoard logs, if the sweep has a folder."""
    report = _Report(prepared.sweep, cells)
    results = Results(cell_columns(cells), report.table(), report.plot, {}, report.title, report.notes())
    if prepared.path is not None:
        write_latex(prepared.path, results, prepared.path.name)
        figure = results.plot()
        save_figure(figure, prepared.path / "sweep", formats)
        report.write_boards(prepared.path / "tensorboard", figure)
    return results


class _Report:
    """Cells that solve the same problem are paired: their means take the same drops, and differ from the first's."""

    def __init__(self, sweep: Sweep, cells: Sequence[Cell]) -> None:
        self._sweep = sweep
        self._cells = cells
        self._names = SettingNames(sweep.vary)
        self.title = problem_title(cell.problem for cell in cells)
        self._has_misses = not all(cell.results["feasible"].all() for cell in cells)
        # The values of several objectives share no axis, but each design has a WSR.
        self._has_one_objective = not any(len(sweep.vary.get(key, ())) > 1 for key in ("objective", "formulation"))
        self._column = "objective" if self._has_one_objective else "wsr"
        self._label = cells[0].objective_label if self._has_one_objective else WSR_LABEL
        groups = defaultdict(list)
        for cell in cells:
            groups[sweep.problem_of(cell.point)].append(cell)
        self._reference = {cell: group[0] for group in groups.values() for cell in group}
        self._counted: dict[Cell, np.ndarray] = {}
        for group in groups.values():
            self._counted.update(zip(group, paired_drops([cell.results["feasible"] for cell in group]), strict=True))
        self._has_differences = len(groups) < len(cells)

    def _samples(self, cell: Cell, column: str) -> np.ndarray:
        return cell.results[column][self._counted[cell]]

    def _drops(self) -> str:
        counts = {len(cell.results["wsr"]) for cell in self._cells}
        return ("" if len(counts) == 1 else f"{min(counts):,} to ") + counted(max(counts), "drop")

    def notes(self) -> list[str]:
        means = "Means" if self._has_misses else f"Means over {self._drops()}"
        paired = ", and differences are paired by drop" if self._has_differences else ""
        notes = [f"{means}, with 95% intervals. Rates are in bit/s/Hz{paired}."]
        return [*notes, _PAIRING_NOTE] if self._has_misses else notes

    def table(self) -> Table:
        lines = [self._line(cell) for cell in self._cells]
        return Table([heading for heading, _ in lines[0]], [[text for _, text in line] for line in lines])

    def _line(self, cell: Cell) -> list[tuple[str, str]]:
        """The headings and texts of one row."""
        line = [(setting_heading(key), self._names.value(key, value)) for key, value in cell.point.items()]
        line += cell.config.columns.items()
        line.append((short_label(self._label), with_interval(self._samples(cell, self._column))))
        if self._has_differences:
            line.append(self._difference(cell))
        if not self._has_one_objective:
            line.append(("value of its own objective", with_interval(self._samples(cell, "objective"))))
        if LOSS in cell.results:
            losses = self._samples(cell, LOSS)
            line.append(("loss from the errors", with_interval(losses[~np.isnan(losses)])))
        line.append(("users served", shown_mean(self._samples(cell, "users_served"))))
        if self._has_misses:
            line.append(("feasible drops", shown_share(cell.results["feasible"])))
            line.append(("drops in the means", f"{self._counted[cell].sum():,}"))
        return line

    def _difference(self, cell: Cell) -> tuple[str, str]:
        reference = self._reference[cell]
        heading = "difference from " + self._name(reference, list(filter(is_solver_key, cell.point)))
        differences = cell.results[self._column] - reference.results[self._column]
        both = self._counted[cell] & self._counted[reference]
        return heading, "" if cell is reference else with_interval(differences[both], "+")

    def _name(self, cell: Cell, keys: Sequence[str]) -> str:
        """Its method and scheme, and its values of the `keys`, without what all cells have in common."""
        configs = self._sweep.configs
        phrases = [self._names.phrase(key, cell.point[key]) for key in keys]
        label = next(label for config, label in zip(configs, labels(configs), strict=True) if config is cell.config)
        return ", ".join([label, *phrases] if len(configs) > 1 or not phrases else phrases)

    def write_boards(self, folder: Path, figure: Figure) -> None:
        sweep = self._sweep
        with writing(folder):
            shutil.rmtree(folder, ignore_errors=True)
            for number, cell in enumerate(self._cells):
                config = config_at(cell.config, cell.point)
                keys = {key: shown(value) for key, value in {**sweep.fixed, **cell.point}.items()}
                settings = {**config.settings, "method": config.method, "options": config.options, **keys}
                means = board_results(cell.results, self._counted[cell], self._has_misses)
                means["seconds"] = float(cell.results["seconds"])
                board = Board(folder / f"point{number // len(sweep.configs)}-{config.name}")
                board.finish(settings, means)
                # It gets no run of its own, because programs take every run here for a point.
                if number == 0:
                    board.show_plot(figure)

    @styled
    def plot(self) -> Figure:
        x_label = axis_label(next(iter(self._sweep.vary)))
        curves = self._series({cell: self._samples(cell, self._column) for cell in self._cells})
        figure = column_figure((1.7 if self._has_misses else 1.1) * PLOT_HEIGHT, self.title)
        if self._has_misses:
            above, below = figure.subplots(2, 1, sharex=True, height_ratios=[5, 2])
            subtitle = "Means with 95% intervals, over the drops that are feasible for all curves at that point"
            draw_series(above, curves, "", self._label, subtitle)
            shares = self._series({cell: 100.0 * cell.results["feasible"] for cell in self._cells})
            shares = [curve._replace(band=None) for curve in shares]
            draw_series(below, shares, x_label, "Feasible (%)", f"Of {self._drops()}")
            below.set_ylim(-5, 105)
        else:
            draw_series(
                figure.subplots(), curves, x_label, self._label, f"Means of {self._drops()}, with 95% intervals"
            )
        add_series_legend(figure, curves)
        return figure

    def _series(self, samples: dict[Cell, np.ndarray]) -> list[Series]:
        """The first key runs along x. Each method and scheme has a colour, and each setting of the others a dash."""
        along, *others = self._sweep.vary
        is_numeric = all(type(value) in (int, float) for value in self._sweep.vary[along])
        runs = len(self._sweep.configs)
        # The cells are in the order of the grid, so those of one curve are this far apart.
        count = len(self._cells) // len(self._sweep.vary[along])
        settings = count // runs
        curves: list[Series] = []
        for run in range(runs):
            for setting in range(settings):
                own = self._cells[setting * runs + run :: count]
                own = sorted(own, key=lambda cell: cell.point[along]) if is_numeric else own
                x = [cell.point[along] if is_numeric else self._names.value(along, cell.point[along]) for cell in own]
                has_two_levels = runs > 1 and 1 < settings <= len(DASHES)
                look = (run, setting) if has_two_levels else (len(curves), len(curves))
                curves.append(mean_series(self._name(own[0], others), x, [samples[cell] for cell in own], *look))
        return curves
