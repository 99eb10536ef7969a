"""NGMN BASTA's 3D patterns: JSON with a gain, and the losses below it over the sphere. The boresight is +x."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchra.errors import InputError, require
from torchra.io.patterns.numbers import DIPOLE_DBI, LOSS_SLACK_DB, hertz
from torchra.io.patterns.samples import Samples, from_decibels

# For each coordinate system: its theta straight up, its theta straight down, and -1 if its phi runs clockwise.
_SYSTEMS = {"SPCS_Polar": (0, 180, 1), "SPCS_CW": (-90, 90, -1), "SPCS_CCW": (-90, 90, 1), "SPCS_Geo": (180, 0, -1)}


def is_basta(lines: Sequence[str]) -> bool:
    is_object = next((line.lstrip() for line in lines if line.strip()), "").startswith("{")
    return is_object and any('"BASTA_AA' in line or '"Data_Set' in line for line in lines)


def read_basta(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    """A file holds one frequency, so there is none to choose."""
    try:
        return _samples(path, json.loads("\n".join(lines)))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        fault = f"line {error.lineno}: this NGMN BASTA file is not whole JSON ({error.msg})"
    except KeyError as error:
        fault = f"this NGMN BASTA file lacks {error}"
    except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
        fault = f"this NGMN BASTA file has a value of the wrong kind ({str(error)[:100]})"
    raise InputError(f"{path}: {fault}; copy it again")


def _samples(path: Path, document: dict[str, Any]) -> Samples:
    names = document["Data_Set_Row_Structure"]
    rows = document["Data_Set"]
    values = np.array([row if len(row) == len(names) else [None] * len(names) for row in rows], float)
    require(len(rows) > 0, f"{path}: its Data_Set is empty; copy the file again")
    finite = np.isfinite(values).all(1)
    require(
        finite.all(), f"{path}: Data_Set row {finite.argmin() + 1} is not {len(names)} numbers; copy the file again"
    )
    columns = dict(zip(names, values.T, strict=True))
    theta, phi = _angles(path, document, columns)
    gain_dbi = _gain_dbi(path, document)
    return Samples(
        theta=theta,
        phi=phi,
        gain=10 ** ((gain_dbi or 0) / 10) * _relative_power(path, columns),
        field=None,
        frequency=_frequency(path, document),
        lines=1 + np.arange(len(rows)),
        boresight="+x",
        line_word="Data_Set row",
        is_relative=gain_dbi is None,
    )


def _angles(path: Path, document: dict[str, Any], columns: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's theta from +z and phi towards +y, in degrees."""
    system = document["Coordinate_System"]
    require(system in _SYSTEMS, f"{path}: its Coordinate_System is '{system}'; use one of {', '.join(_SYSTEMS)}")
    if "Theta" in columns or "Phi" in columns:
        theta, phi = columns["Theta"], columns["Phi"]
    else:
        count = len(document["Data_Set"])
        sweeps = [document["Theta_Sampling"], document["Phi_Sampling"]]
        sizes = [math.floor((stop - start) / step + 0.01) + 1 for start, step, stop in sweeps]
        require(
            math.prod(sizes) == count,
            f"{path}: its Data_Set has {count} rows, but its samplings need {math.prod(sizes)}; copy the file again",
        )
        axes = [start + step * np.arange(size) for (start, step, _), size in zip(sweeps, sizes, strict=True)]
        theta, phi = (angles.ravel() for angles in np.meshgrid(*axes, indexing="ij"))
    up, down, turn = _SYSTEMS[system]
    polar = 180 * (theta - up) / (down - up)
    require(
        np.abs(polar - 90).max() < 90.5,
        f"{path}: its theta runs from {theta.min():g} to {theta.max():g}, but that of {system} is between {up} and "
        f"{down}; correct its Coordinate_System",
    )
    return polar, turn * phi


def _relative_power(path: Path, columns: dict[str, np.ndarray]) -> np.ndarray:
    """The total power (N,), where 1 is the stated gain."""
    if "MagAttenuationTP" in columns:
        losses = [columns["MagAttenuationTP"]]
    else:
        losses = [columns["MagAttenuationCo"], *(columns[name] for name in columns.keys() & {"MagAttenuationCr"})]
    require(
        np.min(losses) >= -LOSS_SLACK_DB,
        f"{path}: it has an attenuation of {np.min(losses):g} dB, but NGMN BASTA files hold losses below their Gain; "
        "subtract each value from the peak",
    )
    return from_decibels(-np.array(losses)).sum(0)


def _frequency(path: Path, document: dict[str, Any]) -> float | None:
    if not (stated := document.get("Frequency")):
        return None
    value = float(stated["value"])
    scale = hertz(str(stated["unit"]).strip())
    if scale is None or not 0 <= value < math.inf:
        raise InputError(f"{path}: its Frequency is {value:g} '{stated['unit']}'; give a number in Hz, MHz or GHz")
    return value * scale or None


def _gain_dbi(path: Path, document: dict[str, Any]) -> float | None:
    """An active antenna may state its EIRP and its power instead of a gain."""
    if stated := document.get("Gain"):
        unit = str(stated["unit"]).lower()
        require(unit in ("dbi", "dbd"), f"{path}: its Gain is in '{stated['unit']}'; give it in dBi or dBd")
        gain = float(stated["value"]) + (DIPOLE_DBI if unit == "dbd" else 0)
    elif document.get("EIRP") and document.get("Configured_Output_Power"):
        gain = _dbm(path, document["EIRP"]) - _dbm(path, document["Configured_Output_Power"])
    else:
        return None
    require(abs(gain) <= 80, f"{path}: a gain of {gain:g} dBi is impossible; correct it")
    return gain


def _dbm(path: Path, power: dict[str, Any]) -> float:
    value = float(power["value"])
    unit = power["unit"]
    require(unit in ("mW", "W", "dBm", "dBW"), f"{path}: it has a power in '{unit}'; give it in mW, W, dBm or dBW")
    decibels = value if unit.startswith("dB") else 10 * math.log10(value)
    return decibels + 30 if unit in ("W", "dBW") else decibels
