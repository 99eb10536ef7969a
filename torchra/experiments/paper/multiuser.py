"""Figures 5 to 9: random drops of six users. Each is a sweep, and a reading of its results."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchra.experiments.paper.figure import Claim, Findings, Plot
from torchra.model.solution import WSR_LABEL
from torchra.options import SCHEMES
from torchra.report.plots import Series, mean_series
from torchra.report.titles import counted, problem_title
from torchra.sweeps.grid import Cell
from torchra.sweeps.method_config import MethodConfig

_POWER, _DIRECTIVITY, _CAP, _SHAPE = "radio.power_dbm", "array.directivity", "array.max_steer_deg", "array.shape"
_NAMES = {
    "joint": "Joint",
    "pose": "Pose only",
    "boresight": "Boresight only",
    "isotropic": "Isotropic",
    "fixed": "Fixed",
}
_METHODS = {"ao": "AO", "adam": "Riemannian Adam", "search": "Search"}
_FEW_ROUNDS = 5
_EQUAL = 1e-3


class Study(NamedTuple):
    """The sweep behind a figure. `quick` replaces the first key's values in a quick run."""

    vary: dict[str, list[Any]]
    quick: list[Any]
    schemes: Sequence[str]
    read: Callable[[Sequence[Cell]], Findings]
    fixed: dict[str, Any] | None = None
    trace: bool = False


def _curves(cells: Sequence[Cell], key: str, dash: int = 0, suffix: str = "") -> dict[str, Series]:
    curves = {}
    for colour, (scheme, name) in enumerate(_NAMES.items()):
        if own := [cell for cell in cells if cell.config.scheme == scheme]:
            x = np.array([cell.point[key] for cell in own])
            curves[scheme] = mean_series(name + suffix, x, [cell.results["wsr"] for cell in own], colour, dash)
    return curves


def _method_words(config: MethodConfig) -> str:
    """The start decides much of a local method's result, so a figure must name it."""
    name = _METHODS.get(config.method, config.method)
    start = config.options.get("start")
    return f"{name} from the {start} start" if start else name


def _plots(cells: Sequence[Cell], name: str, x_label: str, x_column: str, curves: Iterable[Series]) -> list[Plot]:
    drops = counted(len(cells[0].results["wsr"]), "drop")
    problem = problem_title(cell.problem for cell in cells)
    title = f"{problem}\n{_method_words(cells[0].config)}, {drops}, with 95% bands"
    return [Plot(name, title, x_label, WSR_LABEL, x_column, "wsr", list(curves))]


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.1f}" for value in values)


def _rises(statement: str, values: np.ndarray, sign: int = 1) -> Claim:
    return Claim(statement, bool((sign * np.diff(values) > 0).all()), _listed(values))


def _above(statement: str, upper: np.ndarray, lower: np.ndarray) -> Claim:
    return Claim(statement, bool((upper > lower).all()), f"least lead {(upper - lower).min():+.2f} bit/s/Hz")


def _equal(statement: str, one: np.ndarray, other: np.ndarray) -> Claim:
    apart = np.abs(one - other).max()
    return Claim(statement, bool(apart < _EQUAL), f"at most {apart:.3f} bit/s/Hz apart")


def _best_benchmark(curves: dict[str, Series]) -> np.ndarray:
    return np.max([curve.y for scheme, curve in curves.items() if scheme != "joint"], axis=0)


def _iterates(cell: Cell, colour: int) -> Series:
    # A trace ends with the finished design. For AO that repeats the last round, and must not count as another.
    end = -1 if cell.config.method == "ao" else None
    iterations = cell.results["iterations"][:end]
    return mean_series(_NAMES[cell.config.scheme], iterations, cell.results["trace"][:end], colour, colour)


def _convergence(cells: Sequence[Cell]) -> Findings:
    curves = [_iterates(cell, colour) for colour, cell in enumerate(cells)]
    if cells[0].config.method != "ao":
        return _plots(cells, "fig5", "Iteration", "iteration", curves), []
    fall = max(float(-np.diff(cell.results["trace"], axis=0).min()) for cell in cells)
    joint = curves[0]
    early = joint.y[min(_FEW_ROUNDS, len(joint.y) - 1)] / joint.y[-1]
    nearly_all = joint.x[int((joint.y >= 0.99 * joint.y[-1]).argmax())]
    speed = f"joint has {early:.1%} of its final WSR after {_FEW_ROUNDS} rounds, and 99% after {nearly_all}"
    claims = [
        Claim("AO never falls", fall < 1e-9, f"largest fall in any drop and round: {max(fall, 0):.0e} bit/s/Hz"),
        Claim("AO settles within a few iterations", None, speed),
    ]
    return _plots(cells, "fig5", "AO iteration", "iteration", curves), claims


