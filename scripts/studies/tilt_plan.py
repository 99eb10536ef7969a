"""Writes docs/studies/tilt-plan.md and its figure: the plan of examples/tilt_plan.py, judged on new users."""

from typing import NamedTuple

import numpy as np
import torch
from load_example import load_example
from matplotlib.figure import Figure
from study_page import Page

import torchra
from torchra.model.statistics import half_width, with_interval
from torchra.report.plots import PLOT_HEIGHT, add_series_legend, draw_series, mean_series
from torchra.report.style import column_figure, styled


class Design(NamedTuple):
    """A design on the new drops: the objective (D,) and the users' rates (D, K)."""

    objective: np.ndarray
    rates: np.ndarray


class Measurements(NamedTuple):
    """`plan` has one row for each sector, and `common` one design for each common downtilt in degrees."""

    fitted_drops: int
    plan: list[tuple[str, ...]]
    planned: Design
    per_drop: Design
    common: dict[int, Design]


def summarize(solution: torchra.Solution) -> Design:
    return Design(solution.objective.numpy(), solution.rates.numpy())


def measure() -> Measurements:
    example = load_example("tilt_plan")
    plan = example.make_plan()
    planned, per_drop = example.on_new_users(plan)
    common = {degrees: summarize(example.with_common_downtilt(degrees)) for degrees in example.DOWNTILTS}
    return Measurements(len(plan), example.plan_rows(plan), summarize(planned), summarize(per_drop), common)


@styled
def downtilt_figure(measured: Measurements) -> Figure:
    downtilts = list(measured.common)
    common = [design.objective for design in measured.common.values()]
    ends = [downtilts[0], downtilts[-1]]
    curves = [
        mean_series("Motors that follow each drop", ends, [measured.per_drop.objective] * 2, colour=2, dash=2),
        mean_series("The plan", ends, [measured.planned.objective] * 2, colour=1, dash=1),
        mean_series("A common downtilt", downtilts, common),
    ]
    figure = column_figure(PLOT_HEIGHT)
    draw_series(figure.subplots(), curves, "Common mechanical downtilt (degrees)", "Sum of ln(rate in bit/s/Hz)")
    add_series_legend(figure, curves)
    return figure


def result_row(name: str, design: Design, baseline: Design) -> tuple[str, ...]:
    gain = "" if design is baseline else with_interval(design.objective - baseline.objective, "+")
    mean_rate = with_interval(design.rates.mean(axis=1))
    return name, with_interval(design.objective), gain, mean_rate, f"{np.percentile(design.rates, 5):.2f}"


def add_results(page: Page, measured: Measurements) -> None:
    best = max(measured.common, key=lambda degrees: measured.common[degrees].objective.mean())
    baseline = measured.common[best]
    gains = measured.planned.objective - baseline.objective
    share = gains.mean() / (measured.per_drop.objective - baseline.objective).mean()
    page.finding(
        gains.mean() > (half_width(gains) or np.inf) and share < 1,
        f"""On {len(gains)} new drops, the plan raises the sum of log rates by {with_interval(gains)} over the best
        common downtilt. That is {share:.0%} of what motors that follow each drop gain.""",
    )
    page.table(
        ("design", "sum of log rates", "gain over the first row", "mean rate", "5th percentile of the rates"),
        [
            result_row(f"the best common downtilt, {best}°", baseline, baseline),
            result_row("the plan", measured.planned, baseline),
            result_row("motors that follow each drop", measured.per_drop, baseline),
        ],
    )
    page.text(
        """Rates are in bit/s/Hz, and the logarithm is the natural one. The intervals and bands are for 95%, and the
        gains are paired by drop. In all rows, the beamformers and the powers follow each drop. With a common downtilt,
        the sectors keep their given bearings. That downtilt is the best whole number of degrees on the new drops
        themselves."""
    )
    page.figure("tilt-plan", "The sum of log rates against the common downtilt", downtilt_figure(measured))


def make_page(measured: Measurements) -> Page:
    example = load_example("tilt_plan")
    page = Page("tilt-plan", "A tilt and bearing plan")
    page.text(
        f"""A plan gives each sector of a [network](../networks.md) one bearing and one mechanical downtilt, which then
        never change. This page compares such a plan with the best common downtilt, and with motors that follow the
        users. `{page.command}` writes it, in about 3 minutes on one core. It uses the functions of
        [tilt_plan.py](../../examples/tilt_plan.py), which you can adapt to your own sites."""
    )
    page.text(
        f"""[town.toml](../../examples/town.toml) has {len(measured.plan)} upright sectors that interfere with each
        other. Their pattern comes from a file, and every user has a line of sight. The plan is fitted to
        {measured.fitted_drops} drops of {measured.planned.rates.shape[1]} users. Its objective is proportional
        fairness, because the sum rate would switch off the users at the edge of a cell. The method is `search`, with
        the effort {example.PLAN_EFFORT}, or {example.BASELINE_EFFORT} for a common downtilt."""
    )
    page.heading("The result")
    add_results(page, measured)
    page.heading("The plan")
    page.table(example.PLAN_COLUMNS, measured.plan)
    page.text(
        """The downtilt adds to the electrical tilt of the pattern. Side lobes give a plan many local optima, so another
        `seed` may give another plan."""
    )
    return page


def main() -> None:
    torch.set_num_threads(1)
    make_page(measure()).write()


if __name__ == "__main__":
    main()
