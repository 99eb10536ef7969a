"""An evaluation as a table, files and a plot."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchra.experiments.evaluator import Evaluation
from torchra.io.figure_formats import figure_files
from torchra.io.output import MARKERS, ResultFolder, write_json
from torchra.io.runs.run import versions
from torchra.model.solution import Solution, rate_percentile, user_rates
from torchra.model.statistics import NO_DROPS, half_width, mean, paired_drops, shown_mean, shown_share, with_interval
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, save_figure
from torchra.report.results import Results, drop_results, pairing_notes, short_label, stack_runs, write_columns
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import problem_title, problem_words

_LABELS = {
    "evaluated": "evaluated",
    "ideal": "with no errors",
    "designed": "before the refit",
    "per_drop": "designed anew, nothing shared",
}


def claim_evaluation_folder(path: Path, force: bool) -> ResultFolder:
    return ResultFolder(path, "evaluation", ("results.csv", *figure_files("evaluation")), force)


def report_evaluation(
    evaluation: Evaluation, folder: ResultFolder | None, settings: Mapping[str, Any], formats: Sequence[str]
) -> Results:
    """Writes the files, with `settings`, if there is a `folder`. A design that beats the evaluated one shows a loss."""
    built = evaluation.built
    designs = {
        "evaluated": built,
        "ideal": evaluation.ideal,
        "designed": evaluation.designed,
        "per_drop": evaluation.per_drop,
    }
    known = {name: design for name, design in designs.items() if design is not None}
    distinct = {name: design for name, design in known.items() if name == "evaluated" or design is not built}
    feasible = [design.feasible.numpy() for design in known.values()]
    counted = dict(zip(known, paired_drops(feasible), strict=True))
    records = {name: _record(design, evaluation, counted[name], counted["evaluated"]) for name, design in known.items()}
    columns = stack_runs(
        ({"design": name}, {**drop_results(design), "users_hidden": design.hidden.sum(-1).numpy()})
        for name, design in distinct.items()
    )
    # New columns go last, for programs that read the file by position.
    columns |= {name: columns.pop(name) for name in ("objective", "feasible")}
    if folder is not None:
        with folder.publish() as staging:
            write_columns(staging / "results.csv", columns)
            save_figure(_plot(distinct, counted), staging / "evaluation", formats)
            header = {"format": 1, **settings, "drops": len(built), "saved_wsr_error": evaluation.saved_error}
            header |= {"kept": evaluation.kept, "broken_constraints": evaluation.broken}
            write_json(staging / MARKERS["evaluation"], {**header, **records, "versions": versions()})
    rows = []
    for name, design in distinct.items():
        mask = counted[name]
        difference = (design.objective - built.objective).numpy()[mask & counted["evaluated"]]
        row = {
            "design": _LABELS[name],
            short_label(built.objective_label): with_interval(design.objective.numpy()[mask]),
        }
        row["difference from the evaluated design"] = "" if design is built else with_interval(difference)
        if built.scenario.requirements or not np.all(feasible):
            row["feasible"] = shown_share(design.feasible.numpy())
        row["5% user rate"] = f"{records[name]['rate_p5']:.2f}" if mask.any() else NO_DROPS
        row["served"] = shown_mean(design.served.numpy()[mask])
        row["hidden"] = str(records[name]["users_hidden"])
        rows.append(row)
    table = Table(list(rows[0]), [list(row.values()) for row in rows])
    notes = [*_notes(evaluation), *pairing_notes(feasible)]
    return Results(columns, table, partial(_plot, distinct, counted), distinct, "", notes)


def _notes(evaluation: Evaluation) -> list[str]:
    """What a reader of the table must know: what was kept of the run, and which constraints the errors break."""
    notes = []
    if evaluation.saved_error is None:
        kept = f"Kept from the run: {', '.join(evaluation.kept)}. The rest is designed anew."
        notes.append(kept if evaluation.kept else "Nothing of the run's design is kept: it is designed anew.")
    for key, drops in evaluation.broken.items():
        notes.append(f"The random errors break the constraint {key} in {drops:,} of {len(evaluation.built):,} drops.")
    return notes


def _record(
    design: Solution, evaluation: Evaluation, counted: np.ndarray, counted_of_built: np.ndarray
) -> dict[str, Any]:
    built = evaluation.built
    loss = (design.wsr - built.wsr).numpy()[counted & counted_of_built]
    objective_loss = evaluation.direction * (design.objective - built.objective).numpy()[counted & counted_of_built]
    return {
        "wsr_mean": mean(design.wsr.numpy()[counted]),
        "wsr_ci95": half_width(design.wsr.numpy()[counted]),
        "loss_mean": mean(loss),
        "loss_ci95": half_width(loss),
        "objective_mean": mean(design.objective.numpy()[counted]),
        "objective_loss_mean": mean(objective_loss),
        "objective_loss_ci95": half_width(objective_loss),
        "rate_p5": rate_percentile(design, counted),
        "users_served_mean": mean(design.served.numpy()[counted]),
        "users_hidden": int(design.hidden.sum()),
        "feasible_share": mean(design.feasible.numpy()),
    }


@styled
def _plot(designs: Mapping[str, Solution], counted: Mapping[str, np.ndarray]) -> Figure:
    title = problem_title(problem_words(design.scenario, design.settings) for design in designs.values())
    figure = column_figure(2 * PLOT_HEIGHT, title)
    shares = np.linspace(0, 1, 501)
    objectives = [design.objective.numpy()[counted[name]] for name, design in designs.items()]
    # Rates that all lie on a floor would otherwise get an axis of their rounding errors.
    rates = [user_rates(design, counted[name]).round(6) for name, design in designs.items()]
    labels = [
        _LABELS[name] + ("" if design.feasible.all() else f" ({design.feasible.double().mean():.0%} feasible)")
        for name, design in designs.items()
    ]
    panels = (
        (objectives, designs["evaluated"].objective_label, "Share of drops below"),
        (rates, "User rate (bit/s/Hz)", "Share of users below"),
    )
    for axes, (samples, x_label, y_label) in zip(figure.subplots(2), panels, strict=True):
        quantiles = [np.quantile(x if len(x) else [np.nan], shares, method="inverted_cdf") for x in samples]
        curves = [Series(labels[number], x, shares, None, number, number) for number, x in enumerate(quantiles)]
        draw_series(axes, curves, x_label, y_label)
    add_series_legend(figure, curves)
    return figure
