"""Paths files: traced plane waves from the array to each user."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchra.errors import InputError, require, suggestion
from torchra.io.array_files import ArrayFile
from torchra.io.limits import check_size
from torchra.io.output import atomic
from torchra.io.scenarios.role_names import role_codes
from torchra.io.scenarios.schema import MAX_COORDINATE_M
from torchra.model.channels.propagation import PlaneWaves

LONGEST_DELAY_S = 1.0
_REQUIRED = ("gain", "direction", "users_m", "array_m", "frequency_hz")
_AXES = {
    "gain": ("drops", "users", "paths"),
    "gain_h": ("drops", "users", "paths"),
    "delay_s": ("drops", "users", "paths"),
    "direction": ("drops", "users", "paths", 3),
    "users_m": ("drops", "users", 3),
    "weights": ("drops", "users"),
    "roles": ("drops", "users"),
    "array_m": (3,),
    "frequency_hz": (),
}


@dataclass(frozen=True, eq=False)
class Trace:
    """Traced drops, with the array position in metres and the frequency in hertz at which they hold."""

    drops: PlaneWaves
    position: tuple[float, float, float]
    frequency: float


def write_paths(path: Path, trace: Trace) -> None:
    drops = trace.drops
    tensors = {"gain": drops.gain, "gain_h": drops.gain_h, "direction": drops.direction, "users_m": drops.users}
    tensors["delay_s"] = drops.delay
    tensors["roles"] = drops.given_roles
    if not torch.equal(drops.weights, drops.is_user.double()):
        tensors["weights"] = drops.weights
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items() if tensor is not None}
    with atomic(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, **arrays, array_m=trace.position, frequency_hz=trace.frequency)


def read_paths(path: Path, elements: int) -> Trace:
    file = ArrayFile(path, worded=("roles",))
    for name in _REQUIRED:
        if name not in file.shapes:
            held = ", ".join(list(file.shapes)[:12]) or "nothing"
            raise InputError(
                f"{path}: '{name}' is missing (the file holds {held}); a paths file needs {', '.join(_REQUIRED)}"
            )
    for name in set(file.shapes) - set(_AXES):
        if name.lower() in (*_AXES, "weight", "role"):
            raise InputError(f"{path}: unknown array '{name}'; {suggestion(name, _AXES)}")
    names = [name for name in _AXES if name in file.shapes]
    declared = {name: shape for name in names if (shape := file.shapes[name]) is not None}
    shapes = _full_shapes(declared, str(path), file.from_matlab) if len(declared) == len(names) else {}
    if shapes:
        drops, users, paths = shapes["gain"]
        check_size(str(path), drops=drops, users=users, elements=elements, paths=paths)
    return make_trace({name: values.reshape(shapes[name]) for name, values in file.read(names).items()}, str(path))


def _full_shapes(declared: Mapping[str, tuple[int, ...]], where: str, matlab: bool) -> dict[str, tuple[int, ...]]:
    """Each array's shape, checked against that of `gain`, with the trailing axes of 1 that MATLAB drops."""

    def padded(name: str) -> tuple[int, ...]:
        return declared[name] + (1,) * (len(_AXES[name]) - len(declared[name])) if matlab else declared[name]

    gain = padded("gain")
    require(
        len(gain) == 3 and min(gain) > 0,
        f"{where}: gain has shape {declared['gain']}; it must be (drops, users, paths), each at least 1",
    )
    sizes: dict[object, int] = {"drops": gain[0], "users": gain[1], "paths": gain[2], 3: 3}
    shapes = {name: tuple(sizes[axis] for axis in _AXES[name]) for name in declared}
    for name, shape in shapes.items():
        require(
            padded(name) == shape or (len(shape) < 2 and math.prod(declared[name]) == math.prod(shape)),
            f"{where}: {name} has shape {declared[name]}, but gain's {gain} calls for {shape}; "
            f"its axes are ({', '.join(map(str, _AXES[name]))})",
        )
    return shapes


def make_trace(arrays: Mapping[str, np.ndarray], where: str) -> Trace:
    """Checks the values of a paths file's arrays, whose shapes agree."""

    def refuse(bad: np.ndarray, name: str, fault: str) -> None:
        if bad.any():
            index = ", ".join(map(str, np.unravel_index(bad.argmax(), bad.shape)))
            raise InputError(f"{where}: {name}[{index}] (counted from 0) {fault}")

    for name, values in arrays.items():
        require(name.startswith("gain") or not np.iscomplexobj(values), f"{where}: {name} is complex; it must be real")
    position = arrays["array_m"].astype(float)
    frequency = float(arrays["frequency_hz"])
    refuse(~(np.abs(position) <= MAX_COORDINATE_M), "array_m", "is not a finite position; give metres")
    require(1e3 <= frequency <= 1e12, f"{where}: frequency_hz = {frequency:g} is not from 1e3 to 1e12; give it in Hz")

    users = np.array(arrays["users_m"], dtype=float, order="C")
    present = ~np.isnan(users).all(-1)
    in_range = (np.abs(users) <= MAX_COORDINATE_M).all(-1)
    refuse(present & ~in_range, "users_m", "is not a finite position; pad with three NaN")
    gain_names = [name for name in arrays if name.startswith("gain")]
    gains = {name: np.where(present[..., None], arrays[name], 0).astype(complex, order="C") for name in gain_names}
    for name, gain in gains.items():
        refuse(~np.isfinite(gain), name, "is NaN or infinite; pad unused paths with 0")
        refuse(np.abs(gain) > 1e6, name, "is far above 1; give linear amplitudes")
    used = np.logical_or.reduce([gain != 0 for gain in gains.values()])
    direction = np.where(used[..., None], arrays["direction"], [1.0, 0.0, 0.0]).astype(float, order="C")
    length = np.linalg.norm(direction, axis=-1)
    refuse(~(np.abs(length - 1) < 1e-2), "direction", "is not a unit vector; give x, y, z of length 1, not angles")
    # Vectors that are unit to rounding stay as they are, so that a saved scenario reads back to the last bit.
    direction /= np.where(np.abs(length - 1) < 1e-15, 1, length)[..., None]
    weights = np.where(present, arrays.get("weights", 1.0), 0).astype(float, order="C")
    refuse(~((weights >= 0) & (weights <= 1e12)), "weights", "must be a number from 0 to 1e12")

    per_path = {**gains, "direction": direction}
    if "delay_s" in arrays:
        per_path["delay"] = np.where(used, arrays["delay_s"], 0).astype(float, order="C")
        refuse(~(np.abs(per_path["delay"]) <= LONGEST_DELAY_S), "delay_s", "is not a delay of at most 1; give seconds")

    paths = int(used.any((0, 1)).nonzero()[0].max(initial=0)) + 1
    trimmed = {name: torch.from_numpy(values[:, :, :paths]) for name, values in per_path.items()}
    x, y, z = position.tolist()
    drops = PlaneWaves(torch.from_numpy(users), torch.from_numpy(weights), **trimmed)
    if "roles" in arrays:
        roles = np.zeros(present.shape, np.int64)
        roles[present] = role_codes(arrays["roles"][present], f"{where}: roles")
        drops = drops.with_roles(torch.from_numpy(roles))
    return Trace(drops, (x, y, z), frequency)
