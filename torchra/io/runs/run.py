"""Run folders: a scenario, its solution and a summary."""

import os
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.io.array_files import ArrayFile
from torchra.io.figure_formats import figure_files
from torchra.io.limits import MAX_TOTAL_BYTES
from torchra.io.output import MARKERS, ResultFolder, read_json, write_csv, write_json
from torchra.io.runs.matlab import check_matlab_size, matlab_variables, write_matlab
from torchra.io.runs.pairing import check_pair
from torchra.io.scenarios.placeholder import MissingChannel
from torchra.io.scenarios.resolved import SCENARIO_FILE, SCENARIO_FILES, write_scenario
from torchra.io.scenarios.scenario import load_scenario
from torchra.io.scenarios.schema import Slice
from torchra.io.scenarios.slices import as_slice
from torchra.model.antennas.patterns import Pattern
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.beamforming.objectives import LOG_RATE_LABEL
from torchra.model.channels.propagation import PointSources
from torchra.model.geometry.schemes import moved_by, shared_by
from torchra.model.geometry.visibility import hidden_from_sites
from torchra.model.scenario import Scenario
from torchra.model.solution import UPSIDE_DOWN_DEG, WSR_LABEL, Solution, StopReason, rate_percentile
from torchra.model.statistics import half_width, mean
from torchra.options import METHODS
from torchra.user_code import is_object_name
from torchra.version import VERSION

FORMAT = 3
PICTURE = "picture"
PICTURE_PARTS = {part: f"{PICTURE}-{part}" for part in ("angles", "layout", "terminals", "pattern", "beams")}
"""The parts of the picture that have a file of their own, with its stem."""
_PICTURE_FILES = figure_files(PICTURE, *PICTURE_PARTS.values())
_TABLE_FILES = ("pose.csv", "boresights.csv", "positions.csv")
_FILES = (*SCENARIO_FILES, *_PICTURE_FILES, "solution.npz", "solution.mat", *_TABLE_FILES)
_ARRAYS = ("pose", "boresights", "beamformers", "rates", "wsr", "log_rate_sum", "stop_reasons")
_NEWER_ARRAYS = ("objective", "left_out", "feasible")
# For other programs. A solution computes them from its beamformers and its array.
_DERIVED = ("positions", "powers")
_SETTINGS = ("method", "scheme", "share", "objective", "effort", "seed", "device", "dtype", "options")
_NEWER_SETTINGS = {"precoder": "optimal", "formulation": None, "backend": "torch"}


@dataclass(frozen=True, eq=False)
class Run:
    """A saved run. After an interruption, `scenario` holds only the drops that `solution` has.

    Attributes:
        scenario: The `Scenario`, as it was saved.
        solution: The `Solution`, as it was saved.
        summary: The content of `summary.json`.
    """

    scenario: Scenario
    solution: Solution
    summary: dict[str, Any]


def save_run(
    folder: str | os.PathLike[str], scenario: Scenario, solution: Solution, *, force: bool = False, mat: bool = False
) -> None:
    """Writes a scenario, its solution and a summary to a run folder. docs/files.md lists the files.

    It writes no picture and no TensorBoard events. Use `torchra.solve(..., out=folder)` to get those too.

    Args:
        folder: It is created if it does not exist.
        scenario: The drops that were solved.
        solution: Their solution. One of another scenario is refused.
        force: Whether to replace a finished run in the folder.
        mat: Whether to write `solution.mat` for MATLAB too. It also holds the channel, the noise and the users.
    """
    check_pair(scenario, solution)
    write_run(claim_run_folder(Path(folder), scenario, force=force, mat=mat), scenario, solution, mat=mat)


def claim_run_folder(path: Path, scenario: Scenario, *, force: bool, mat: bool) -> ResultFolder:
    if mat:
        check_matlab_size(scenario)
    return ResultFolder(path, "run", _FILES, force)


def write_run(folder: ResultFolder, scenario: Scenario, solution: Solution, *, mat: bool) -> None:
    tensors = {name: getattr(solution, name) for name in (*_ARRAYS, *_NEWER_ARRAYS, *_DERIVED)} | solution.variables
    if not scenario.terminal.is_point:
        tensors[TERMINAL_POSITIONS] = solution.terminal_positions
    if scenario.has_cells:
        tensors.setdefault("serving", solution.serving)
    tensors |= {_inner_key(name): values for name, values in solution.inner_variables.items()}
    arrays: dict[str, Any] = {name: values.numpy() for name, values in tensors.items()}
    summary = summarize(scenario, solution)
    with folder.publish() as staging:
        np.savez(staging / "solution.npz", **arrays)
        if mat:
            write_matlab(staging / "solution.mat", matlab_variables(solution, arrays))
        write_scenario(staging, scenario)
        _write_tables(staging, solution)
        write_json(staging / MARKERS["run"], summary)


def _inner_key(name: str) -> str:
    """The array that holds an inner variable. It has the variable's name, unless the file uses that already."""
    return f"inner_{name}" if name in _DERIVED else name


