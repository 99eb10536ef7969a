"""The pairs of a transmitter and a set of receivers that a DeepMIMO v4 dataset holds."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchra.errors import InputError, require

ORIGIN = "DeepMIMO dataset"
_NEEDED = ("power", "phase", "delay", "aod_el", "aod_az", "rx_pos", "tx_pos")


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


def read_pair(dataset: Any) -> Pair:
    return _read(_one_pair(dataset), ORIGIN)


def _one_pair(dataset: Any) -> Any:
    first = dataset[0] if isinstance(dataset, list | tuple) and dataset else dataset
    require(
        not (isinstance(first, dict) and "user" in first),
        f"{ORIGIN}: this is the format of DeepMIMO v3 or older, and torchra reads v4; install deepmimo 4, and pass "
        "deepmimo.load(name)",
    )
    require(
        not isinstance(dataset, list | tuple | str | os.PathLike),
        f"{ORIGIN}: got a {type(dataset).__name__}; pass one Dataset of DeepMIMO v4, from deepmimo.load(name)",
    )
    while (members := getattr(dataset, "__dict__", {}).get("datasets")) is not None:
        require(
            len(members) == 1,
            f"{ORIGIN}: it holds {len(members)} pairs of transmitter and receivers; pass one, as dataset[0]",
        )
        dataset = members[0]
    return dataset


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
