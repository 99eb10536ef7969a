"""Writes docs/studies/motors.md and its figures: what the motors buy, on drops that were not fitted."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from study_page import ROOT, Page

import torchra
from torchra import Scenario, Solution
from torchra.model.geometry.angles import boresights_to_pan_tilt
from torchra.model.solution import WSR_LABEL
from torchra.model.statistics import half_width, with_interval
from torchra.report.plots import COLOURS, annotate, tidy
from torchra.report.style import column_figure, styled

FITTED_DROPS, NEW_DROPS = 100, 100
DOWNTILTS_DEG = range(0, 65, 5)
# A shared design has many local optima, and a higher effort does not always find a better one.
SHARED_SEEDS = range(3)
CODEBOOK_RINGS = (1, 2, 4)
CODEBOOK_RADIUS_DEG = 40
REGION_WAVELENGTHS = 3
PAPER = {"random": {"drops": FITTED_DROPS + NEW_DROPS}}
FLORENCE = ROOT / "examples/florence.toml"
THREE_PANELS = {
    "array.shape": [2, 2],
    "array.panels": 3,
    "array.panel_radius_m": 0.25,
    "array.min_panel_angle_deg": 45,
    "random.users": 8,
    "random.sector_deg": 360,
}
# In inches.
BAR_HEIGHT, AXIS_HEIGHT = 0.2, 0.45
LIGHT_COLOUR, DARK_COLOUR = "#BFDFF2", COLOURS[1]


class Design(NamedTuple):
    """A design on the new drops."""

    wsr: np.ndarray
    users_served: float


Designs = dict[str, Design]
"""The rows of a table by name. The last one is that with which the others are compared."""


def summarize(solution: Solution) -> Design:
    return Design(solution.wsr.numpy(), float(solution.served.double().mean()))


def solved(scenario: Scenario, method: str = "search", scheme: str = "joint") -> Design:
    return summarize(torchra.solve(scenario, method, scheme))


def evaluated(solution: Solution, scenario: Scenario | None = None, **errors: Any) -> Design:
    return summarize(torchra.evaluate(solution, scenario, **errors).solutions["evaluated"])


def fitted_drops(source: Any, keys: dict[str, Any]) -> Scenario:
    return torchra.load_scenario(source, keys)[:FITTED_DROPS]


def new_drops(source: Any, keys: dict[str, Any]) -> Scenario:
    return torchra.load_scenario(source, keys)[FITTED_DROPS : FITTED_DROPS + NEW_DROPS]


def best_downtilt(source: Any, keys: dict[str, Any]) -> Designs:
    def tilted(degrees: float) -> dict[str, Any]:
        angle = math.radians(degrees)
        return keys | {"array.normal": [0, math.cos(angle), -math.sin(angle)]}

    def fitted_wsr(degrees: float) -> float:
        return float(torchra.solve(fitted_drops(source, tilted(degrees)), scheme="fixed", effort=0.1).wsr.mean())

    best = max(DOWNTILTS_DEG, key=fitted_wsr)
    if best == DOWNTILTS_DEG[-1]:
        raise SystemExit("error: the best downtilt is the largest that was tried, so the baseline may be too weak")
    return {f"fixed, at the best downtilt ({best}°)": solved(new_drops(source, tilted(best)), scheme="fixed")}


def shared(source: Any, keys: dict[str, Any], shares: Iterable[str]) -> Designs:
    designs = {}
    for share in shares:
        solutions = [torchra.solve(fitted_drops(source, keys), share=share, seed=seed) for seed in SHARED_SEEDS]
        best = max(solutions, key=lambda solution: float(solution.wsr.mean()))
        designs[f"shared {share}"] = evaluated(best, new_drops(source, keys))
    return designs


def one_array(source: Any) -> Designs:
    new = new_drops(source, {})
    per_drop = torchra.solve(new)
    return {
        "unmoved": solved(new, scheme="fixed"),
        **best_downtilt(source, {}),
        **shared(source, {}, ("geometry", "pose")),
        "per drop, by AO": solved(new, "ao"),
        "per drop, with 5° steps": evaluated(per_drop, step_deg=5),
        "per drop, with a 5° error": evaluated(per_drop, error_deg=5),
        "per drop": summarize(per_drop),
    }


def movable_elements() -> Designs:
    region = {"array.movable_wavelengths": [REGION_WAVELENGTHS, REGION_WAVELENGTHS]}
    stretched = {"array.spacing_wavelengths": REGION_WAVELENGTHS / 2}
    return {
        "grid, 0.5 wavelengths apart": solved(new_drops(PAPER, {})),
        "grid stretched over the region": solved(new_drops(PAPER, stretched)),
        **shared(PAPER, region, ["positions"]),
        "positions per drop": solved(new_drops(PAPER, region)),
    }


def three_panels() -> Designs:
    return {
        **best_downtilt(PAPER, THREE_PANELS),
        **shared(PAPER, THREE_PANELS, ("geometry", "pose")),
        "per drop": solved(new_drops(PAPER, THREE_PANELS)),
    }


def codebook(rings: int) -> list[list[float]]:
    """The pans and tilts of the normal and of `rings` rings, which have 6, 12, ... directions."""
    angles = [(0.0, 0.0)]
    for ring in range(1, rings + 1):
        radius = math.radians(CODEBOOK_RADIUS_DEG) * ring / rings
        angles += [(radius, math.pi * step / (3 * ring)) for step in range(6 * ring)]
    off_normal, turn = torch.tensor(angles, dtype=torch.float64).T
    directions = torch.stack([off_normal.sin() * turn.cos(), off_normal.sin() * turn.sin(), off_normal.cos()], -1)
    return boresights_to_pan_tilt(directions).rad2deg().tolist()


def codebooks() -> Designs:
    designs = {"1 direction, the normal": solved(new_drops(PAPER, {}), scheme="pose")}
    for directions in map(codebook, CODEBOOK_RINGS):
        new = new_drops(PAPER, {"array.codebook_deg": directions})
        designs[f"{len(directions)} directions, rounded"] = solved(new, "rounding")
        designs[f"{len(directions)} directions"] = solved(new)
    designs["any direction"] = solved(new_drops(PAPER, {}))
    return designs


def imperfect_knowledge() -> Designs:
    per_drop = torchra.solve(new_drops(PAPER, {}))
    designs = {f"users {metres} m off": evaluated(per_drop, user_error_m=metres) for metres in (30, 15, 5)}
    for level in (-10, -20, -30):
        designs[f"channel error of {level} dB"] = evaluated(per_drop, channel_error_db=level)
    designs["all known"] = summarize(per_drop)
    return designs


@styled
def bar_chart(designs: Designs) -> Figure:
    means = [design.wsr.mean() for design in designs.values()]
    margins = [half_width(design.wsr) or 0.0 for design in designs.values()]
    colours = [LIGHT_COLOUR] * (len(designs) - 1) + [DARK_COLOUR]
    figure = column_figure(AXIS_HEIGHT + BAR_HEIGHT * len(designs))
    axes = figure.subplots()
    error_style = {"elinewidth": 0.6, "capsize": 1.5, "capthick": 0.6}
    axes.barh(list(designs), means, 0.7, xerr=margins, color=colours, ec="black", lw=0.4, error_kw=error_style)
    for row, (mean, margin) in enumerate(zip(means, margins, strict=True)):
        annotate(axes, f"{mean:.1f}", (mean + margin, row), (2, 0), va="center_baseline")
    axes.set_ylim(len(designs) - 0.5, -0.5)
    axes.set_xlim(0, 1.2 * max(means))
    tidy(axes, WSR_LABEL, "")
    axes.grid(visible=False)
    return figure


def add_results(page: Page, name: str, designs: Designs) -> None:
    *_, last = designs.values()
    rows = []
    for label, design in designs.items():
        difference = "" if design is last else with_interval(design.wsr - last.wsr, "+")
        rows.append((label, with_interval(design.wsr), difference, f"{design.users_served:.2f}"))
    page.table(("design", "WSR", "difference from the last row", "users served"), rows)
    page.figure(f"motors-{name}", "The WSR of each design in the table", bar_chart(designs))


def share_of_gain(designs: Designs, name: str, baseline: str) -> float:
    """The part of the last row's gain over a baseline that the design `name` keeps. `baseline` starts a row's name."""
    *_, last = designs.values()
    (lowest,) = (design.wsr.mean() for label, design in designs.items() if label.startswith(baseline))
    return float((designs[name].wsr.mean() - lowest) / (last.wsr.mean() - lowest))


def add_shared_results(page: Page, name: str, designs: Designs) -> None:
    geometry = share_of_gain(designs, "shared geometry", "fixed")
    pose = share_of_gain(designs, "shared pose", "fixed")
    page.finding(
        0 < geometry < pose < 1,
        f"""Of the gain of the per-drop design over the best downtilt, a shared geometry keeps {geometry:.0%} with no
        motors. A shared pose keeps {pose:.0%}, and needs motors only for the boresights.""",
    )
    add_results(page, name, designs)


def add_introduction(page: Page) -> None:
    page.text(
        f"""The paper turns the array anew for every set of users. This page shows how much of that gain is left when
        the array is set once, when its motors are coarse, when a simpler array takes its place, or when the users and
        the channel are not known exactly. `{page.command}` writes it, in about 7 minutes on one core."""
    )
    page.text(
        f"""The best downtilt (in steps of {DOWNTILTS_DEG.step}°) and whatever is shared are fitted to {FITTED_DROPS}
        drops. Every number below is from {NEW_DROPS} other drops. A *shared geometry* has one pose and one set of
        boresights for all drops, so it is an array that is mounted well and never moves. With a *shared pose*, the
        boresights still follow each drop. The beamformers are always chosen for each drop."""
    )
    page.text(
        f"""The [method](../methods.md) is `search` with its default effort, unless a row names another. AO has its
        default options and the aimed start. A shared design has many local optima, so each is solved with
        {len(SHARED_SEEDS)} seeds, and the best on the fitted drops is kept. Steps and errors are those of
        [`evaluate`](../experiments.md)."""
    )
    page.text(
        """The weighted sum rate (WSR) is in bit/s/Hz, with its 95% interval, and the differences are paired by drop.
        The intervals cover the choice of the new drops. They do not cover the fit: other fitted drops or seeds give
        another shared design. In each figure, the dark bar is the last row of the table."""
    )


def main() -> None:
    torch.set_num_threads(1)
    page = Page("motors", "What do the motors buy?")
    add_introduction(page)

    page.heading("The paper's setting")
    add_shared_results(page, "paper", one_array(PAPER))

    page.heading("Florence")
    page.text("The paths of [florence.toml](../../examples/florence.toml) are ray-traced. The elements are polarized.")
    add_shared_results(page, "florence", one_array(FLORENCE))

    page.heading("Movable elements")
    designs = movable_elements()
    stretched = share_of_gain(designs, "grid stretched over the region", "grid, 0.5")
    page.finding(
        0.5 < stretched < 1,
        f"""The nine elements slide in a square with sides of {REGION_WAVELENGTHS} wavelengths. In every row, the pose
        and the boresights follow each drop. Most of the gain comes from the larger aperture: a fixed grid that is
        stretched over the square keeps {stretched:.0%} of it.""",
    )
    add_results(page, "movable", designs)

    page.heading("Three panels")
    page.text("Three panels of 2 x 2 elements serve 8 users all around the mast. The first row is a three-sector site.")
    add_shared_results(page, "panels", three_panels())

    page.heading("Codebooks")
    page.text(
        f"""The pose follows each drop, and each boresight is one of the directions of a codebook. These are the normal
        and rings of directions up to {CODEBOOK_RADIUS_DEG}° from it. The rounded rows use the method `rounding`. In the
        last row, a boresight may take any direction within the paper's steering limit."""
    )
    add_results(page, "codebooks", codebooks())

    page.heading("Imperfect knowledge")
    page.text(
        """In the first rows, the users move by the given RMS distance after the geometry is set. In the next rows, the
        beamformers are fitted to an estimate of the channel. They take the estimate for the true channel, so robust
        beamformers could lose less."""
    )
    add_results(page, "knowledge", imperfect_knowledge())
    page.write()


if __name__ == "__main__":
    main()
