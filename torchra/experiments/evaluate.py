"""`torchra.evaluate`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchra.engine.imperfections import Imperfections
from torchra.errors import require
from torchra.experiments.evaluation_report import claim_evaluation_folder, report_evaluation
from torchra.experiments.evaluator import Evaluator
from torchra.io.figure_formats import figure_formats
from torchra.io.runs.run import Run, load_run
from torchra.io.scenarios.scenario import Source, as_scenario
from torchra.model.scenario import Scenario
from torchra.model.solution import Solution
from torchra.report.results import Results


def evaluate(
    run: Solution | Run | str | os.PathLike[str],
    scenario: Scenario | Source = None,
    *,
    step_deg: float = 0,
    error_deg: float = 0,
    position_error_mm: float = 0,
    user_error_m: float = 0,
    channel_error_db: float | None = None,
    seed: int = 0,
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    figures: str | Sequence[str] | None = None,
    **own: Any,
) -> Results:
    """Evaluates a design again: as it was saved, on other drops, with real motors or with imperfect knowledge.

    Args:
        run: A `Solution`, a `Run`, or a run folder.
        scenario: Other hardware, for which the geometry is kept; or other users, for whom only what the run shared is
            kept. The rest is optimized as the run did.
        step_deg: The motors' resolution, in degrees.
        error_deg: The motors' RMS pointing error, in degrees.
        position_error_mm: The RMS error of each element's position in its panel's plane, in millimetres.
        user_error_m: The RMS distance in metres by which each user has moved since the geometry was set.
        channel_error_db: The power of the errors in the channel to which the beamformers are fitted, relative to the
            channel's own. By default the channel is known exactly.
        seed: Fixes the random errors.
        device: As in `solve`.
        out: A folder for the results.
        force: Whether to replace a finished evaluation in `out`.
        figures: The format of the figures in `out`: "png", which is the default, "pdf", "svg", or a list.
        **own: The run's own method, formulation, objective, options or channel, which no solution or file holds.

    Returns:
        One row for each drop, for the evaluated design and for each design that it is compared with.

    Examples:
        >>> solution = torchra.solve(torchra.load_scenario({"random": {"drops": 2}}), effort=0.2)
        >>> coarse = torchra.evaluate(solution, step_deg=30).solutions["evaluated"]
        >>> bool(coarse.wsr.mean() < solution.wsr.mean())
        True
    """
    require(out is not None or not force, "force replaces an evaluation in the folder `out`; give that too")
    formats = figure_formats(figures, has_folder=out is not None)
    imperfections = Imperfections(step_deg, error_deg, position_error_mm, user_error_m, channel_error_db)
    record: dict[str, Any] = {"run": None, **vars(imperfections), "seed": seed}
    channel = own.pop("channel", None)
    if isinstance(run, str | os.PathLike):
        record["run"] = str(run)
        run = load_run(run, channel=channel)
    elif isinstance(run, Solution):
        run = Run(run.scenario, run, {})
    require(isinstance(run, Run), "evaluate takes a Solution, a Run or a run folder")
    if channel is not None:
        run = Run(run.scenario.with_channel(channel), run.solution, run.summary)
    others = None if scenario is None else as_scenario(scenario)
    evaluator = Evaluator(run, others, **vars(imperfections), seed=seed, device=device, own=own)
    folder = None if out is None else claim_evaluation_folder(Path(out), force)
    return report_evaluation(evaluator.run(), folder, record, formats)
