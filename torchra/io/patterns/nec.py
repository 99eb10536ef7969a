"""NEC-2's printed output: among much else, a table of gains and fields for each frequency and RP card."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import require
from torchra.io.patterns.numbers import NUMBER, filled_lines, number_rows, to_float
from torchra.io.patterns.samples import Samples, from_decibels, join_requests, nearest_frequency

_SECTION = re.compile(r"-\W*(structure\W+specification|(power|directive)\W+gains)\W*-", re.IGNORECASE)
_PATTERN_TITLE = re.compile(r"\W*radiation\W+patterns\W*", re.IGNORECASE)
_FREQUENCY = re.compile(rf"\W*frequency\W*[:=][\s\"',;]*({NUMBER})\W*mhz", re.IGNORECASE)
_PLANE_WAVE = re.compile(r"\W*plane\W+wave\W+theta", re.IGNORECASE)
# The one column of words, which is blank where there is no field.
_SENSE = re.compile(r"[,;]?\"?(linear|right|left)\"?", re.IGNORECASE)
# Of the 11 numbers in a row. Theta and phi come first, and each field is a magnitude and a phase in degrees.
_WIDTH, _TOTAL_DBI, _MAGNITUDES, _PHASES = 11, 4, [7, 9], [8, 10]


def is_nec(lines: Sequence[str]) -> bool:
    return any(_SECTION.search(line[:200]) for line in lines[:1000])


def read_nec(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    tables = _tables(path, lines)
    require(
        bool(tables),
        f"{path}: line {len(lines)}: this NEC output ends with no radiation pattern; add an RP card for the whole "
        "sphere, and run it again",
    )
    chosen = nearest_frequency(path, np.unique([stated for stated, _ in tables]), frequency)
    return join_requests([_samples(path, stated, rows) for stated, rows in tables if stated == chosen])


def _tables(path: Path, lines: Sequence[str]) -> list[tuple[float, list[tuple[int, str]]]]:
    """Each table's frequency in hertz, and its numbered rows."""
    tables: list[tuple[float, list[tuple[int, str]]]] = []
    frequency = 0.0
    rows: list[tuple[int, str]] | None = None
    for number, line in filled_lines(lines):
        if re.match(r"[\s\"',;]*[+-]?[\d.]", line):
            if rows is not None:
                rows.append((number, _SENSE.sub("", line)))
        elif _PATTERN_TITLE.fullmatch(line):
            rows = []
            tables.append((frequency, rows))
        elif match := _FREQUENCY.match(line):
            frequency = 1e6 * to_float(match[1])
            rows = None
        elif rows or "data card" in line.lower():
            rows = None
        else:
            require(
                not _PLANE_WAVE.match(line),
                f"{path}: line {number}: a plane wave excites this NEC model, so its patterns are radar cross "
                "sections; feed it with a voltage source",
            )
    return [(stated, rows) for stated, rows in tables if rows]


def _samples(path: Path, frequency: float, rows: list[tuple[int, str]]) -> Samples:
    values, row_lines = number_rows(path, rows, _WIDTH, "two angles, the gains, the polarization and two fields")
    field = values[:, _MAGNITUDES] * np.exp(1j * np.radians(values[:, _PHASES]))
    gain = from_decibels(values[:, _TOTAL_DBI])
    return Samples(values[:, 0], values[:, 1], gain, field, frequency or None, row_lines)
