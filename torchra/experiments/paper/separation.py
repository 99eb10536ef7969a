"""Figures 2 to 4: two users with a line of sight. They draw no random drops, so their curves have no bands."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchra.experiments.paper.figure import Claim, Findings, Plot
from torchra.experiments.solve import solve
from torchra.io.scenarios.scenario import load_scenario
from torchra.model.antennas.array import PlanarArray
from torchra.model.beamforming.downlink import pair_correlation
from torchra.model.scenario import Scenario
from torchra.model.solution import WSR_LABEL
from torchra.report.plots import Series
from torchra.report.titles import TIMES

_SEPARATION = "Angular separation of the users (degrees)"
_ON_ARC = f"Two users on an arc, 2 {TIMES} 3 elements, directivity p = {{}}"
_RHO = "|\N{GREEK SMALL LETTER RHO}|"
_ARC_RADIUS_M, _USER_HEIGHT_M, _ARRAY_HEIGHT_M = 100.0, 1.5, 50.0
_ANGLES = np.arange(0.5, 125.5, 0.5)
# Below this |rho| counts as zero. With spherical wavefronts a null of the far field is not exact.
_NULL = 1e-3


def searched_correlation(array: PlanarArray, separations_deg: np.ndarray) -> np.ndarray:
    """The least |rho| over all poses that see both users, by grids and a plain sum over the elements.

    The users lie at half the separation on both sides of z. A turn about their difference changes no phase, so a
    pose is a tilt towards a user and a roll. This is independent of the closed form in the paper's section III.
    """
    x, y, _ = (array.element_positions * array.wavenumber).unbind(-1)
    steps = torch.linspace(-1, 1, 41, dtype=torch.float64)
    least = []
    for separation in np.radians(separations_deg):
        limit = (math.pi - separation) / 2
        tilt, roll = 0.0, math.pi / 2
        tilt_range, roll_range = limit, math.pi / 2
        for _ in range(4):
            tilt_grid = (tilt + tilt_range * steps).clamp(-limit, limit)
            tilts, rolls = torch.cartesian_prod(tilt_grid, roll + roll_range * steps).T
            in_plane = 2 * math.sin(separation / 2) * tilts.cos()
            phase = (in_plane * rolls.cos()).outer(x) + (in_plane * rolls.sin()).outer(y)
            value, best = torch.hypot(phase.cos().mean(-1), phase.sin().mean(-1)).min(0)
            tilt, roll = float(tilts[best]), float(rolls[best])
            tilt_range, roll_range = tilt_range / 10, roll_range / 10
        least.append(float(value))
    return np.array(least)


def _first_null(angles: np.ndarray, values: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> float:
    """The first angle at which `values` vanish, made exact to 0.01 degrees with `measure`; NaN if there is none."""
    if not (values < _NULL).any():
        return math.nan
    first = int((values < _NULL).argmax())
    finer = np.linspace(angles[max(first - 1, 0)], angles[first], 51)
    return float(finer[(measure(finer) < _NULL / 10).argmax() or -1])


def figure_2() -> Findings:
    angles = np.arange(0, 90.5, 0.5)
    curves, claims = [], []
    for colour, (side, stated) in enumerate(((2, 60.0), (3, 38.9), (4, 29.0))):
        array = load_scenario({"array": {"shape": [side, side]}}).array
        values = searched_correlation(array, angles)
        null = _first_null(angles, values, partial(searched_correlation, array))
        curves.append(Series(f"{side} x {side}", angles, values, None, colour, colour))
        statement = f"First null of {side} x {side} at {stated:g}°"
        claims.append(Claim(statement, abs(null - stated) < 0.1, f"found at {null:.2f}°"))
    label = f"Least correlation {_RHO} over poses"
    return [
        Plot("fig2", "Two users, square arrays that turn", _SEPARATION, label, "separation_deg", "correlation", curves)
    ], claims


def arc_scenario(separations_deg: np.ndarray, directivity: float) -> Scenario:
    """One drop for each separation: two users placed symmetrically on an arc in front of a 2 x 3 array."""
    across = math.hypot(_ARC_RADIUS_M, _ARRAY_HEIGHT_M - _USER_HEIGHT_M) * np.sin(np.radians(separations_deg) / 2)
    ahead = np.sqrt(_ARC_RADIUS_M**2 - across**2)
    drops = [{"users_m": [[-x, y, _USER_HEIGHT_M], [x, y, _USER_HEIGHT_M]]} for x, y in zip(across, ahead, strict=True)]
    array = {"shape": [2, 3], "directivity": directivity, "position_m": [0, 0, _ARRAY_HEIGHT_M]}
    return load_scenario({"radio": {"power_dbm": 15}, "array": array, "drops": drops})


def _design(scenario: Scenario, scheme: str, precoder: str = "zf") -> tuple[np.ndarray, np.ndarray]:
    """|rho| and the WSR on the true channel."""
    solution = solve(scenario, "two-user", scheme, device="cpu", options={"precoder": precoder})
    channel: Tensor = scenario.batch().channel(solution.pose, solution.boresights)
    return pair_correlation(channel)[1].numpy(), solution.wsr.numpy()


def _rate_curves(scenario: Scenario, proposed: str, fixed: str) -> list[Series]:
    return [
        Series(f"{label}, {precoder.upper()}", _ANGLES, _design(scenario, scheme, precoder)[1], None, colour, dash)
        for colour, (scheme, label) in enumerate((("joint", proposed), ("fixed", fixed)))
        for dash, precoder in enumerate(("zf", "mrt"))
    ]


def figure_3() -> Findings:
    scenario = arc_scenario(_ANGLES, 0)
    turned, fixed = _design(scenario, "joint")[0], _design(scenario, "fixed")[0]
    rates = _rate_curves(scenario, "Proposed pose", "Fixed pose")
    null = _first_null(_ANGLES, turned, lambda finer: _design(arc_scenario(finer, 0), "joint")[0])
    beyond = turned[null <= _ANGLES].max(initial=0)
    zero = turned < _NULL
    dips = _ANGLES[1:-1][(fixed[1:-1] < fixed[:-2]) & (fixed[1:-1] < fixed[2:]) & (fixed[1:-1] < 0.02)]
    gap = np.abs(rates[0].y - rates[1].y)[zero].max(initial=0)
    claims = [
        Claim(
            "2 x 3: zero correlation from 38.9° on",
            abs(null - 38.9) < 0.1 and beyond < _NULL,
            f"from {null:.2f}°, and at most {beyond:.0e} beyond",
        ),
        Claim(
            "2 x 3, fixed pose: a lone null near 60°",
            len(dips) == 1 and abs(dips[0] - 60) <= 1,
            "nulls at " + (", ".join(f"{angle:.1f}°" for angle in dips) or "no angle"),
        ),
        Claim("MRT meets ZF where rho is 0", bool(zero.any() and gap < 0.01), f"at most {gap:.0e} bit/s/Hz apart"),
    ]
    correlations = [Series("Proposed pose", _ANGLES, turned), Series("Fixed pose", _ANGLES, fixed, None, 1, 1)]
    return [
        Plot(
            "fig3a",
            _ON_ARC.format(0),
            _SEPARATION,
            f"Correlation {_RHO}",
            "separation_deg",
            "correlation",
            correlations,
        ),
        Plot("fig3b", _ON_ARC.format(0), _SEPARATION, WSR_LABEL, "separation_deg", "wsr", rates),
    ], claims


def figure_4() -> Findings:
    rates = _rate_curves(arc_scenario(_ANGLES, 4), "Proposed design", "Fixed design")
    wsr = rates[0].y
    claim = Claim(
        "With p = 4 the two-user WSR rises, then falls",
        wsr.max() > 1.01 * max(wsr[0], wsr[-1]),
        f"{wsr[0]:.1f} at {_ANGLES[0]:g}°, {wsr.max():.1f} at {_ANGLES[wsr.argmax()]:g}°, "
        f"{wsr[-1]:.1f} at {_ANGLES[-1]:g}°",
    )
    return [Plot("fig4", _ON_ARC.format(4), _SEPARATION, WSR_LABEL, "separation_deg", "wsr", rates)], [claim]