def _power(cells: Sequence[Cell]) -> Findings:
    curves = _curves(cells, _POWER)
    joint = curves["joint"].y
    benchmark = _best_benchmark(curves)
    claims = [
        _above("Joint beats every benchmark at every power", joint, benchmark),
        _above("Fixed is below isotropic at p = 4", curves["isotropic"].y, curves["fixed"].y),
        _rises("Joint's lead over the best benchmark widens with power", joint - benchmark),
    ]
    return _plots(cells, "fig6", "Transmit power (dBm)", "power_dbm", curves.values()), claims


def _directivity(cells: Sequence[Cell]) -> Findings:
    curves = _curves(cells, _DIRECTIVITY)
    p = np.asarray(curves["joint"].x)
    joint, pose = curves["joint"].y, curves["pose"].y
    middle = np.interp(p[-1] / 2, p, pose)
    claims = [
        _above("Joint beats every benchmark at every p above 0", joint[p > 0], _best_benchmark(curves)[p > 0]),
        _rises("Fixed falls as p grows", curves["fixed"].y, -1),
        _rises("Joint rises with p", joint),
        _rises("Boresight-only rises with p", curves["boresight"].y),
        Claim(
            "Pose-only saturates in p (the upper half of the range adds under a quarter of what the lower does)",
            bool(middle > pose[0] and pose[-1] - middle < (middle - pose[0]) / 4),
            _listed(pose),
        ),
    ]
    return _plots(cells, "fig7", "Directivity factor p", "directivity", curves.values()), claims


def _steering(cells: Sequence[Cell]) -> Findings:
    curves = _curves(cells, _CAP)
    cap = np.asarray(curves["joint"].x)
    mean = {scheme: curve.y for scheme, curve in curves.items()}
    benchmark = _best_benchmark(curves)
    small = cap <= 10
    claims = [
        _above("Joint beats every benchmark at every cap above 0", mean["joint"][cap > 0], benchmark[cap > 0]),
        _rises("Boresight-only rises with the cap", mean["boresight"]),
        _above("Pose-only beats boresight-only at caps up to 10°", mean["pose"][small], mean["boresight"][small]),
        _equal("At a cap of 0, joint equals pose-only", mean["joint"][:1], mean["pose"][:1]),
        _equal("At a cap of 0, boresight-only equals fixed", mean["boresight"][:1], mean["fixed"][:1]),
    ]
    return _plots(cells, "fig8", "Largest steering angle (degrees)", "max_steer_deg", curves.values()), claims


def _isotropic(cells: Sequence[Cell]) -> Findings:
    small, large = (
        _curves([cell for cell in cells if cell.point[_SHAPE] == [3, rows]], _POWER, dash, f", 3 x {rows}")
        for dash, rows in enumerate((3, 6))
    )

    def both(scheme: str) -> np.ndarray:
        return np.concatenate([small[scheme].y, large[scheme].y])

    all_small, all_large = (np.concatenate([curve.y for curve in size.values()]) for size in (small, large))
    claims = [
        _equal("At p = 0, joint equals pose-only", both("joint"), both("pose")),
        _above("At p = 0, joint beats fixed", both("joint"), both("fixed")),
        _above("At p = 0, 3 x 6 beats 3 x 3", all_large, all_small),
    ]
    (plot,) = _plots(cells, "fig9", "Transmit power (dBm)", "power_dbm", [*small.values(), *large.values()])
    return [plot._replace(title=plot.title.replace("\n", ", directivity p = 0\n"))], claims


_POWERS, _QUICK_POWERS = [0, 5, 10, 15, 20, 25, 30], [0, 30]
STUDIES = {
    5: Study({_POWER: [10]}, [10], ("joint", "pose", "boresight"), _convergence, trace=True),
    6: Study({_POWER: _POWERS}, _QUICK_POWERS, SCHEMES, _power),
    7: Study({_DIRECTIVITY: [0, 1, 2, 4, 6, 8]}, [0, 4, 8], SCHEMES, _directivity),
    8: Study({_CAP: [0, 10, 20, 30, 45, 60, 90]}, [0, 10, 60], SCHEMES, _steering),
    9: Study(
        {_POWER: [0, 10, 20, 30], _SHAPE: [[3, 3], [3, 6]]},
        _QUICK_POWERS,
        ("joint", "pose", "fixed"),
        _isotropic,
        {_DIRECTIVITY: 0},
    ),
}
