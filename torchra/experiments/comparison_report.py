"""A finished comparison as a table and files."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchra.experiments.comparison_rows import Row
from torchra.experiments.cross_rating import Rating, cross_ratings
from torchra.io.figure_formats import figure_files
from torchra.io.output import MARKERS, ResultFolder, write_csv, write_json
from torchra.io.runs.run import summarize, versions
from torchra.io.scenarios.resolved import SCENARIO_FILES, write_scenario
from torchra.model.solution import WSR_LABEL, Solution
from torchra.model.statistics import half_width, mean, paired_drops, shown_mean, shown_share, with_interval
from torchra.report.convergence import draw_convergence
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, WSR, Curves
from torchra.report.plots import save_figure
from torchra.report.results import (
    LATEX_FILE,
    Results,
    drop_results,
    pairing_notes,
    short_label,
    stack_runs,
    write_columns,
    write_latex,
)
from torchra.report.setting_names import setting_heading
from torchra.report.tables import Table
from torchra.report.titles import counted, problem_title, problem_words

FILES = ("results.csv", "table.csv", LATEX_FILE, "curves.csv", *figure_files("convergence"), *SCENARIO_FILES)
_CURVE_COLUMNS = ("iteration", "seconds", "wsr_mean", "objective_mean", "feasible_share")
_Values = Sequence[np.ndarray | None]


class Comparison:
    """The rows that were solved. Means take the drops that all rows solved, and differences are from one row."""

    def __init__(self, rows: Sequence[Row], solutions: Sequence[Solution], curves: Sequence[Curves]) -> None:
        self._rows = rows
        self._solutions = solutions
        self._curves = curves
        self._drop_results = [drop_results(solution) for solution in solutions]
        self._feasible = self._each("feasible")
        self._counted = paired_drops(self._feasible)
        self._reference = next((number for number, mask in enumerate(self._feasible) if mask.any()), 0)
        self._ratings = cross_ratings(rows, solutions)
        self._has_one_objective = len(self._ratings) == 1

    def _each(self, column: str) -> list[np.ndarray]:
        return [results[column] for results in self._drop_results]

    def _samples(self, values: _Values, number: int) -> np.ndarray:
        """What enters the mean of one row."""
        own = values[number]
        return np.empty(0) if own is None else own[self._counted[number]]

    def _differences(self, values: _Values, number: int) -> np.ndarray:
        own, reference = values[number], values[self._reference]
        if own is None or reference is None:
            return np.empty(0)
        return (own - reference)[self._counted[number] & self._counted[self._reference]]

    @cached_property
    def results(self) -> Results:
        title = problem_title(problem_words(solution.scenario, solution.settings) for solution in self._solutions)
        drops = len(self._solutions[0])
        curves = {row.label: curves for row, curves in zip(self._rows, self._curves, strict=True)}
        measure = (OBJECTIVE, self._ratings[0].label) if self._has_one_objective else (WSR, WSR_LABEL)
        draw = partial(draw_convergence, curves, *measure, drops, title)
        solutions = {row.key: solution for row, solution in zip(self._rows, self._solutions, strict=True)}
        return Results(self._columns(), self._table(), draw, solutions, self._notes(drops), title)

    def _notes(self, drops: int) -> list[str]:
        pairing = pairing_notes(self._feasible)
        means = "Means" if pairing else f"Means over {counted(drops, 'drop')}"
        notes = [f"{means}, with 95% intervals. Rates are in bit/s/Hz, and differences are paired by drop.", *pairing]
        if any(values is None for rating in self._ratings for values in rating.values):
            notes.append(
                "A cell is empty where its objective cannot rate that design: the two compute rates in different ways, "
                "or the design leaves a user without the rate that the objective needs."
            )
        if any("random.seed" in row.varied for row in self._rows):
            notes.append("Rows with another seed have other drops, so their differences are those of unpaired samples.")
        return notes

    def _columns(self) -> dict[str, np.ndarray]:
        runs = []
        for number, (row, results) in enumerate(zip(self._rows, self._drop_results, strict=True)):
            unrated = np.full(len(results["wsr"]), math.nan)
            rated = {name: unrated if x[number] is None else x[number] for name, x in self._rated_columns().items()}
            runs.append((row.columns, results | rated))
        return stack_runs(runs)

    def _rated_columns(self) -> dict[str, Any]:
        return {} if self._has_one_objective else {f"objective_{x.name}": x.values for x in self._ratings}

    def _table(self) -> Table:
        lines = [self._line(number) for number in range(len(self._rows))]
        return Table([heading for heading, _ in lines[0]], [[cell for _, cell in line] for line in lines])

    def _line(self, number: int) -> list[tuple[str, str]]:
        """The headings and cells of one row."""
        solution = self._solutions[number]
        line = [(setting_heading(key), cell) for key, cell in self._rows[number].cells.items()]
        for rating in self._ratings:
            line += self._rating_cells(rating, number)
        if all(rating.label != WSR_LABEL for rating in self._ratings):
            cells = self._rating_cells(Rating("wsr", WSR_LABEL, self._each("wsr")), number)
            line += cells[:1] if self._has_one_objective else cells
        if any(row.scenario.requirements for row in self._rows) or not np.all(self._feasible):
            line.append(("feasible drops", shown_share(self._feasible[number])))
        line.append(("users served", shown_mean(self._samples(self._each("users_served"), number))))
        line.append(("weakest rate", shown_mean(self._samples(self._each("weakest_rate"), number))))
        line.append(("ms per drop", f"{1e3 * solution.seconds / len(solution):.1f}"))
        return line

    def _rating_cells(self, rating: Rating, number: int) -> list[tuple[str, str]]:
        is_rated = rating.values[number] is not None
        # A design that neglects an objective may leave it at 1e-7, which needs no digits beside the others.
        size = max(float(np.abs(values).mean()) for values in rating.values if values is not None)
        value = with_interval(self._samples(rating.values, number), size=size) if is_rated else ""
        cells = [(short_label(rating.label), value)]
        if len(self._rows) > 1 and rating.values[self._reference] is not None:
            has_difference = is_rated and number != self._reference
            differences = self._differences(rating.values, number)
            difference = with_interval(differences, "+", None if self._has_one_objective else size)
            cells.append((f"difference from row {self._reference + 1}", difference if has_difference else ""))
        return cells

    def publish(self, folder: ResultFolder, formats: Sequence[str], *, interrupted: bool) -> None:
        with folder.publish() as staging:
            write_scenario(staging, self._rows[0].scenario)
            write_columns(staging / "results.csv", self.results)
            means = [self._means(number) for number in range(len(self._rows))]
            write_csv(staging / "table.csv", list(means[0]), [list(row.values()) for row in means])
            write_latex(staging, self.results, folder.path.name)
            points = (
                (*row.columns.values(), iteration, seconds, point[WSR], point[OBJECTIVE], point[FEASIBLE_SHARE])
                for row, curves in zip(self._rows, self._curves, strict=True)
                for iteration, seconds, point in zip(*curves.merged(), strict=True)
            )
            write_csv(staging / "curves.csv", (*self._rows[0].columns, *_CURVE_COLUMNS), points)
            save_figure(self.results.plot(), staging / "convergence", formats)
            runs = {
                row.name: summarize(row.scenario, solution) | ({"varied": row.varied} if row.varied else {})
                for row, solution in zip(self._rows, self._solutions, strict=True)
            }
            record = {"format": 1, "interrupted": interrupted, "runs": runs, "versions": versions()}
            write_json(staging / MARKERS["comparison"], record)

    def _means(self, number: int) -> dict[str, Any]:
        """One row of `table.csv`."""
        wsr, objective = self._each("wsr"), self._each("objective")
        # The difference between the values of two objectives has no meaning.
        comparable = objective if self._has_one_objective else [None] * len(objective)
        means = {
            **self._rows[number].columns,
            **_statistics("wsr", self._samples(wsr, number)),
            **_statistics("difference", self._differences(wsr, number)),
            "users_served_mean": mean(self._samples(self._each("users_served"), number)),
            "weakest_rate_mean": mean(self._samples(self._each("weakest_rate"), number)),
            "seconds": self._solutions[number].seconds,
            **_statistics("objective", self._samples(objective, number)),
            **_statistics("objective_difference", self._differences(comparable, number)),
            "feasible_share": mean(self._feasible[number]),
            "paired_drops": int(self._counted[number].sum()),
        }
        for name, values in self._rated_columns().items():
            means |= _statistics(name, self._samples(values, number))
            means |= _statistics(f"{name}_difference", self._differences(values, number))
        return means


def _statistics(name: str, values: np.ndarray) -> Mapping[str, float | None]:
    return {f"{name}_mean": mean(values), f"{name}_ci95": half_width(values)}
