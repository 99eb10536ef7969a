"""What a design achieves: the users' rates and the objective."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchra.model.solution import WSR_LABEL, rate_percentile, user_rates
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, Curves
from torchra.report.picture.labels import add_label, text_box
from torchra.report.picture.marks import ARRAY_COLOUR, NEUTRAL, USER_COLOUR, Keys
from torchra.report.picture.view import RunView
from torchra.report.plots import tidy
from torchra.report.titles import counted, with_value

NONE_FEASIBLE = "No drop meets the requirements"
# Lighter than the users' markers, so that a dashed line shows on it in grey.
_BAR_COLOUR = "#6aaad2"
# The most bars that have room for their values, and for their numbers.
_MOST_VALUES, _MOST_TICKS = 12, 18


def draw_rates(plots: Sequence[Axes], view: RunView) -> Keys:
    """A bar for each user."""
    (axes,) = plots
    shown, users = view.shown, view.users
    rates = shown.rates[0].numpy()[users]
    axes.bar(users, rates, color=_BAR_COLOUR)
    places = np.ptp(users) + 1
    for point in zip(users, rates, strict=True) if places <= _MOST_VALUES else []:
        add_label(axes, f"{point[1]:.1f}", point, sides_deg=(90,), bbox=text_box())
    if places <= _MOST_TICKS:
        axes.set_xticks(users)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    floor = view.scenario.requirements.rate or 0
    margin = 0.7 if places > 2 else 1.5
    axes.set(xlim=(users[0] - margin, users[-1] + margin), ylim=(0, 1.28 * max(rates.max(), floor, 0.1)))
    axes.tick_params("x", grid_alpha=0)

    title = f"Drop {view.drop}: {shown.served[0]} of {counted(len(users), 'user')} served"
    title += f"; WSR {shown.wsr[0]:.2f} bit/s/Hz"
    if not shown.feasible[0]:
        title += "; not feasible"
    if shown.objective_label != WSR_LABEL:
        title += f"\n{with_value(shown.objective_label, float(shown.objective[0]))}"
    axes.set(xlabel="User", ylabel="Rate (bit/s/Hz)", title=title)
    if not floor:
        return {}
    return {"required rate": axes.axhline(floor, color="black", linestyle="--", linewidth=0.7)}


def draw_distribution(plots: Sequence[Axes], view: RunView) -> Keys:
    """Each user of each feasible drop counts once, served or not."""
    (axes,) = plots
    axes.set(xlabel="Rate (bit/s/Hz)", ylabel="Share of users below", title=NONE_FEASIBLE)
    feasible = view.run.feasible.numpy()
    percentile = rate_percentile(view.run, feasible)
    if percentile is None:
        return {}
    rates = user_rates(view.run, feasible)
    median = float(np.median(rates))
    axes.ecdf(rates, color=USER_COLOUR)
    axes.axvline(percentile, color=ARRAY_COLOUR, linestyle="--", linewidth=0.9)
    axes.plot(median, 0.5, "o", color=USER_COLOUR)
    axes.set_xlim(_limits(rates))
    title = f"The rates of all {counted(len(rates), 'user')} in {_feasible_drops(view)}"
    axes.set_title(f"{title}\ndashed: 5th percentile, {percentile:.2f}; dot: median, {median:.2f}")
    return {}


def draw_objective(plots: Sequence[Axes], view: RunView) -> Keys:
    """Its convergence if that is known, and otherwise its distribution over the drops."""
    (axes,) = plots
    if view.curves is not None:
        return _draw_convergence(axes, view, view.curves)
    run = view.run
    axes.set(xlabel=run.objective_label, ylabel="Share of drops below", title=NONE_FEASIBLE)
    if run.feasible.any():
        values = run.objective[run.feasible].numpy()
        axes.ecdf(values, color=USER_COLOUR)
        axes.set(xlim=_limits(values), title=f"The objective in {_feasible_drops(view)}")
        axes.locator_params("x", nbins=6)
    return {}


def _feasible_drops(view: RunView) -> str:
    feasible = view.run.feasible
    return counted(int(feasible.sum()), "drop" if feasible.all() else "feasible drop")


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Values that differ only by rounding would get an axis with many digits."""
    least, most = float(values.min()), float(values.max())
    margin = max(0.05 * (most - least), 0.002 * abs(most)) or 1
    return least - margin, most + margin


def _draw_convergence(axes: Axes, view: RunView, curves: Curves) -> Keys:
    iterations, _, means = curves.merged()
    objective = means[:, OBJECTIVE]
    is_known = np.isfinite(objective)
    # A line does not show a single point.
    marker = "o" if is_known.sum() <= 2 else ""
    (curve,) = axes.plot(iterations, objective, color=USER_COLOUR, marker=marker)
    if is_known.any():
        axes.set_ylim(_limits(objective[is_known]))
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    drops = counted(len(view.run), "drop")
    title = f"Convergence, mean of {drops}" if len(view.run) > 1 else "Convergence"
    axes.set(xlabel="Iteration", ylabel=view.run.objective_label, title=title)
    if (means[:, FEASIBLE_SHARE] == 1).all():
        return {}
    if len(view.run) > 1:
        axes.set_title(f"Convergence, mean of the feasible ones of {drops}")
    shares = axes.twinx()
    (share_curve,) = shares.plot(iterations, 100 * means[:, FEASIBLE_SHARE], ":", color=NEUTRAL, marker=marker)
    tidy(shares, "", "Feasible drops (%)")
    shares.set_ylim(-3, 103)
    shares.grid(False)
    shares.spines["right"].set_visible(True)
    return {"objective": curve, "feasible drops": share_curve}