def _write_tables(folder: Path, solution: Solution) -> None:
    array = solution.array
    axes = {"drop": len(solution), "site": array.site_count, "panel": array.site_panels}
    axes = {name: length for name, length in axes.items() if length > 1 or name == "drop"}
    angles = solution.pose_deg.view(*axes.values(), 3)
    write_csv(folder / "pose.csv", (*axes, "bearing_deg", "downtilt_deg", "roll_deg"), _rows(angles))
    write_csv(folder / "boresights.csv", ("drop", "element", "pan_deg", "tilt_deg"), _rows(solution.boresights_deg))
    if not array.is_one_grid or "positions" in solution.variables:
        header = ("drop", "panel", "element", *(f"{frame}_{axis}_m" for frame in ("local", "global") for axis in "xyz"))
        rows = _rows(torch.cat([solution.positions, solution.element_positions], -1))
        write_csv(folder / "positions.csv", header, ((d, m // array.panel_elements, m, *rest) for d, m, *rest in rows))


def _rows(angles: Tensor) -> Iterator[tuple[Any, ...]]:
    for index, values in zip(np.ndindex(*angles.shape[:-1]), angles.flatten(0, -2).numpy().round(9) + 0.0, strict=True):
        yield *index, *values.tolist()


def versions() -> dict[str, str]:
    found = {name: version(name) for name in ("torch", "geoopt", "numpy")}
    return {"torchra": VERSION, "python": platform.python_version(), **found}


def summarize(scenario: Scenario, solution: Solution) -> dict[str, Any]:
    counts = solution.stop_reasons.bincount(minlength=len(StopReason)).tolist()
    roll_deg = solution.pose_deg[..., 2].abs()
    counted = solution.feasible.numpy()
    return {
        "format": FORMAT,
        **solution.settings,
        "link": scenario.link.name,
        "drops": len(solution),
        "drops_planned": len(scenario),
        "drops_feasible": int(counted.sum()),
        "interrupted": solution.interrupted,
        "variables": list(solution.variables),
        "inner_variables": list(solution.inner_variables),
        "objective_label": solution.objective_label,
        "objective_mean": mean(solution.objective.numpy()[counted]),
        "objective_ci95": half_width(solution.objective.numpy()[counted]),
        "wsr_mean": mean(solution.wsr.numpy()[counted]),
        "wsr_ci95": half_width(solution.wsr.numpy()[counted]),
        "log_rate_sum_mean": mean(solution.log_rate_sum.numpy()[counted]),
        "users_mean": mean(solution.present.sum(-1).numpy()[counted]),
        "users_served_mean": mean(solution.served.numpy()[counted]),
        "users_left_out": int(solution.left_out.sum()),
        "users_hidden": int(solution.hidden.sum()),
        "weakest_rate_mean": mean(solution.weakest_rate.numpy()[counted]),
        "rate_p5": rate_percentile(solution, counted),
        "roll_max_deg": float(roll_deg.max()),
        "poses_upside_down": int((roll_deg > UPSIDE_DOWN_DEG).sum()),
        "solve_seconds": solution.seconds,
        "stop_reasons": {reason.name.lower(): counts[reason] for reason in StopReason if counts[reason]},
        "threads": torch.get_num_threads(),
        "versions": versions(),
    }


def load_run(folder: str | os.PathLike[str], *, pattern: Pattern | None = None, channel: Any = None) -> Run:
    """Opens a run folder, and returns a `Run` with its scenario, its solution and its summary.

    Args:
        folder: What `save_run`, `solve` or the command `torchra solve` wrote.
        pattern: The pattern function again, if the run used one.
        channel: Your own channel model again. Without it the run opens, but its scenario cannot compute channels.
    """
    path = Path(folder)
    summary = _read_summary(path)
    settings = {key: summary[key] for key in _SETTINGS}
    settings |= {key: summary.get(key, default) for key, default in _NEWER_SETTINGS.items()}
    if summary["method"] in ("ao", "adam"):
        # Runs from before the option began at the unmoved array, and must do so when they are repeated.
        settings["options"] = {"start": "unmoved", **summary["options"]}
    scenario = _read_scenario(path / SCENARIO_FILE, pattern, channel)
    drops = summary["drops"]
    require(
        isinstance(drops, int) and 0 < drops <= len(scenario),
        f"{path / MARKERS['run']}: drops does not fit {SCENARIO_FILE}; restore both",
    )
    file = ArrayFile(path / "solution.npz", MAX_TOTAL_BYTES)
    scenario = _padded_like(scenario if drops == len(scenario) else scenario[:drops], file)
    elements, users = scenario.array.elements, scenario.users
    others = summary.get("variables", [])
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_ARRAYS, ())
    shapes["pose"] = tuple(scenario.array.start_pose.shape)
    shapes |= {"boresights": (elements, 3), "rates": (users,)}
    shapes["beamformers"] = (*scenario.band.axis, elements, users * scenario.terminal.streams)
    inner = {name: _inner_key(name) for name in summary.get("inner_variables", [])}
    shapes |= {name: (file.shapes.get(name) or ())[1:] for name in (*others, *inner.values())}
    shapes |= {"objective": (), "left_out": (users,)} if summary["format"] >= 2 else {}
    shapes |= {"feasible": ()} if summary["format"] >= 3 else {}
    for name, shape in shapes.items():
        require(
            file.shapes.get(name) == (drops, *shape),
            f"{file.path}: {name} must have shape {(drops, *shape)} to fit {SCENARIO_FILE}; restore both files",
        )
    tensors = _tensors(file.read(list(shapes)), file.path)
    # Format 1 has no array of the objective, but it has the values of both objectives that it could name.
    column, label = ("log_rate_sum", LOG_RATE_LABEL) if summary["objective"] == "proportional" else ("wsr", WSR_LABEL)
    if summary["format"] == 1:
        counted = torch.cat([chunk.batch().counted_weights() > 0 for chunk in scenario.chunks()])
        tensors |= {"objective": tensors[column], "left_out": scenario.drops.present & ~counted}
    variables = {name: tensors.pop(name) for name in others}
    inner_variables = {name: tensors.pop(key) for name, key in inner.items()}
    # Before format 3 there were no requirements.
    tensors.setdefault("feasible", torch.ones(drops, dtype=torch.bool, device="cpu"))
    is_hidden = hidden_from_sites(scenario.array, tensors["pose"], scenario.drops.users, scenario.serves)
    solution = Solution(
        variables=variables,
        inner_variables=inner_variables,
        **tensors,
        objective_label=summary.get("objective_label", label),
        present=scenario.drops.is_user,
        hidden=scenario.drops.is_user & is_hidden,
        scenario=scenario.for_scheme(summary["scheme"]),
        settings=settings,
        seconds=summary["solve_seconds"],
        interrupted=summary["interrupted"],
    )
    return Run(scenario, solution, summary)


def _read_summary(folder: Path) -> dict[str, Any]:
    marker = folder / MARKERS["run"]
    if not marker.is_file():
        raise InputError(f"{folder}: not a finished run, since it has no {marker.name}; give a folder that solve wrote")
    summary = read_json(marker)
    require(
        summary.get("format") in range(1, FORMAT + 1),
        f"{marker}: format {summary.get('format')} is not known to this version, which reads 1 to {FORMAT}; "
        "upgrade torchra",
    )
    for key in (*_SETTINGS, "drops", "interrupted", "solve_seconds"):
        require(key in summary, f"{marker}: '{key}' is missing; restore the file, or solve again")
    method = summary["method"]
    is_known = method in METHODS or is_object_name(method)
    require(is_known, f"{marker}: method = {method!r} is not known; restore the file")
    require(isinstance(summary["options"], dict), f"{marker}: options must be a table; restore the file")
    for key in ("variables", "inner_variables"):
        names = summary.get(key, [])
        require(
            isinstance(names, list) and all(isinstance(name, str) and name not in _ARRAYS for name in names),
            f"{marker}: {key} must be a list of names; restore the file",
        )
    variables = ["pose", "boresights", *summary.get("variables", [])]
    try:
        moved_by(str(summary["scheme"]), variables)
        shared_by(summary["share"] and str(summary["share"]), variables)
    except InputError as error:
        raise InputError(f"{marker}: {str(error).partition(';')[0]}; restore the file") from None
    return summary


def _read_scenario(path: Path, pattern: Pattern | None, channel: Any) -> Scenario:
    saved = read_json(path).get("channel") if path.is_file() else None
    require(saved is not None or channel is None, f"{path}: the run used the built-in channel; leave out yours")
    if saved is not None and channel is None:
        channel = MissingChannel(saved["name"])
    return load_scenario(path, pattern=pattern, channel=channel)


def _padded_like(scenario: Scenario, file: ArrayFile) -> Scenario:
    """Older runs have no `[slice]`, so only the solution shows that a slice had room for more users."""
    drops = scenario.drops
    shape = file.shapes.get("rates") or ()
    if not isinstance(drops, PointSources) or drops.recipe or len(shape) != 2 or shape[1] <= scenario.users:
        return scenario
    # Padding has no rate; a rate there means that a user was taken out of the scenario file.
    if file.read(["rates"])["rates"][:, scenario.users :].any():
        return scenario
    return as_slice(scenario, Slice(first_drop=scenario.first_drop, users=shape[1], clusters=None))


def _tensors(arrays: Mapping[str, np.ndarray], path: Path) -> dict[str, Any]:
    dtypes = {"beamformers": np.complex128, "stop_reasons": np.int64, "left_out": np.bool_, "feasible": np.bool_}
    tensors = {}
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise InputError(f"{path}: {name} holds NaN or infinity; restore the file, or solve again")
        tensors[name] = torch.from_numpy(values.astype(dtypes.get(name, np.float64), copy=False))
    return tensors
