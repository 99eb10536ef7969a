"""From the lines of a text file to a table of named columns."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchra.errors import InputError, require
from torchra.io.patterns.numbers import NUMBER, hertz, loose_row_numbers, to_float
from torchra.io.patterns.samples import choose_frequency

ANGLES = {
    "theta": r"theta|\u03b8|zenith",
    "phi": r"phi|\u03c6|\u03d5",
    "azimuth": r"az(imuth)?",
    "elevation": r"el(ev(ation)?)?",
}


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray
    header_line: int
    last_line: int

    def find(self, pattern: str) -> int | None:
        """The first column whose name, in lower case and without signs, is `pattern`."""
        return next((i for i, name in enumerate(self.names) if re.fullmatch(pattern, letters(name))), None)


def letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.partition(" - ")[0].lower())


def read_table(path: Path, lines: Sequence[str]) -> Table:
    rows = [(number, loose_row_numbers(line)) for number, line in enumerate(lines, 1) if line.strip(" \t,;|\"'-=")]
    first = next((i for i, (_, values) in enumerate(rows) if values and len(values) >= 3), None)
    if first is None:
        raise InputError(
            f"{path}: line {len(lines)}: the file ends with no pattern; torchra reads MSI files, CST's .ffs and text "
            "exports, and tables of theta, phi and dBi"
        )
    data = [(number, values) for number, values in rows[first:] if values or re.match(r"\W*\d", lines[number - 1])]
    width = len(data[0][1] or [])
    for number, values in data:
        require(
            values is not None and len(values) == width,
            f"{path}: line {number}: '{lines[number - 1].strip()[:60]}' is not {width} numbers; correct the line",
        )
    numbers = np.array([values for _, values in data])
    used = ~np.isnan(numbers).all(0)
    for row in np.flatnonzero(np.isnan(numbers[:, used]).any(1))[:1]:
        raise InputError(
            f"{path}: line {data[row][0]}: a cell is empty or is not a number; correct it, or export again"
        )
    headings = [(number, _split_heading(lines[number - 1], width)) for number, _ in rows[:first]]
    named = [
        (number, names)
        for number, names in headings
        if any(re.match("|".join(ANGLES.values()), letters(n)) for n in names)
    ]
    if not named:
        require(
            width == 3 and used.all() and numbers[:, 0].min() >= 0 and numbers[:, 0].max() <= 180,
            f"{path}: line {data[0][0]}: no heading names the {width} columns; add one, such as theta,phi,dBi",
        )
        return Table(["theta", "phi", "dBi"], numbers, data[0][0], data[-1][0])
    return Table(list(itertools.compress(named[-1][1], used)), numbers[:, used], named[-1][0], data[-1][0])


def _split_heading(line: str, width: int) -> list[str]:
    """The `width` names in `line`, or none."""
    line = line.strip().lstrip("#%/ ")
    splits = [
        next(csv.reader([line.rstrip(mark + " ")], delimiter=mark, skipinitialspace=True), []) for mark in ",;\t|"
    ]
    splits += [re.findall(r"[^\[\]]+\[[^\]]*\]", line), re.split(r"\s{2,}", line), re.split(r"\s+(?![(\[])", line)]
    return next(([name.strip(" \t,;\"'") for name in names] for names in splits if len(names) == width), [])


def stacked(table: Table) -> Table:
    """HFSS may write one column for each value of the second angle, as in "dB(GainTotal) [] - Phi='5deg'"."""
    found = [re.search(rf"(theta|phi)\s*=\s*'?({NUMBER})", name, re.IGNORECASE) for name in table.names]
    columns = [i for i, match in enumerate(found) if match]
    if len(columns) < 2 or len({letters(table.names[i]) for i in columns}) > 1:
        return table
    others, count = [i for i in range(len(found)) if i not in columns], len(table.values)
    matches = [match for match in found if match]
    blocks = [
        np.column_stack([table.values[:, others], np.full(count, to_float(match[2])), table.values[:, i]])
        for i, match in zip(columns, matches, strict=True)
    ]
    names = [*(table.names[i] for i in others), f"{matches[0][1]} deg", table.names[columns[0]]]
    return table._replace(names=names, values=np.concatenate(blocks))


def one_frequency(path: Path, table: Table, wanted: float | None) -> tuple[Table, float | None]:
    column = table.find(r"f(req(uency)?)?([kmg]?hz)?")
    if column is None:
        named = re.search(rf"freq\w*\s*=\s*'?({NUMBER})\s*([kmg]?hz)", " ".join(table.names), re.IGNORECASE)
        return table, (named and to_float(named[1]) * (hertz(named[2]) or 1)) or None
    offered, unit = np.unique(table.values[:, column]), re.search(r"[kmg]?hz", letters(table.names[column]))
    # With no unit, the size tells it.
    scale = hertz(unit and unit[0]) or (1.0 if offered[-1] > 1e6 else 1e6 if offered[-1] > 300 else 1e9)
    chosen = offered[choose_frequency(path, offered * scale, wanted)]
    return table._replace(values=table.values[table.values[:, column] == chosen]), float(chosen * scale) or None
