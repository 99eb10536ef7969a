"""Several methods and schemes on the same drops."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchra.engine.plan import make_plan
from torchra.errors import InputError, require
from torchra.experiments.comparison_report import _FILES, _columns, _Entry, _feasible, _plot, _publish, _table
from torchra.experiments.logged import finish_board, solve_on_board
from torchra.io.figure_formats import figure_formats
from torchra.io.output import ResultFolder
from torchra.io.scenarios.scenario import Source, as_scenario
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer
from torchra.report.board import Board
from torchra.report.results import Results, pairing_notes
from torchra.sweeps.method_config import MethodConfig, labels, make_configs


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
