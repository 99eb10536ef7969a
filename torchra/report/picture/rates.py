"""The parts of a run's picture that show what a design achieves: the users' rates and the objective."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchra.model.solution import WSR_LABEL, Solution, rate_percentile, user_rates
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, Curves
from torchra.report.plots import COLOURS, Series, draw_series, tidy

_USER, _SHARE = COLOURS[1], "#999999"
_MOST_LABELS = 24


def draw_rates(axes: Axes, solution: Solution, number: int, colours: np.ndarray | None = None) -> None:
    """A bar for each user of the first drop, in its own of the `colours` (K,) if they are given."""
    users = solution.present[0].nonzero()[:, 0].numpy()
    bars = axes.bar(users, solution.rates[0].numpy()[users], color=_USER if colours is None else colours[users])
    if len(users) <= _MOST_LABELS:
        axes.bar_label(bars, fmt="%.1f", fontsize=9 if len(users) <= 12 else 7)
        axes.set_xticks(users)
    axes.margins(y=0.1)
    title = f"Drop {number}: WSR {solution.wsr[0]:.2f} bit/s/Hz, {solution.served[0]} of {len(users)} users served"
    title += "" if solution.feasible[0] else "; not feasible"
    if solution.objective_label != WSR_LABEL:
        title += f"\n{solution.objective_label}: {solution.objective[0]:.4g}"
    if floor := solution.scenario.requirements.rate:
        axes.axhline(floor, color="black", linestyle="--", linewidth=1, zorder=0.9)
        title += f"\ndashed: the required rate of {floor:g}"
    tidy(axes, "User", "Rate (bit/s/Hz)", title)


def draw_rate_distribution(axes: Axes, solution: Solution) -> None:
    """Each user of each feasible drop counts once, served or not."""
    feasible = solution.feasible.numpy()
    percentile = rate_percentile(solution, feasible)
    title = "No drop meets the requirements"
    if percentile is not None:
        rates = user_rates(solution, feasible)
        axes.ecdf(rates, color=_USER)
        axes.axvline(percentile, color=COLOURS[0], linestyle="--", linewidth=1.2)
        median = float(np.median(rates))
        axes.plot(median, 0.5, "o", color=_USER)
        drops = f"{feasible.sum():,} {'' if feasible.all() else 'feasible '}drop{'s' if feasible.sum() > 1 else ''}"
        title = f"The rates of all {len(rates):,} users in {drops}"
        title += f"\ndashed: 5th percentile, {percentile:.2f}; dot: median, {median:.2f}"
    tidy(axes, "Rate (bit/s/Hz)", "Share of users below", title)


def draw_all_drops(axes: Axes, solution: Solution, curves: Curves | None) -> None:
    drops = f"{len(solution):,} drops" if len(solution) > 1 else "1 drop"
    label = solution.objective_label
    if curves is None:
        if solution.feasible.any():
            axes.ecdf(solution.objective[solution.feasible].numpy(), color=_USER)
        tidy(axes, label, "Share of drops below", f"All {drops}" if solution.feasible.all() else "The feasible drops")
        return
    iterations, _, means = curves.merged()
    curve = Series("", iterations, means[:, OBJECTIVE], colour=1)
    has_misses = (means[:, FEASIBLE_SHARE] < 1).any()
    title = f"Convergence, mean of {'the feasible ones of ' if has_misses else ''}{drops}"
    draw_series(axes, [curve], "Iteration", label, title)
    if has_misses:
        shares = axes.twinx()
        shares.plot(iterations, 100 * means[:, FEASIBLE_SHARE], color=_SHARE, linestyle=":")
        shares.set(ylim=(-3, 103), ylabel="Feasible drops (%), dotted")
        shares.spines["top"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
