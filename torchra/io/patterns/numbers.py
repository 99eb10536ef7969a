"""The numbers of a pattern file: rows with any separator and either decimal mark, and their units."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import InputError
from torchra.io.patterns.progress import parse_lines

NUMBER = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?"
_CELL = re.compile(rf"{NUMBER}|-inf(?:inity)?", re.IGNORECASE)
# Such as "Frequency (MHz): 2400", "Freq='2.4GHz'" or "f = 2.4e9". The groups are a unit, the value and a unit.
_NAMED_FREQUENCY = re.compile(
    rf"(?<![a-z])(?:freq(?:uency)?|f(?=\s*=))(?:[\W_]*([kmg]?hz))?[\s\"',;:=|)\]]*({NUMBER})[\s\"',;]*([kmg]?hz)?'?",
    re.IGNORECASE,
)
# Such as "at 2.4 GHz", with the same groups.
_BARE_FREQUENCY = re.compile(rf"(?:\bat\s+)?()({NUMBER})[\s_]*([mg]hz)", re.IGNORECASE)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
# The gain of a half-wave dipole, to which dBd refers.
DIPOLE_DBI = 2.15
# Rounding may put a loss a little below 0, in dB.
LOSS_SLACK_DB = 0.5
# No field is larger, and the square of a much larger number overflows.
LARGEST = 1e15


def to_float(text: str) -> float:
    return float(text.replace(",", "."))


def split_cells(line: str, mark: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True)) or [""]]
    except csv.Error:
        return [line]


def _plain_numbers(line: str) -> list[float] | None:
    """A quick way for the usual row: finite numbers with points, between commas or spaces."""
    try:
        values = list(map(float, line.split("," if "," in line else None)))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) and "_" not in line else None


def row_numbers(line: str) -> list[float] | None:
    """The numbers of a line, or None if it holds anything else. A comma separates only where nothing else does."""
    if plain := _plain_numbers(line):
        return plain
    line = line.strip(" \t,;|")
    if '"' in line:
        splits = [split_cells(line, mark) for mark in ";\t ,"]
    else:
        splits = [re.split(r"\s*[;|]\s*|,?\s+", line), split_cells(line, ",")]
    for cells in splits:
        if (len(cells) > 1 or cells is splits[-1] or "," not in line) and all(map(_CELL.fullmatch, cells)):
            values = list(map(to_float, cells))
            return None if math.inf in values else values
    return None


def loose_row_numbers(line: str) -> list[float] | None:
    """Like `row_numbers`, with NaN for the cells of a row that are empty or text, if at least three are numbers."""
    if plain := _plain_numbers(line):
        return plain
    splits = [split_cells(line.rstrip(f"{mark} "), mark) for mark in ";\t,"]
    strict = row_numbers(line)
    if strict is None and re.match(rf"\s*{NUMBER}\s", line):
        splits.append(line.split())
    for cells in splits:
        values = [to_float(cell) if _CELL.fullmatch(cell) else math.nan for cell in cells]
        if sum(map(math.isfinite, values)) >= 3 and any(map(math.isnan, values)):
            return values
    return strict


def filled_lines(lines: Sequence[str]) -> list[tuple[int, str]]:
    """The lines that hold more than separators, each with its number."""
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]


def number_rows(path: Path, rows: Sequence[tuple[int, str]], width: int, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The finite values (N, width) of N numbered lines, and their line numbers (N,). `what` describes a row."""
    parsed = parse_lines(path, [line for _, line in rows], row_numbers)
    for (number, _), values in zip(rows, parsed, strict=True):
        if values is None or len(values) != width or max(map(abs, values)) > LARGEST:
            raise InputError(f"{path}: line {number}: {what} are needed; copy the file again")
    return np.array(parsed, float).reshape(-1, width), np.array([number for number, _ in rows])


def hertz(unit: str | None) -> float | None:
    return _HERTZ.get((unit or "").lower())


def in_hertz(value: float, unit: str | None) -> float:
    """With no unit, the size tells it."""
    return value * (hertz(unit) or (1.0 if value > 1e6 else 1e6 if value > 300 else 1e9))


def split_frequency(text: str) -> tuple[float, str]:
    """The one frequency in hertz that `text` states, and the rest of it. With none or several, 0 and all of it."""
    # "f0 = 2 GHz" is a parameter of the design.
    pattern = _NAMED_FREQUENCY if "=" in text or _NAMED_FREQUENCY.search(text) else _BARE_FREQUENCY
    found = {in_hertz(to_float(value), after or before) for before, value, after in pattern.findall(text)}
    return (found.pop(), pattern.sub("", text)) if len(found) == 1 else (0.0, text)
