"""Patterns as tables with one direction per row: CST's text export, and the CSV files of HFSS, MATLAB and chambers."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import InputWarning, require
from torchra.io.patterns.numbers import DIPOLE_DBI
from torchra.io.patterns.samples import Samples
from torchra.io.patterns.table import ANGLES, Table, letters, one_frequency, read_table, stacked

_ANGLE_UNIT = r"(angle)?(deg(rees?)?|rad(ians?)?)?"
# Names of the total gain, without signs or spaces, from the best to the last resort.
_GAINS = (
    r"realizedgain(total)?|grlz",
    r"(total)?gain(total)?",
    r"dir(ectivity)?(total)?",
    r"total|magnitude|pattern|",
)
_FIELD_STRENGTH = r"e|retotal"
_NOISE_WORDS = r"^(db(?![id]$)|abs|mag(?=re))|(dbvm|vm|m?v|db[id]?|lin(ear)?)$"


def read_columns(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    table = stacked(read_table(path, lines))
    table, stated = one_frequency(path, table, frequency)
    angles = {
        name: _degrees(table, i)
        for name, words in ANGLES.items()
        if (i := table.find(f"({words}){_ANGLE_UNIT}")) is not None
    }
    if {"theta", "phi"} <= angles.keys():
        theta, phi, boresight = angles["theta"], angles["phi"], "+z"
    else:
        require(
            {"azimuth", "elevation"} <= angles.keys(),
            f"{path}: line {table.header_line}: the columns are {', '.join(table.names)[:200]}; name two of them "
            "theta and phi, or azimuth and elevation",
        )
        theta, phi, boresight = 90 - angles["elevation"], angles["azimuth"], "+x"
    field = _field(path, table) if boresight == "+z" else None
    return Samples(theta, phi, _gain(path, table, theta, field), field, stated, table.last_line, boresight)


def _degrees(table: Table, column: int) -> np.ndarray:
    values, name = table.values[:, column], letters(table.names[column])
    in_radians = "rad" in name or ("deg" not in name and np.abs(values).max() < 2 * math.pi + 0.01)
    return np.degrees(values) if in_radians else values


def _power(table: Table, column: int, *, is_amplitude: bool) -> np.ndarray:
    """A column as a linear power."""
    values, name = table.values[:, column], letters(table.names[column])
    if "db" in name or values.min() < 0:
        return 10 ** ((values.clip(None, 300) + DIPOLE_DBI * ("dbd" in name)) / 10)
    return values**2 if is_amplitude else values


def _gain(path: Path, table: Table, theta: np.ndarray, field: np.ndarray | None) -> np.ndarray:
    quantities = [re.sub(_NOISE_WORDS, "", letters(name)) if letters(name) else "?" for name in table.names]
    for pattern in _GAINS:
        for column in (i for i, quantity in enumerate(quantities) if re.fullmatch(pattern, quantity)):
            name = table.names[column]
            require(
                bool(re.search(r"db|lin|\[\s*\]", name, re.IGNORECASE)) or table.values[:, column].min() < 0,
                f"{path}: line {table.header_line}: '{name}' may be linear or in dBi; add [dBi] or [linear] to it",
            )
            return _power(table, column, is_amplitude=False)
    strength = next((i for i, quantity in enumerate(quantities) if re.fullmatch(_FIELD_STRENGTH, quantity)), None)
    require(
        strength is not None or field is not None,
        f"{path}: line {table.header_line}: no column holds the total gain; export it, or name one 'gain [dBi]'",
    )
    power = (
        (np.abs(field) ** 2).sum(1)
        if strength is None and field is not None
        else _power(table, strength or 0, is_amplitude=True)
    )
    message = f"{path}: it holds field strengths and no gain, so the antenna is taken to have no loss"
    warnings.warn(message, InputWarning, stacklevel=4)
    # A scan that ends at the horizon leaves half of the sphere at 0.
    covered = 0.5 if np.abs(theta).max() <= 90 else 1
    return power / (covered * np.average(power, weights=np.abs(np.sin(np.radians(theta))) + 1e-12) or 1)


def _field(path: Path, table: Table) -> np.ndarray | None:
    """(N, 2) complex, along theta-hat and phi-hat."""
    components = []
    for axis in ("theta", "phi"):
        real, imag, size, phase = (
            table.find(rf"({word})(r?e)?{axis}(?!ang|phase).*|(r?e)?{axis}({word}).*")
            for word in ("re(al)?", "im(ag)?", "abs|mag|db", "phase|ang(deg|rad)?(?!le)")
        )
        if real is not None and imag is not None:
            components.append(table.values[:, real] + 1j * table.values[:, imag])
        elif size is not None and phase is not None:
            power = _power(table, size, is_amplitude=letters(table.names[size]).endswith(("v", "vm")))
            turn = (
                table.values[:, phase] if "rad" in letters(table.names[phase]) else np.radians(table.values[:, phase])
            )
            components.append(np.sqrt(power) * np.exp(1j * turn))
    if len(components) < 2 and table.find(r".*phase.*") is not None:
        message = f"{path}: its fields are not along theta and phi, so only its total gain is used; export those two"
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.stack(components, 1) if len(components) == 2 else None
