"""Several methods and schemes on the same drops."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchra.engine.plan import make_plan
from torchra.errors import InputError, require
from torchra.experiments.logged import finish_board, solve_on_board
from torchra.io.figure_formats import figure_files, figure_formats
from torchra.io.output import MARKERS, ResultFolder, write_csv, write_json
from torchra.io.runs.run import summarize, versions
from torchra.io.scenarios.resolved import SCENARIO_FILES, write_scenario
from torchra.io.scenarios.scenario import Source, as_scenario
from torchra.model.scenario import Scenario
from torchra.model.solution import WSR_LABEL, Observer, Solution
from torchra.model.statistics import half_width, mean, paired_drops, shown_mean, shown_share, with_interval
from torchra.report.board import Board
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, Curves
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, save_figure
from torchra.report.results import Results, drop_results, pairing_notes, short_label, stack_runs, write_columns
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import counted, problem_title, problem_words
from torchra.sweeps.method_config import MethodConfig, labels, make_configs

_FILES = ("results.csv", "table.csv", "curves.csv", *figure_files("convergence"), *SCENARIO_FILES)
_CURVE_COLUMNS = ("method", "scheme", "iteration", "seconds", "wsr_mean", "objective_mean", "feasible_share")
_COMPARED = ("wsr", "objective")


class _Entry(NamedTuple):
    config: MethodConfig
    solution: Solution
    curves: Curves


def compare(
    scenario: Scenario | Source = None,
    methods: Any = None,
    schemes: Any = "joint",
    *,
    options: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    figures: str | Sequence[str] | None = None,
    **arguments: Any,
) -> Results:
    """Solves the same drops with each method and each scheme.

    Args:
        scenario: A `Scenario`, or anything that `load_scenario` takes.
        methods: A list of names and of your own methods, or a dict that gives each the name to show. By default
            "search", "adam", and "ao" if it can solve the problem.
        schemes: One scheme or a list, each as in `solve`.
        options: Constants of the methods. Each goes to every method that has it, or as "ao.rounds" to one.
        out: A folder for the tables, the plot and the TensorBoard logs.
        force: Whether to replace a finished comparison in `out`.
        figures: The format of the figures in `out`: "png", which is the default, "pdf", "svg", or a list.
        **arguments: Any of `solve`'s share, objective, precoder, formulation, effort, seed, device, dtype and backend.

    Returns:
        One row for each drop, method and scheme.

    Examples:
        >>> results = torchra.compare({"random": {"drops": 2}}, "search", ["joint", "fixed"], effort=0.2)
        >>> results["scheme"].tolist()
        ['joint', 'joint', 'fixed', 'fixed']
    """
    require(out is not None or not force, "force replaces a comparison in the folder `out`; give that too")
    formats = figure_formats(figures, has_folder=out is not None)
    scenario = as_scenario(scenario)
    configs = choose_configs(scenario, methods, schemes, options, **arguments)
    return run_comparison(scenario, configs, None if out is None else Path(out), force=force, formats=formats)


def choose_configs(
    scenario: Scenario, methods: Any, schemes: Any, options: Mapping[str, Any] | None, **common: Any
) -> list[MethodConfig]:
    if methods is None:
        methods = ["search", "ao", "adam"]
        try:
            for config in make_configs("ao", schemes, None, **common):
                make_plan(scenario[:1], **config.arguments)
        except InputError:
            methods.remove("ao")
    return make_configs(methods, schemes, options, **common)


def run_comparison(
    scenario: Scenario,
    configs: Sequence[MethodConfig],
    path: Path | None,
    *,
    force: bool,
    formats: Sequence[str],
    watch: Callable[[str], Observer] | None = None,
) -> Results:
    """Runs the methods one after another, and writes the comparison to `path` if there is one.

    `watch` gives the observer for a run's name. If that interrupts a run, those finished before it are kept.
    """
    plans = [make_plan(scenario, **config.arguments) for config in configs]
    folder = path and ResultFolder(path, "comparison", _FILES, force)
    entries: list[_Entry] = []
    try:
        for config, plan in zip(configs, plans, strict=True):
            board = Board(path and path / "tensorboard" / config.name)
            solution = solve_on_board(scenario, plan, board, watch(config.name) if watch else None)
            if solution.interrupted:
                break
            finish_board(board, scenario, solution)
            entries.append(_Entry(config, solution, board.curves))
    finally:
        # A method that fails does not take the finished ones with it.
        if folder and entries:
            _publish(folder, scenario, entries, formats, interrupted=len(entries) < len(plans))
    if not entries:
        raise KeyboardInterrupt
    solutions = dict(zip(labels(configs), (entry.solution for entry in entries), strict=False))
    return Results(
        _columns(entries), _table(entries), partial(_plot, entries), solutions, pairing_notes(_feasible(entries))
    )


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
