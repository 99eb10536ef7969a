"""`torchra.sweep`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchra.errors import require
from torchra.experiments.sweep_report import report_sweep
from torchra.io.figure_formats import figure_formats
from torchra.io.scenarios.scenario import Source
from torchra.model.scenario import Scenario
from torchra.report.results import Results
from torchra.sweeps.grid import PreparedSweep
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep, as_grid
from torchra.sweeps.workers import open_workers


def sweep(
    scenario: Scenario | Source,
    vary: Mapping[str, Sequence[Any]],
    methods: Any = "search",
    schemes: Any = "joint",
    *,
    options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_drops: int | None = None,
    out: str | os.PathLike[str] | None = None,
    figures: str | Sequence[str] | None = None,
    **arguments: Any,
) -> Results:
    """Solves the same drops over a grid of scenario values, with each method and each scheme.

    Args:
        scenario: A `Scenario`, or anything that `load_scenario` takes.
        vary: The values of each dotted scenario key, such as `{"radio.power_dbm": [0, 10, 20]}`. A key may also be
            one of the steps and errors of `evaluate`, such as "user_error_m", or a setting of the solver as in
            `compare`. The first key runs along the plot's x axis.
        methods: One method or several, as in `compare`.
        schemes: One scheme or a list, each as in `solve`.
        options: Constants of the methods, as in `compare`.
        workers: How many local processes to use; by default only this one. With more, a script must keep its work
            under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, in place of local workers.
        chunk_drops: The drops in one job; by default up to 128, and many more with `device="cuda"`.
        out: A folder for the results. The same call resumes there after an interruption.
        figures: The format of the figures in `out`: "png", which is the default, "pdf", "svg", or a list.
        **arguments: Further arguments of `solve`, as in `compare`.

    Returns:
        One row for each drop, point of the grid, method and scheme.

    Examples:
        >>> results = torchra.sweep({"random": {"drops": 1}}, {"radio.power_dbm": [0, 20]}, effort=0.2)
        >>> results["radio.power_dbm"].tolist(), bool(results["wsr"][1] > results["wsr"][0])
        ([0, 20], True)
    """
    grid = as_grid(vary)
    for name, number in (("workers", workers), ("chunk_drops", chunk_drops)):
        require(number is None or (isinstance(number, int) and number >= 1), f"{name} must be a whole number from 1")
    formats = figure_formats(figures, has_folder=out is not None)
    configs = make_configs(methods, schemes, options, **arguments)
    prepared = PreparedSweep(Sweep(scenario, grid, configs, {}, chunk_drops), None if out is None else Path(out))
    with open_workers(workers or (None if scheduler else 1), scheduler) as pool:
        return report_sweep(prepared, prepared.run(pool), formats)
