"""Patterns as tables with one direction per row: CST's text export, and the CSV files of HFSS, MATLAB and chambers."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import InputWarning
from torchra.io.patterns.numbers import DIPOLE_DBI, LARGEST, NUMBER, to_float
from torchra.io.patterns.samples import Samples, from_decibels
from torchra.io.patterns.table import ANGLES, Table, letters, read_table
from torchra.io.patterns.table_frequencies import one_frequency

_ANGLE_UNIT = r"(angle)?(deg(rees?)?|rad(ians?)?)?"
# Names of the total gain, without signs or spaces, from the best to the last resort.
_GAINS = (
    r"realizedgain(total)?|grlz",
    r"(total)?gain(total)?",
    r"dir(ectivity)?(total)?",
    r"total|magnitude|pattern|",
)
_FIELD_STRENGTH = r"e|retotal"
_RELATIVE_DB = (
    r"(norm(ali[sz]ed)?|rel(ative)?)(gain|pattern|magnitude|power)db|db10normalize(realized)?(gain|dir)total"
    r"|(s21|s12|level|amplitude|power)dbm?|dbs21"
)
_NOISE_WORDS = r"^(db(?![id]$)|abs|mag(?=re))|(dbvm|vm|m?v|db[id]?|lin(ear)?)$"
# Rounding may put a linear value below 0, by this share of the largest.
_ROUNDING = 1e-3
# Two columns are the same gain if they differ by less than this share of the peak.
_SAME_GAIN = 0.01
_KEEP_ONE = "keep the columns of one frequency, port and value of each parameter"


def read_columns(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    table, stated = one_frequency(read_table(path, lines), frequency)
    table = _stacked(table)
    angles = {
        name: _degrees(table, i)
        for name, words in ANGLES.items()
        if (i := table.find(f"({words}){_ANGLE_UNIT}")) is not None
    }
    if {"theta", "phi"} <= angles.keys():
        theta, phi, boresight = angles["theta"], angles["phi"], "+z"
    elif {"azimuth", "elevation"} <= angles.keys():
        theta, phi, boresight = 90 - angles["elevation"], angles["azimuth"], "+x"
    else:
        names = ", ".join(table.names)[:200]
        raise table.error(f"the columns are {names}; name two of them theta and phi, or azimuth and elevation")
    if not (np.abs([theta, phi]) < 1000).all():
        raise table.error("its angles are too large to be degrees or radians; correct them")
    field = _field(table) if boresight == "+z" else None
    gain, is_relative = _gain(table, field)
    return Samples(theta, phi, gain, field, stated, table.lines, boresight, table.labels, is_relative=is_relative)


def _stacked(table: Table) -> Table:
    """HFSS may write columns for each value of the second angle, as in "dB(GainTotal) [] - Phi='5deg'"."""
    angle = re.compile(rf"(theta|phi)\s*=\s*'?({NUMBER})\s*(deg|rad)?'?", re.IGNORECASE)
    found = [angle.search(name) for name in table.names]
    groups: dict[tuple[str, float], list[int]] = {}
    for column, match in enumerate(found):
        if match:
            groups.setdefault((f"{match[1]} {match[3] or 'deg'}", to_float(match[2])), []).append(column)
    if len(groups) < 2:
        return table
    names = [[axis, *(angle.sub("", table.names[i]) for i in columns)] for (axis, _), columns in groups.items()]
    if any(list(map(letters, some)) != list(map(letters, names[0])) for some in names):
        raise table.error("not every angle has the same columns; export one quantity for all angles")
    others = [column for column, match in enumerate(found) if not match]
    count = len(table.values)
    blocks = [
        np.column_stack([table.values[:, others], np.full(count, value), table.values[:, columns]])
        for (_, value), columns in groups.items()
    ]
    repeated = table.rows(np.tile(np.arange(count), len(groups)))
    return repeated._replace(names=[*(table.names[i] for i in others), *names[0]], values=np.concatenate(blocks))


def _degrees(table: Table, column: int) -> np.ndarray:
    name, values = table.column(column)
    in_radians = "rad" in name or ("deg" not in name and np.abs(values).max() < 2 * math.pi + 0.01)
    return np.degrees(values) if in_radians else values


def _has_negatives(values: np.ndarray) -> bool:
    return bool(values.min() < -_ROUNDING * max(values.max(), 0))


def _power(table: Table, column: int, *, is_amplitude: bool) -> np.ndarray:
    """A column as a linear power."""
    name, values = table.column(column)
    if "db" not in name and not _has_negatives(values):
        return values.clip(0, LARGEST) ** (2 if is_amplitude else 1)
    if "db" not in name and re.search(r"lin(ear)?$|vm?$", name):
        fault = f"'{table.names[column]}' is linear, but holds {values.min():g}; correct the value or the column's unit"
        raise table.error(fault, values.argmin())
    return from_decibels(values + DIPOLE_DBI if "dbd" in name else values)


def _check_gain_unit(table: Table, column: int) -> None:
    name = table.names[column]
    if "db" in letters(name) or _has_negatives(table.values[:, column]):
        if "dbd" in table.preamble.lower() and not re.search("db[id]", letters(name)):
            cure = "add [dBi] or [dBd] to it"
            raise table.error(f"'{name}' may be in dBi or in dBd, of which the text above it speaks; {cure}")
    elif not re.search(r"lin|\[\s*\]", name, re.IGNORECASE):
        raise table.error(f"'{name}' may be linear or in dBi; add [dBi] or [linear] to it")
    elif "magnitude" in letters(name):
        raise table.error(f"'{name}' may be a power or an amplitude; name it 'gain [linear]' or 'E [V/m]'")


def _only_power(table: Table, columns: list[int], *, is_amplitude: bool) -> np.ndarray:
    """The power in `columns`, which have the same quantity and must agree."""
    first, *others = (_power(table, column, is_amplitude=is_amplitude) for column in columns)
    for column, other in zip(columns[1:], others, strict=True):
        if not np.abs(other - first).max() <= _SAME_GAIN * first.max():
            pair = f"'{table.names[columns[0]]}' and '{table.names[column]}'"
            raise table.error(f"the columns {pair} hold different patterns; {_KEEP_ONE}")
    return first


def _gain(table: Table, field: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """The linear gain (N,), and whether it is known only up to a factor."""
    quantities = [re.sub(_NOISE_WORDS, "", letters(name)) if letters(name) else "?" for name in table.names]

    def columns_of(pattern: str) -> list[int]:
        return [column for column, quantity in enumerate(quantities) if re.fullmatch(pattern, quantity)]

    for columns in filter(None, map(columns_of, _GAINS)):
        for column in columns:
            _check_gain_unit(table, column)
        return _only_power(table, columns, is_amplitude=False), False
    if columns := columns_of(_FIELD_STRENGTH):
        return _only_power(table, columns, is_amplitude=True), True
    if field is not None:
        return (np.abs(field) ** 2).sum(1), True
    columns = [column for column, name in enumerate(table.names) if re.fullmatch(_RELATIVE_DB, letters(name))]
    if not columns:
        raise table.error("no column holds the total gain; export it, or name one 'gain [dBi]'")
    return _only_power(table, columns, is_amplitude=False), True


def _field(table: Table) -> np.ndarray | None:
    """(N, 2) complex, along theta-hat and phi-hat."""
    components = []
    for axis in ("theta", "phi"):
        real, imag, size, phase = (
            _field_column(table, rf"({word})(r?e)?{axis}(?!ang|phase).*|(r?e)?{axis}({word}).*")
            for word in ("re(al)?", "im(ag)?", "abs|mag|db", "phase|ang(deg|rad)?(?!le)")
        )
        if real is not None and imag is not None:
            components.append(table.values[:, real] + 1j * table.values[:, imag])
        elif size is not None and phase is not None:
            is_amplitude = bool(re.search(rf"e{axis}|vm?$", letters(table.names[size]).replace("magnitude", "")))
            power = _power(table, size, is_amplitude=is_amplitude)
            name, angle = table.column(phase)
            components.append(np.sqrt(power) * np.exp(1j * (angle if "rad" in name else np.radians(angle))))
    if not (np.abs(components) <= LARGEST).all():
        raise table.error("a field is too large; export it again")
    if len(components) < 2 and table.find(r".*phase.*") is not None:
        message = "its fields are not along theta and phi, so only its total gain is used; export those two"
        warnings.warn(f"{table.path}: {message}", InputWarning, stacklevel=6)
    return np.stack(components, 1) if len(components) == 2 else None


def _field_column(table: Table, pattern: str) -> int | None:
    column = table.find(pattern)
    if column is not None:
        name = letters(table.names[column])
        namesakes = [i for i, other in enumerate(table.names) if letters(other) == name]
        if (table.values[:, namesakes] != table.values[:, [column]]).any():
            raise table.error(f"several columns like '{table.names[column]}' hold different fields; {_KEEP_ONE}")
    return column
