"""An evaluation as a table, files and a plot."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchra.experiments.evaluator import Evaluation
from torchra.io.output import MARKERS, ResultFolder, write_json
from torchra.io.runs.run import versions
from torchra.model.solution import Solution
from torchra.model.statistics import half_width, with_interval
from torchra.report.plots import Series, draw_series, legend_above, new_figure, save_figure
from torchra.report.results import Results, drop_results, short_label, stack_runs, write_columns
from torchra.report.tables import Table

_LABELS = {
    "evaluated": "evaluated",
    "ideal": "exact motors",
    "designed": "before the refit",
    "per_drop": "designed anew, nothing shared",
}


def claim_evaluation_folder(path: Path, force: bool) -> ResultFolder:
    return ResultFolder(path, "evaluation", ("results.csv", "evaluation.png"), force)


def user_rates(solution: Solution) -> np.ndarray:
    return solution.rates[solution.present].numpy()


def report_evaluation(evaluation: Evaluation, folder: ResultFolder | None, settings: Mapping[str, Any]) -> Results:
    """Writes the files, with `settings`, if there is a `folder`. A loss is a design's value minus the evaluated one."""
    built = evaluation.built
    designs = {
        "evaluated": built,
        "ideal": evaluation.ideal,
        "designed": evaluation.designed,
        "per_drop": evaluation.per_drop,
    }
    known = {name: design for name, design in designs.items() if design is not None}
    distinct = {name: design for name, design in known.items() if name == "evaluated" or design is not built}
    records = {name: _record(design, built) for name, design in known.items()}
    columns = stack_runs(
        ({"design": name}, {**drop_results(design), "users_hidden": design.hidden.sum(-1).numpy()})
        for name, design in distinct.items()
    )
    # New columns go last, for programs that read the file by position.
    columns["objective"] = columns.pop("objective")
    if folder is not None:
        with folder.publish() as staging:
            write_columns(staging / "results.csv", columns)
            save_figure(_plot(distinct), staging / "evaluation.png")
            header = {"format": 1, **settings, "drops": len(built), "saved_wsr_error": evaluation.saved_error}
            header |= {"kept": evaluation.kept, "broken_constraints": evaluation.broken}
            write_json(staging / MARKERS["evaluation"], {**header, **records, "versions": versions()})
    rows = [
        (
            _LABELS[name],
            with_interval(design.objective.numpy()),
            "" if design is built else with_interval((design.objective - built.objective).numpy()),
            f"{records[name]['rate_p5']:.2f}",
            f"{records[name]['users_served_mean']:.2f}",
            str(records[name]["users_hidden"]),
        )
        for name, design in distinct.items()
    ]
    label = short_label(built.objective_label)
    headings = ("design", label, "difference from the evaluated design", "5% user rate", "served", "hidden")
    return Results(columns, Table(headings, rows), partial(_plot, distinct), distinct, evaluation_notes(evaluation))


def evaluation_notes(evaluation: Evaluation) -> list[str]:
    """What a reader of the table must know: what was kept of the run, and which constraints the errors break."""
    notes = []
    if evaluation.saved_error is None:
        kept = f"Kept from the run: {', '.join(evaluation.kept)}. The rest is designed anew."
        notes.append(kept if evaluation.kept else "Nothing of the run's design is kept: it is designed anew.")
    for key, drops in evaluation.broken.items():
        notes.append(f"The random errors break the constraint {key} in {drops:,} of {len(evaluation.built):,} drops.")
    return notes


def _record(design: Solution, built: Solution) -> dict[str, Any]:
    loss = (design.wsr - built.wsr).numpy()
    objective_loss = (design.objective - built.objective).numpy()
    return {
        "wsr_mean": float(design.wsr.mean()),
        "wsr_ci95": half_width(design.wsr.numpy()),
        "loss_mean": float(loss.mean()),
        "loss_ci95": half_width(loss),
        "objective_mean": float(design.objective.mean()),
        "objective_loss_mean": float(objective_loss.mean()),
        "objective_loss_ci95": half_width(objective_loss),
        "rate_p5": float(np.percentile(user_rates(design), 5)),
        "users_served_mean": float(design.served.double().mean()),
        "users_hidden": int(design.hidden.sum()),
    }


def _plot(designs: Mapping[str, Solution]) -> Figure:
    figure = new_figure(10, 4)
    shares = np.linspace(0, 1, 501)
    objectives = [design.objective.numpy() for design in designs.values()]
    panels = (
        (objectives, designs["evaluated"].objective_label, "Share of drops below"),
        ([user_rates(design) for design in designs.values()], "User rate (bit/s/Hz)", "Share of users below"),
    )
    for axes, (samples, x_label, y_label) in zip(figure.subplots(1, 2), panels, strict=True):
        curves = [
            Series(_LABELS[name], np.quantile(values, shares, method="inverted_cdf"), shares, None, number, number)
            for number, (name, values) in enumerate(zip(designs, samples, strict=True))
        ]
        draw_series(axes, curves, x_label, y_label, legend=False)
    legend_above(figure, curves, len(curves))
    return figure
