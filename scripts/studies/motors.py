"""Writes docs/studies/motors.md and its plot: what the motors buy, on drops that were not fitted."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchra
from torchra import Scenario, Solution
from torchra.model.geometry.angles import boresights_to_pan_tilt
from torchra.model.solution import WSR_LABEL
from torchra.model.statistics import half_width, with_interval
from torchra.report.plots import COLOURS, save_figure, tidy
from torchra.report.style import column_figure
from torchra.report.tables import Table

ROOT = Path(__file__).parents[2]
DOWNTILTS_DEG = range(0, 65, 5)
PAPER = {"random": {"drops": 200}}
SITE = {"array.shape": [2, 2], "array.panels": 3, "array.panel_radius_m": 0.25, "array.min_panel_angle_deg": 45}
SITE |= {"random.users": 8, "random.sector_deg": 360}
PAGE = """# What do the motors buy?

The paper turns the array anew for every set of users. This page asks how much of that gain is left when the array
is set once, when its motors are coarse, when a simpler array takes its place, or when the users and the channel are not
known exactly. `python scripts/studies/motors.py` writes it.

![Weighted sum rate of each design](figures/motors.png)

Each scenario has 200 drops. The best downtilt (in steps of 5°) and whatever is shared are fitted to the first 100, and
every figure below is from the other 100. The method is `search`, unless a row names AO, which has the aimed start.
Beamformers are always chosen for each drop. Steps and errors are those of [`evaluate`](../experiments.md).
Rates are in bit/s/Hz, with 95% intervals, and the differences are paired by drop.
"""
Designs = dict[str, Solution]


def halves(source: Any, keys: dict[str, Any]) -> tuple[Scenario, Scenario]:
    """The drops to fit to, and the new ones."""
    scenario = torchra.load_scenario(source, keys)
    return scenario[: len(scenario) // 2], scenario[len(scenario) // 2 :]


def best_downtilt(source: Any, keys: dict[str, Any]) -> Designs:
    def tilted(degrees: float) -> tuple[Scenario, Scenario]:
        angle = math.radians(degrees)
        return halves(source, keys | {"array.normal": [0, math.cos(angle), -math.sin(angle)]})

    best = max(DOWNTILTS_DEG, key=lambda d: float(torchra.solve(tilted(d)[0], scheme="fixed", effort=0.1).wsr.mean()))
    return {f"fixed, at the best downtilt ({best}°)": torchra.solve(tilted(best)[1], scheme="fixed")}


def shared(source: Any, keys: dict[str, Any], shares: Iterable[str]) -> Designs:
    fitted, new = halves(source, keys)
    return {
        f"shared {share}": torchra.evaluate(torchra.solve(fitted, share=share), new).solutions["evaluated"]
        for share in shares
    }


def one_array(source: Any) -> Designs:
    new = halves(source, {})[1]
    each = torchra.solve(new)
    return {
        "unmoved": torchra.solve(new, scheme="fixed"),
        **best_downtilt(source, {}),
        **shared(source, {}, ("geometry", "pose")),
        "per drop, by the paper's AO": torchra.solve(new, "ao"),
        "per drop, with 5° steps": torchra.evaluate(each, step_deg=5).solutions["evaluated"],
        "per drop, with a 5° error": torchra.evaluate(each, error_deg=5).solutions["evaluated"],
        "per drop": each,
    }


def movable() -> Designs:
    region = {"array.movable_wavelengths": [3, 3]}
    return {
        "grid, 0.5 wavelengths apart": torchra.solve(halves(PAPER, {})[1]),
        "grid stretched over the region": torchra.solve(halves(PAPER, {"array.spacing_wavelengths": 1.5})[1]),
        **shared(PAPER, region, ["positions"]),
        "positions per drop": torchra.solve(halves(PAPER, region)[1]),
    }


def site() -> Designs:
    return {
        **best_downtilt(PAPER, SITE),
        **shared(PAPER, SITE, ("geometry", "pose")),
        "per drop": torchra.solve(halves(PAPER, SITE)[1]),
    }


def codebook(rings: int) -> list[list[float]]:
    """The normal, and `rings` rings of 6, 12, ... directions, of which the last is 40 degrees from it."""
    angles = [(0.0, 0.0)]
    for ring in range(1, rings + 1):
        angles += [(math.radians(40) * ring / rings, math.pi * step / (3 * ring)) for step in range(6 * ring)]
    off_normal, turn = torch.tensor(angles, dtype=torch.float64).T
    directions = torch.stack([off_normal.sin() * turn.cos(), off_normal.sin() * turn.sin(), off_normal.cos()], -1)
    return boresights_to_pan_tilt(directions).rad2deg().tolist()


def codebooks() -> Designs:
    designs = {"1 direction, the normal": torchra.solve(halves(PAPER, {})[1], scheme="pose")}
    for directions in map(codebook, (1, 2, 4)):
        new = halves(PAPER, {"array.codebook_deg": directions})[1]
        designs[f"{len(directions)} directions, rounded"] = torchra.solve(new, "rounding")
        designs[f"{len(directions)} directions"] = torchra.solve(new)
    return designs | {"any direction, per drop": torchra.solve(halves(PAPER, {})[1])}


def knowledge() -> Designs:
    each = torchra.solve(halves(PAPER, {})[1])
    results = {f"users {metres} m off": torchra.evaluate(each, user_error_m=metres) for metres in (30, 15, 5)}
    for level in (-10, -20, -30):
        results[f"channel error of {level} dB"] = torchra.evaluate(each, channel_error_db=level)
    designs = {name: result.solutions["evaluated"] for name, result in results.items()}
    return designs | {"all known, per drop": each}


def section(title: str, text: str, designs: Designs) -> str:
    last = list(designs.values())[-1].wsr
    rows = [
        (
            name,
            with_interval(design.wsr.numpy()),
            "" if design.wsr is last else with_interval((design.wsr - last).numpy(), "+"),
            f"{design.served.double().mean():.2f}",
        )
        for name, design in designs.items()
    ]
    table = Table(("design", "WSR", "difference from the per-drop design", "users served"), rows)
    return f"\n## {title}\n\n{text}\n\n{table.markdown()}"


def main() -> None:
    torch.set_num_threads(1)
    studies = {
        "The paper's setting": (
            "A shared geometry is an array that is mounted well and never moves.",
            one_array(PAPER),
        ),
        "Florence": (
            "The paths are ray-traced, and the elements are polarized.",
            one_array(ROOT / "examples/florence.toml"),
        ),
        "Movable elements": (
            "The nine elements slide in a square of 3 wavelengths. The pose and the boresights move per drop.",
            movable(),
        ),
        "Three panels": (
            "Three panels of 2 x 2 elements serve 8 users all around the mast. The first row is a three-sector site.",
            site(),
        ),
        "Codebooks": (
            "The pose is free. A codebook has the normal, and 1, 2 or 4 rings of directions up to 40° from it.",
            codebooks(),
        ),
        "Imperfect knowledge": (
            "The users move after the geometry is set, or the beamformers are fitted to an estimate of the channel.",
            knowledge(),
        ),
    }
    page = PAGE
    figure = column_figure(9.5)
    figure.set_figwidth(11)
    for axes, (title, (text, designs)) in zip(
        figure.subplots(3, 2, height_ratios=[7, 4, 7]).flat, studies.items(), strict=True
    ):
        page += section(title, text, designs)
        samples = [design.wsr.numpy() for design in designs.values()]
        colours = [COLOURS[0] if "per drop" in name else COLOURS[1 if "shared" in name else 4] for name in designs]
        bars = axes.barh(list(designs), np.mean(samples, 1), xerr=list(map(half_width, samples)), color=colours)
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
        axes.invert_yaxis()
        axes.margins(x=0.12)
        tidy(axes, WSR_LABEL, "", title)
    save_figure(figure, ROOT / "docs/studies/figures/motors", ["png"])
    (ROOT / "docs/studies/motors.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
