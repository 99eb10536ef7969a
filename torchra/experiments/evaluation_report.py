"""An evaluation as a table, files and a plot."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchra.experiments.evaluation_rows import design_labels, designs_of, repeated_designs
from torchra.experiments.evaluator import Evaluation
from torchra.io.figure_formats import figure_files
from torchra.io.output import MARKERS, ResultFolder, write_json
from torchra.io.runs.run import versions
from torchra.model.solution import Solution, rate_percentile, user_rates
from torchra.model.statistics import NO_DROPS, half_width, mean, paired_drops, shown_mean, shown_share, with_interval
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, save_figure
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
from torchra.report.style import column_figure, styled
from torchra.report.tables import Table
from torchra.report.titles import counted, problem_title, problem_words


class _Row(NamedTuple):
    """A design in the table and the plot, with the drops (D,) that enter its means."""

    label: str
    design: Solution
    counted: np.ndarray


def claim_evaluation_folder(path: Path, force: bool) -> ResultFolder:
    return ResultFolder(path, "evaluation", ("results.csv", LATEX_FILE, *figure_files("evaluation")), force)


def report_evaluation(
    evaluation: Evaluation, folder: ResultFolder | None, settings: Mapping[str, Any], formats: Sequence[str]
) -> Results:
    """Writes the files, with `settings`, if there is a `folder`. A design that beats the evaluated one shows a loss."""
    known = designs_of(evaluation)
    distinct = {name: x for name, x in known.items() if name == "evaluated" or x is not evaluation.built}
    repeats = repeated_designs(distinct)
    labels = design_labels(evaluation)
    feasible = [design.feasible.numpy() for design in known.values()]
    masks = dict(zip(known, paired_drops(feasible), strict=True))
    rows = [_Row(labels[name], design, masks[name]) for name, design in distinct.items() if name not in repeats]
    # Only the evaluated design's settings name the precoder of a refit.
    title = problem_title([problem_words(evaluation.designed.scenario, evaluation.built.settings | {"share": None})])
    notes = _notes(evaluation, pairing_notes(feasible))
    for name, other in repeats.items():
        if name != "designed":
            notes.append(f"The row of {labels[other]} also stands for {labels[name]}, which gives the same result.")
    results = Results(_columns(distinct), _table(rows), partial(_plot, rows, title), distinct, notes, title)
    if folder is not None:
        records = {name: _record(design, evaluation, masks[name], masks["evaluated"]) for name, design in known.items()}
        header = {"format": 1, **settings, "drops": len(evaluation.built), "saved_wsr_error": evaluation.saved_error}
        header |= {"kept": evaluation.kept, "broken_constraints": evaluation.broken}
        with folder.publish() as staging:
            write_columns(staging / "results.csv", results)
            write_latex(staging, results, folder.path.name)
            save_figure(results.plot(), staging / "evaluation", formats)
            write_json(staging / MARKERS["evaluation"], {**header, **records, "versions": versions()})
    return results


def _columns(designs: Mapping[str, Solution]) -> dict[str, np.ndarray]:
    columns = stack_runs(
        ({"design": name}, {**drop_results(design), "users_hidden": design.hidden.sum(-1).numpy()})
        for name, design in designs.items()
    )
    # New columns go last, for programs that read the file by position.
    columns |= {name: columns.pop(name) for name in ("objective", "feasible")}
    return columns


def _table(rows: Sequence[_Row]) -> Table:
    first = rows[0]
    shows_share = first.design.scenario.requirements or not all(row.design.feasible.all() for row in rows)
    shows_hidden = any(row.design.hidden.any() for row in rows)
    lines = []
    for label, design, mask in rows:
        line = {"design": label, short_label(design.objective_label): with_interval(design.objective.numpy()[mask])}
        if len(rows) > 1:
            difference = (design.objective - first.design.objective).numpy()[mask & first.counted]
            line["difference from row 1"] = "" if design is first.design else with_interval(difference, "+")
        if shows_share:
            line["feasible drops"] = shown_share(design.feasible.numpy())
        line["5th percentile of the rates"] = f"{rate_percentile(design, mask):.2f}" if mask.any() else NO_DROPS
        line["users served"] = shown_mean(design.served.numpy()[mask])
        if shows_hidden:
            line["users behind the array, in all drops"] = f"{int(design.hidden.sum()):,}"
        lines.append(line)
    return Table(list(lines[0]), [list(line.values()) for line in lines])


def _notes(evaluation: Evaluation, pairing: Sequence[str]) -> list[str]:
    """What a reader of the table must know: what was kept of the run, and which constraints the errors break."""
    drops = counted(len(evaluation.built), "drop")
    notes = [f"Means{'' if pairing else f' over {drops}'}, with 95% intervals. Rates are in bit/s/Hz.", *pairing]
    if evaluation.saved_error is None:
        kept = f"Kept from the run: {', '.join(evaluation.kept)}. The rest is designed anew."
        notes.append(kept if evaluation.kept else "Nothing of the run's design is kept: it is designed anew.")
    if evaluation.imperfections:
        notes.append("The beamformers are fitted again by search, both with and without the errors.")
    for key, count in evaluation.broken.items():
        notes.append(f"The random errors break the constraint {key} in {count:,} of {drops}.")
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
def _plot(rows: Sequence[_Row], title: str) -> Figure:
    figure = column_figure(2 * PLOT_HEIGHT, title)
    shares = np.linspace(0, 1, 501)
    objectives = [design.objective.numpy()[mask] for _, design, mask in rows]
    # Rates that all lie on a floor would otherwise get an axis of their rounding errors.
    rates = [user_rates(design, mask).round(6) for _, design, mask in rows]
    labels = [
        label + ("" if design.feasible.all() else f" ({design.feasible.double().mean():.0%} feasible)")
        for label, design, _ in rows
    ]
    panels = (
        (objectives, rows[0].design.objective_label, "Share of drops below"),
        (rates, "User rate (bit/s/Hz)", "Share of users below"),
    )
    for axes, (samples, x_label, y_label) in zip(figure.subplots(2), panels, strict=True):
        quantiles = [np.quantile(x if len(x) else [np.nan], shares, method="inverted_cdf") for x in samples]
        curves = [Series(labels[number], x, shares, None, number, number) for number, x in enumerate(quantiles)]
        draw_series(axes, curves, x_label, y_label)
    add_series_legend(figure, curves)
    return figure
