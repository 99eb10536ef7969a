"""A finished comparison as a table, files and a plot."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchra.io.figure_formats import figure_files
from torchra.io.output import MARKERS, ResultFolder, write_csv, write_json
from torchra.io.runs.run import summarize, versions
from torchra.io.scenarios.resolved import SCENARIO_FILES, write_scenario
from torchra.model.scenario import Scenario
from torchra.model.solution import WSR_LABEL, Solution
from torchra.model.statistics import half_width, mean, paired_drops, shown_mean, shown_share, with_interval
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, Curves
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, save_figure
from torchra.report.results import drop_results, short_label, stack_runs, write_columns
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import counted, problem_title, problem_words
from torchra.sweeps.method_config import MethodConfig, labels

_FILES = ("results.csv", "table.csv", "curves.csv", *figure_files("convergence"), *SCENARIO_FILES)
_CURVE_COLUMNS = ("method", "scheme", "iteration", "seconds", "wsr_mean", "objective_mean", "feasible_share")
_COMPARED = ("wsr", "objective")


class _Entry(NamedTuple):
    config: MethodConfig
    solution: Solution
    curves: Curves


def _columns(entries: Sequence[_Entry]) -> dict[str, Any]:
    return stack_runs((entry.config.columns, drop_results(entry.solution)) for entry in entries)


def _feasible(entries: Sequence[_Entry]) -> list[np.ndarray]:
    return [entry.solution.feasible.numpy() for entry in entries]


def _reference(entries: Sequence[_Entry]) -> int:
    """The first run that has a feasible drop."""
    return next((number for number, mask in enumerate(_feasible(entries)) if mask.any()), 0)


def _paired(entries: Sequence[_Entry]) -> list[dict[str, np.ndarray]]:
    """Each run's results in the drops that all solved, with the differences from the reference run."""
    masks = paired_drops(_feasible(entries))
    reference = _reference(entries)
    first = drop_results(entries[reference].solution)
    runs = []
    for entry, mask in zip(entries, masks, strict=True):
        results = drop_results(entry.solution)
        both = mask & masks[reference]
        differences = {f"{name}_difference": (results[name] - first[name])[both] for name in _COMPARED}
        runs.append({name: values[mask] for name, values in results.items()} | differences)
    return runs


def _table(entries: Sequence[_Entry]) -> Table:
    reference = _reference(entries)
    first = entries[reference].solution
    shows_share = first.scenario.requirements or not all(mask.all() for mask in _feasible(entries))
    rows = []
    for (config, solution, _), results in zip(entries, _paired(entries), strict=True):
        row = config.columns | {"objective": with_interval(results["objective"])}
        row["difference"] = "" if solution is first else with_interval(results["objective_difference"], "+")
        if first.objective_label != WSR_LABEL:
            row["WSR"] = with_interval(results["wsr"])
        if shows_share:
            row["feasible"] = shown_share(solution.feasible.numpy())
        row["served"] = shown_mean(results["users_served"])
        row["weakest"] = shown_mean(results["weakest_rate"])
        row["ms per drop"] = f"{1e3 * solution.seconds / len(solution):.1f}"
        rows.append(row)
    headings = {"objective": short_label(first.objective_label), "difference": "against first"}
    if reference:
        headings["difference"] = f"against row {reference + 1}"
    return Table([headings.get(key, key) for key in rows[0]], [list(row.values()) for row in rows])


def _publish(
    folder: ResultFolder, scenario: Scenario, entries: Sequence[_Entry], formats: Sequence[str], interrupted: bool
) -> None:
    with folder.publish() as staging:
        write_scenario(staging, scenario)
        write_columns(staging / "results.csv", _columns(entries))
        paired = zip(entries, _paired(entries), strict=True)
        means = [entry.config.columns | _means(entry.solution, results) for entry, results in paired]
        write_csv(staging / "table.csv", list(means[0]), [list(row.values()) for row in means])
        points = (
            (config.method, config.scheme, iteration, seconds, point[0], point[OBJECTIVE], point[FEASIBLE_SHARE])
            for config, _, curves in entries
            for iteration, seconds, point in zip(*curves.merged(), strict=True)
        )
        write_csv(staging / "curves.csv", _CURVE_COLUMNS, points)
        save_figure(_plot(entries), staging / "convergence", formats)
        runs = {entry.config.name: summarize(scenario, entry.solution) for entry in entries}
        record = {"format": 1, "interrupted": interrupted, "runs": runs, "versions": versions()}
        write_json(staging / MARKERS["comparison"], record)


def _means(solution: Solution, results: Mapping[str, np.ndarray]) -> dict[str, float | None]:
    def statistics(name: str, values: np.ndarray) -> dict[str, float | None]:
        return {f"{name}_mean": mean(values), f"{name}_ci95": half_width(values)}

    return {
        **statistics("wsr", results["wsr"]),
        **statistics("difference", results["wsr_difference"]),
        "users_served_mean": mean(results["users_served"]),
        "weakest_rate_mean": mean(results["weakest_rate"]),
        "seconds": solution.seconds,
        **statistics("objective", results["objective"]),
        **statistics("objective_difference", results["objective_difference"]),
        "feasible_share": mean(solution.feasible.numpy()),
        "paired_drops": len(results["wsr"]),
    }


@styled
def _plot(entries: Sequence[_Entry]) -> Figure:
    first = entries[0].solution
    by_iteration, by_time, shares = [], [], []
    for number, (label, entry) in enumerate(zip(labels([entry.config for entry in entries]), entries, strict=True)):
        iterations, seconds, means = entry.curves.merged()
        by_iteration.append(Series(label, iterations, means[:, OBJECTIVE], None, number, number))
        by_time.append(Series(label, 1e3 * seconds / len(first), means[:, OBJECTIVE], None, number, number))
        shares.append(Series(label, iterations, 100 * means[:, FEASIBLE_SHARE], None, number, number))
    has_misses = any((share.y < 100).any() for share in shares)
    title = problem_title(problem_words(entry.solution.scenario, entry.solution.settings) for entry in entries)
    figure = column_figure((2 + has_misses) * PLOT_HEIGHT, title)
    drops = counted(len(first), "drop")
    subtitle = "Mean of each run's feasible drops; not paired" if has_misses else f"Mean of {drops}"
    above, below, *others = figure.subplots(2 + has_misses)
    below.sharey(above)
    for axes in others:
        draw_series(axes, shares, "Iteration", "Feasible drops (%)", f"Of {drops}")
        axes.set_ylim(-3, 103)
    draw_series(above, by_iteration, "Iteration (AO: round; others: step)", first.objective_label, subtitle)
    draw_series(below, by_time, "Time per drop (ms)", first.objective_label)
    # A slope between two reports would show values that were never measured.
    for line in (line for axes in figure.axes for line in axes.lines):
        line.set_drawstyle("steps-post")
    for axes in (above, *others):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(left=0)
    # A logarithmic axis cannot be drawn without a point.
    if any(np.isfinite(curve.y).any() for curve in by_time):
        below.set_xscale("log")
    add_series_legend(figure, by_time)
    return figure
