"""`torchra evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from torchra.cli import flags, terminal


def evaluate(
    run_folder: Annotated[Path, typer.Argument(metavar="RUN", help="A folder that solve wrote.")],
    scenario_file: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO", help="Other drops to judge it on.")
    ] = None,
    step_deg: Annotated[float, typer.Option(metavar="DEG", help="Round every motor angle to this resolution.")] = 0,
    error_deg: Annotated[
        float, typer.Option(metavar="DEG", help="Turn each panel and each element at random by this RMS angle.")
    ] = 0,
    position_error_mm: Annotated[
        float, typer.Option(metavar="MM", help="Shift each element at random by this RMS distance.")
    ] = 0,
    user_error_m: Annotated[
        float, typer.Option(metavar="M", help="Move each user at random by this RMS distance.")
    ] = 0,
    channel_error_db: Annotated[
        float | None,
        typer.Option(metavar="DB", help="Fit the beamformers to a channel with errors of this relative power."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the random errors.")] = 0,
    method: Annotated[
        str | None, typer.Option(metavar="module:Name", help="The run's method, if it is your own.")
    ] = None,
    formulation: flags.OwnFormulation = None,
    channel: flags.OwnChannel = None,
    out: flags.Out = None,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    settings: flags.Settings = None,
    figures: flags.Figures = "png",
    force: flags.Force = False,
) -> None:
    """Judge a saved run on other drops, with real motors, or with imperfect knowledge.

    On the same users with other hardware it keeps the geometry. On other users it keeps what the run shared and
    optimizes the rest. With no SCENARIO, --set changes the run's own, so --set random.seed=1 draws new users.
    """
    overrides = flags.assignments("--set", settings)
    from torchra.engine.imperfections import Imperfections
    from torchra.experiments.evaluation_report import claim_evaluation_folder, report_evaluation
    from torchra.experiments.evaluator import Evaluator
    from torchra.io.figure_formats import figure_formats
    from torchra.io.runs.run import load_run
    from torchra.io.scenarios.resolved import SCENARIO_FILE
    from torchra.io.scenarios.scenario import load_scenario
    from torchra.report.results import summary_notes, summary_table

    formats = figure_formats(figures)
    flags.use_threads(threads)
    run = load_run(run_folder, channel=channel)
    own = {name: value for name, value in (("method", method), ("formulation", formulation)) if value}
    scenario = None
    if scenario_file or overrides:
        scenario = load_scenario(scenario_file or run_folder / SCENARIO_FILE, overrides, channel=channel)
    imperfections = Imperfections(step_deg, error_deg, position_error_mm, user_error_m, channel_error_db)
    evaluator = Evaluator(run, scenario, **vars(imperfections), seed=seed, device=device, own=own)
    folder = claim_evaluation_folder(out or flags.new_folder("evaluate"), force)
    with terminal.watching() as watch:
        evaluation = evaluator.run(watch)
    record = {"run": str(run_folder), "scenario": scenario_file and str(scenario_file), "set": overrides}
    results = report_evaluation(evaluation, folder, {**record, **vars(imperfections), "seed": seed}, formats)
    terminal.show_table(*summary_table(results))
    for note in summary_notes(results):
        terminal.say(note)
    if evaluation.saved_error is not None:
        terminal.say(
            f"The WSR recomputed from the files differs from the saved one by at most {evaluation.saved_error:.1e}."
        )
        if evaluation.saved_error > 1e-6 * max(1.0, float(run.solution.wsr.max())):
            terminal.complain(f"warning: {run_folder}: its scenario and solution do not agree; one of them was changed")
    if run.solution.interrupted:
        terminal.say("The run was interrupted, so its designs are not final.")
    terminal.say(f"The evaluation is in {folder.path}: results.csv, table.tex and evaluation.{formats[0]}.")
