"""The pairs of a transmitter and a set of receivers that a DeepMIMO v4 dataset holds."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchra.errors import InputError, require

ORIGIN = "DeepMIMO dataset"
_NEEDED = ("power", "phase", "delay", "aod_el", "aod_az", "rx_pos", "tx_pos")
# Numbers that differ by less than these are the same but for rounding.
_SAME_SHARE, _SAME_PLACE_M = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Pair:
    """One transmitter and N receivers with up to L paths, as the dataset holds them.

    Attributes:
        origin: How messages name it.
        dataset: The `deepmimo.Dataset`.
        matrices: Those that every import needs, and `inter`, `aoa_el` and `aoa_az` if they were loaded. They
            are (N, L), but for the positions.
        parameters: Its `rt_params`.
    """

    origin: str
    dataset: Any
    matrices: dict[str, np.ndarray]
    parameters: Any

    @property
    def frequency(self) -> float:
        """In hertz."""
        return float(self.parameters["frequency"])

    @property
    def tracer(self) -> str:
        """The ray tracer's name, in lower case."""
        return str(self.parameters.get("raytracer_name", "")).lower()

    @property
    def raw_parameters(self) -> Any:
        """The settings that the ray tracer recorded, by its own names."""
        return self.parameters.get("raw_params") or {}

    def antenna_offsets(self, end: str) -> np.ndarray:
        """(antennas, 3) in metres, of the Sionna array at the `end` "tx" or "rx"."""
        if int(self.raw_parameters.get(f"{end}_array_size", 1)) == 1:
            return np.zeros((1, 3))
        return np.array(self.raw_parameters[f"{end}_array_ant_pos"], dtype=float).reshape(3, -1).T


def read_pairs(dataset: Any) -> list[Pair]:
    """One pair for each transmitter of a Dataset, a MacroDataset or a list of them. All have the same receivers."""
    members = _members(dataset)
    require(len(members) > 0, f"{ORIGIN}: it is empty; pass at least one Dataset of DeepMIMO v4")
    if len(members) == 1:
        return [_read(members[0], ORIGIN)]
    pairs = [_read(member, f"{ORIGIN}, transmitter {number}") for number, member in enumerate(members)]
    for pair in pairs[1:]:
        _require_same_receivers(pair, pairs[0])
        require(
            math.isclose(pair.frequency, pairs[0].frequency, rel_tol=_SAME_SHARE),
            f"{pair.origin}: it was traced at {pair.frequency / 1e9:.7g} GHz, and transmitter 0 at "
            f"{pairs[0].frequency / 1e9:.7g} GHz; all sites share one carrier, so import each frequency by itself",
        )
    return pairs


def _members(dataset: Any) -> list[Any]:
    require(
        not (isinstance(dataset, dict) and "user" in dataset),
        f"{ORIGIN}: this is the format of DeepMIMO v3 or older, and torchra reads v4; install deepmimo 4, and pass "
        "deepmimo.load(name)",
    )
    require(
        not isinstance(dataset, str | os.PathLike),
        f"{ORIGIN}: got a {type(dataset).__name__}; pass a Dataset of DeepMIMO v4, from deepmimo.load(name)",
    )
    # A MacroDataset forwards the attributes that it lacks to its members, so only its own are asked.
    attributes = getattr(dataset, "__dict__", {})
    parts = dataset if isinstance(dataset, list | tuple) else attributes.get("datasets")
    if parts is None:
        return [dataset]
    require(
        "n_scenes" not in attributes or len(parts) == 1,
        f"{ORIGIN}: it holds {len(parts)} snapshots in time, which are not sites; pass one, as dataset[0]",
    )
    return [member for part in parts for member in _members(part)]


def _require_same_receivers(pair: Pair, first: Pair) -> None:
    positions, expected = pair.matrices["rx_pos"], first.matrices["rx_pos"]
    if positions.shape == expected.shape:
        is_same = np.isclose(positions, expected, rtol=_SAME_SHARE, atol=_SAME_PLACE_M, equal_nan=True).all(-1)
        if is_same.all():
            return
        fault = f"its receiver {is_same.argmin()} is not where that of transmitter 0 is"
    else:
        fault = f"it has {len(positions):,} receivers, and transmitter 0 has {len(expected):,}"
    sets = [(each.dataset.get("txrx") or {}).get("rx_set_id") for each in (first, pair)]
    require(
        None in sets or sets[0] == sets[1],
        f"{ORIGIN}: it holds several sets of receivers, such as {sets[0]} and {sets[1]}; load one, with "
        f"deepmimo.load(name, rx_sets=[{sets[0]}]), or join the sets of each transmitter with merge() and pass a list",
    )
    raise InputError(f"{pair.origin}: {fault}; all transmitters need the same receivers, in the same order")


def optional_matrix(dataset: Any, name: str) -> np.ndarray | None:
    try:
        return None if dataset[name] is None else np.array(dataset[name], dtype=float)
    except (KeyError, TypeError, IndexError, ValueError):
        return None


def _read(dataset: Any, origin: str) -> Pair:
    """Checks that the matrices and the frequency are there, and that the shapes agree."""
    matrices = {name: values for name in (*_NEEDED, "inter") if (values := optional_matrix(dataset, name)) is not None}
    cure = "pass a Dataset of DeepMIMO v4, loaded with all its matrices"
    for name in _NEEDED:
        require(name in matrices, f"{origin}: '{name}' is missing; {cure}")
    try:
        parameters = dataset["rt_params"]
        frequency = float(parameters["frequency"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{origin}: rt_params['frequency'] is missing; {cure}") from None
    require(0 < frequency < math.inf, f"{origin}: rt_params['frequency'] is {frequency:g}; set it to the carrier in Hz")
    centre = matrices["tx_pos"]
    shape = matrices["power"].shape
    require(centre.size == 3, f"{origin}: tx_pos has shape {centre.shape}; pass the dataset of one transmitter")
    require(len(shape) == 2, f"{origin}: power has shape {shape}, not (receivers, paths); {cure}")
    for name, values in matrices.items():
        expected = {"rx_pos": (shape[0], 3), "tx_pos": centre.shape}.get(name, shape)
        require(values.shape == expected, f"{origin}: {name} has shape {values.shape}, not {expected}; {cure}")
    # Few imports need the arrivals, so a wrong shape only leaves them out.
    for name in ("aoa_el", "aoa_az"):
        angles = optional_matrix(dataset, name)
        if angles is not None and angles.shape == shape:
            matrices[name] = angles
    return Pair(origin, dataset, matrices, parameters)
