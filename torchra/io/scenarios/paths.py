"""Paths files: traced plane waves from each site to each user."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchra.errors import InputError, require, suggestion
from torchra.io.array_files import ArrayFile
from torchra.io.limits import MAX_SITES, check_size
from torchra.io.output import atomic
from torchra.io.scenarios.role_names import role_codes
from torchra.io.scenarios.schema import MAX_COORDINATE_M
from torchra.model.antennas.array import PlanarArray, Point
from torchra.model.channels.propagation import PlaneWaves

LONGEST_DELAY_S = 1.0
_REQUIRED = ("gain", "direction", "users_m", "array_m", "frequency_hz")
_PATHS = ("drops", "sites", "users", "paths")
# A file of one site has no axis "sites".
_AXES = {
    "gain": _PATHS,
    "gain_h": _PATHS,
    "delay_s": _PATHS,
    "direction": (*_PATHS, 3),
    "arrival": (*_PATHS, 3),
    "users_m": ("drops", "users", 3),
    "weights": ("drops", "users"),
    "roles": ("drops", "users"),
    "serving": ("drops", "users"),
    "array_m": ("sites", 3),
    "frequency_hz": (),
}


@dataclass(frozen=True, eq=False)
class Trace:
    """Traced drops, with the sites' positions in metres and the frequency in hertz at which they hold."""

    drops: PlaneWaves
    positions: tuple[Point, ...]
    frequency: float

    @classmethod
    def of(cls, drops: PlaneWaves, array: PlanarArray) -> "Trace":
        return cls(drops, array.site_positions or (array.position,), array.frequency)


def write_paths(path: Path, trace: Trace) -> None:
    drops = trace.drops
    tensors = {"gain": drops.gain, "gain_h": drops.gain_h, "direction": drops.direction, "users_m": drops.users}
    tensors |= {"delay_s": drops.delay, "arrival": drops.arrival}
    tensors |= {"roles": drops.given_roles, "serving": drops.given_serving}
    if not torch.equal(drops.weights, drops.is_user.double()):
        tensors["weights"] = drops.weights
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items() if tensor is not None}
    with atomic(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, **arrays, array_m=np.squeeze(trace.positions), frequency_hz=trace.frequency)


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
        drops, *_, users, paths = shapes["gain"]
        sites = math.prod(shapes["array_m"]) // 3
        check_size(str(path), drops=drops, users=users, elements=elements * sites, paths=paths, sites=sites)
    return make_trace({name: values.reshape(shapes[name]) for name, values in file.read(names).items()}, str(path))


def _full_shapes(declared: Mapping[str, tuple[int, ...]], where: str, matlab: bool) -> dict[str, tuple[int, ...]]:
    """Each array's shape, checked against that of `gain`, with the trailing axes of 1 that MATLAB drops."""

    has_sites = len(declared["gain"]) == 4 or (matlab and math.prod(declared["array_m"]) > 3)
    axes = {name: tuple(axis for axis in _AXES[name] if has_sites or axis != "sites") for name in declared}

    def padded(name: str) -> tuple[int, ...]:
        return declared[name] + (1,) * (len(axes[name]) - len(declared[name])) if matlab else declared[name]

    gain = padded("gain")
    require(
        len(gain) == len(axes["gain"]) and min(gain) > 0,
        f"{where}: gain has shape {declared['gain']}; it must be (drops, users, paths), each at least 1, or (drops, "
        "sites, users, paths)",
    )
    sizes = {**dict(zip(axes["gain"], gain, strict=True)), 3: 3}
    shapes = {name: tuple(sizes[axis] for axis in axes[name]) for name in declared}
    for name, shape in shapes.items():
        is_one_row = len(shape) < 2 or (name == "array_m" and shape[0] == 1)
        require(
            padded(name) == shape or (is_one_row and math.prod(declared[name]) == math.prod(shape)),
            f"{where}: {name} has shape {declared[name]}, but gain's {gain} calls for {shape}; "
            f"its axes are ({', '.join(map(str, axes[name]))})",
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
    has_sites = arrays["gain"].ndim == 4
    is_heard = present[:, None, :, None] if has_sites else present[..., None]
    gains = {name: np.where(is_heard, arrays[name], 0).astype(complex, order="C") for name in gain_names}
    for name, gain in gains.items():
        refuse(~np.isfinite(gain), name, "is NaN or infinite; pad unused paths with 0")
        refuse(np.abs(gain) > 1e6, name, "is far above 1; give linear amplitudes")
    used = np.logical_or.reduce([gain != 0 for gain in gains.values()])
    per_path = dict(gains)
    for name in (name for name in ("direction", "arrival") if name in arrays):
        vectors = np.where(used[..., None], arrays[name], [1.0, 0.0, 0.0]).astype(float, order="C")
        length = np.linalg.norm(vectors, axis=-1)
        refuse(~(np.abs(length - 1) < 1e-2), name, "is not a unit vector; give x, y, z of length 1, not angles")
        # Vectors that are unit to rounding stay as they are, so that a saved scenario reads back to the last bit.
        per_path[name] = vectors / np.where(np.abs(length - 1) < 1e-15, 1, length)[..., None]
    weights = np.where(present, arrays.get("weights", 1.0), 0).astype(float, order="C")
    refuse(~((weights >= 0) & (weights <= 1e12)), "weights", "must be a number from 0 to 1e12")

    if "delay_s" in arrays:
        per_path["delay"] = np.where(used, arrays["delay_s"], 0).astype(float, order="C")
        refuse(~(np.abs(per_path["delay"]) <= LONGEST_DELAY_S), "delay_s", "is not a delay of at most 1; give seconds")

    paths = int(used.reshape(-1, used.shape[-1]).any(0).nonzero()[0].max(initial=0)) + 1
    kept = (*[slice(None)] * (used.ndim - 1), slice(paths))
    trimmed: dict[str, Any] = {name: torch.from_numpy(values[kept]) for name, values in per_path.items()}
    trimmed = {name: values.squeeze(1) if has_sites else values for name, values in trimmed.items()}
    drops = PlaneWaves(torch.from_numpy(users), torch.from_numpy(weights), **trimmed)
    if "roles" in arrays:
        roles = np.zeros(present.shape, np.int64)
        roles[present] = role_codes(arrays["roles"][present], f"{where}: roles")
        drops = drops.with_roles(torch.from_numpy(roles))
    if "serving" in arrays:
        serving = np.where(present, arrays["serving"], -1)
        refuse(~np.isin(serving, range(-1, MAX_SITES)), "serving", "is not the number of a site, counted from 0")
        drops = drops.with_serving(torch.from_numpy(serving.astype(np.int64)))
    return Trace(drops, tuple((x, y, z) for x, y, z in position.reshape(-1, 3).tolist()), frequency)
