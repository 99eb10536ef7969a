"""Several methods, schemes and settings on the same drops."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchra.engine.plan import make_plan
from torchra.errors import InputError, require
from torchra.experiments.comparison_report import FILES, Comparison
from torchra.experiments.comparison_rows import Row, comparison_rows
from torchra.experiments.logged import finish_board, solve_on_board
from torchra.io.figure_formats import figure_formats
from torchra.io.output import ResultFolder
from torchra.io.scenarios.scenario import Source, as_scenario
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Solution
from torchra.report.board import Board
from torchra.report.curves import Curves
from torchra.report.results import Results
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep, as_grid


def compare(
    scenario: Scenario | Source = None,
    methods: Any = None,
    schemes: Any = "joint",
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    options: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    figures: str | Sequence[str] | None = None,
    **arguments: Any,
) -> Results:
    """Solves the same drops with each method, each scheme and each value of other settings.

    Args:
        scenario: A `Scenario`, or anything that `load_scenario` takes.
        methods: A list of names and of your own methods, or a dict that gives each the name to show. By default
            "search", "adam", and "ao" if it can solve the problem. With `vary`, the default is "search".
        schemes: One scheme or a list, each as in `solve`.
        vary: The values of any other setting, such as `{"precoder": ["zf", "mrt"]}`. A key is one of the `arguments`
            below, an option, or a dotted scenario key. With several objectives, each design is rated by each of them,
            in the columns "objective_wsr", "objective_secrecy" and so on.
        options: Constants of the methods. Each goes to every method that has it, or as "ao.rounds" to one.
        out: A folder for the tables, the plot and the TensorBoard logs.
        force: Whether to replace a finished comparison in `out`.
        figures: The format of the figures in `out`: "png", which is the default, "pdf", "svg", or a list.
        **arguments: Any of `solve`'s share, objective, precoder, formulation, effort, seed, device, dtype and backend.

    Returns:
        One row for each drop, method, scheme and value. With `vary`, the names in `solutions` read like "precoder=zf",
        or like "adam, precoder=zf" if there are several methods.

    Examples:
        >>> results = torchra.compare({"random": {"drops": 2}}, "search", ["joint", "fixed"], effort=0.2)
        >>> results["scheme"].tolist()
        ['joint', 'joint', 'fixed', 'fixed']
    """
    require(out is not None or not force, "force replaces a comparison in the folder `out`; give that too")
    formats = figure_formats(figures, has_folder=out is not None)
    grid = {} if vary is None else as_grid(vary)
    # A varied key may be one without which the scenario cannot be loaded.
    source = scenario if grid else as_scenario(scenario)
    if methods is None:
        methods = default_methods(source, grid, schemes, arguments)
    rows = comparison_rows(Sweep(source, grid, make_configs(methods, schemes, options, **arguments)))
    return run_comparison(rows, None if out is None else Path(out), force=force, formats=formats)


def default_methods(
    source: Scenario | Source, vary: Mapping[str, Any], schemes: Any, arguments: Mapping[str, Any]
) -> list[str]:
    if vary:
        return ["search"]
    first_drop = as_scenario(source)[:1]
    try:
        for config in make_configs("ao", schemes, None, **arguments):
            make_plan(first_drop, **config.arguments)
    except InputError:
        return ["search", "adam"]
    return ["search", "ao", "adam"]


def run_comparison(
    rows: Sequence[Row],
    path: Path | None,
    *,
    force: bool,
    formats: Sequence[str],
    watch: Callable[[str], Observer] | None = None,
) -> Results:
    """Solves the rows one after another, and writes the comparison to `path` if there is one.

    `watch` gives the observer for a row's name. If that interrupts a row, those finished before it are kept.
    """
    folder = path and ResultFolder(path, "comparison", FILES, force)
    solutions: list[Solution] = []
    curves: list[Curves] = []
    comparison = None
    try:
        for row in rows:
            board = Board(path and path / "tensorboard" / row.name)
            solution = solve_on_board(row.scenario, row.plan, board, watch(row.name) if watch else None)
            if solution.interrupted:
                break
            finish_board(board, row.scenario, solution)
            solutions.append(solution)
            curves.append(board.curves)
    finally:
        # A method that fails does not take the finished ones with it.
        if solutions:
            comparison = Comparison(rows[: len(solutions)], solutions, curves)
            if folder:
                comparison.publish(folder, formats, interrupted=len(solutions) < len(rows))
    if comparison is None:
        raise KeyboardInterrupt
    return comparison.results
