"""From the lines of a text file to a table of named columns. Its rows may come in blocks, each below some text."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchra.errors import InputError, InputWarning, require
from torchra.io.patterns.numbers import loose_row_numbers, split_cells, split_frequency
from torchra.io.patterns.other_formats import UnknownFormatError
from torchra.io.patterns.progress import parse_lines

ANGLES = {
    "theta": r"theta|\u03b8|zenith",
    "phi": r"phi|\u03c6|\u03d5",
    "azimuth": r"az(imuth)?",
    "elevation": r"el(ev(ation)?)?",
}
_ANGLE_WORD = re.compile(rf"(?<![a-z])({'|'.join(ANGLES.values())})(?![a-z])", re.IGNORECASE)
_UNIT_WORD = re.compile(r"(?<![a-z])(deg(rees?)?|rad(ians?)?|db[idm]?|lin(ear)?|v/m)(?![a-z])", re.IGNORECASE)
# HFSS appends " - " and the state of the sweep to a name. A polarization in that place is a part of the name.
_SWEEP_STATE = re.compile(
    r" - (?!(theta|phi|co|cross|x|cx|[hv]|horizontal|vertical|[lr]hcp)-?(pol\w*)?\b(?!\s*=)).*", re.IGNORECASE
)


class Table(NamedTuple):
    """N rows of C numbers.

    Attributes:
        lines: (N,) where each row stands in the file.
        labels: (N,) equal for rows with the same text, below the same titles.
        frequencies: (N,) in hertz, as the text above each row states it, or 0.
        preamble: The text above the first row.
    """

    path: Path
    names: list[str]
    values: np.ndarray
    lines: np.ndarray
    labels: np.ndarray
    frequencies: np.ndarray
    header_line: int
    preamble: str

    def error(self, fault: str, row: np.intp | None = None) -> InputError:
        """An error that names the line of a `row`, or else that of the heading."""
        return InputError(f"{self.path}: line {self.header_line if row is None else self.lines[row]}: {fault}")

    def find(self, pattern: str) -> int | None:
        """The first column whose name, in lower case and without signs, is `pattern`."""
        return next((i for i, name in enumerate(self.names) if re.fullmatch(pattern, letters(name))), None)

    def column(self, index: int) -> tuple[str, np.ndarray]:
        """A column's name, in lower case and without signs, and its values (N,)."""
        return letters(self.names[index]), self.values[:, index]

    def rows(self, index: np.ndarray) -> "Table":
        return self._replace(
            values=self.values[index],
            lines=self.lines[index],
            labels=self.labels[index],
            frequencies=self.frequencies[index],
        )


class _Block(NamedTuple):
    """Some lines of text, and the rows of numbers that follow. Both are keyed by their line's number."""

    titles: dict[int, str]
    rows: dict[int, list[float]]


def letters(name: str) -> str:
    return re.sub(r"[\W_]", "", _SWEEP_STATE.sub("", name).lower())


def read_table(path: Path, lines: Sequence[str]) -> Table:
    blocks = _blocks(path, lines)
    if not blocks:
        raise UnknownFormatError(f"{path}: line {len(lines)}: the file ends with no pattern in a known format")
    rows = {number: values for block in blocks for number, values in block.rows.items()}
    first_line = min(rows)
    width = len(rows[first_line])
    heading = _heading(blocks[0], width)
    if heading is None:
        _check_default_names(path, blocks, width)
    header_line, names = heading or (first_line, ["theta", "phi", "dBi"])
    for number, values in rows.items():
        if len(values) != width:
            raise InputError(
                f"{path}: line {number}: '{lines[number - 1].strip()[:60]}' is not {width} numbers; correct the line"
            )
    numbers = np.array(list(rows.values()))
    row_lines = np.array(list(rows))
    used = ~np.isnan(numbers).all(0)
    gaps = np.isnan(numbers[:, used]).any(1)
    fault = "a cell is empty or is not a number; correct it, or export again"
    require(not gaps.any(), f"{path}: line {row_lines[gaps.argmax()]}: {fault}")
    for block in blocks[1:]:
        number, later_names = _heading(block, width) or (0, names)
        require(
            _quantities(later_names) == _quantities(names),
            f"{path}: line {number}: a table with other columns begins; keep one pattern per file",
        )
    return Table(
        path=path,
        names=list(itertools.compress(names, used)),
        values=numbers[:, used],
        lines=row_lines,
        labels=_labels(blocks, lines),
        frequencies=np.repeat(_frequencies(path, blocks), [len(block.rows) for block in blocks]),
        header_line=header_line,
        preamble="\n".join(blocks[0].titles.values()),
    )


def _blocks(path: Path, lines: Sequence[str]) -> list[_Block]:
    """A line among the rows that begins like a number but cannot be read becomes an empty row."""
    parsed = parse_lines(path, lines, loose_row_numbers)
    heading = next((number for number, line in enumerate(lines[:200], 1) if len(_ANGLE_WORD.findall(line)) > 1), 0)
    blocks = [_Block({}, {})]
    for number, (line, values) in enumerate(zip(lines, parsed, strict=True), 1):
        if not line.strip(" \t,;|\"'-="):
            continue
        if blocks[0].rows:
            is_row = bool(values or (re.match(r"\W*\d", line) and not split_frequency(line)[0]))
        else:
            # Above the heading, a line such as "theta range,0,180,5" is text.
            is_row = values is not None and len(values) >= 3 and (number > heading or not math.isnan(sum(values)))
        if is_row:
            blocks[-1].rows[number] = values or []
        elif blocks[-1].rows:
            blocks.append(_Block({number: line}, {}))
        else:
            blocks[-1].titles[number] = line
    return [block for block in blocks if block.rows]


def _heading(block: _Block, width: int) -> tuple[int, list[str]] | None:
    """The last title that names an angle among `width` columns: its line, and the names with any units below them."""
    splits = [(number, _split_heading(title, width)) for number, title in block.titles.items()]
    for index in reversed(range(len(splits))):
        number, names = splits[index]
        if any(re.match("|".join(ANGLES.values()), letters(name)) for name in names):
            for _, units in splits[index + 1 :]:
                if any(map(_UNIT_WORD.search, units)):
                    names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            return number, names
    return None


def _quantities(names: Sequence[str]) -> list[str]:
    return [letters(split_frequency(name)[1]) for name in names]


def _check_default_names(path: Path, blocks: Sequence[_Block], width: int) -> None:
    """Three columns are theta, phi and dBi, unless the text above them may say something else."""
    block = blocks[0]
    first_line = min(block.rows)
    thetas = [values[0] for some in blocks for values in some.rows.values() if values]
    if width != 3 or len(set(thetas)) < 4 or not all(0 <= theta <= 180 for theta in thetas):
        raise UnknownFormatError(
            f"{path}: line {first_line}: the format is unknown, or no heading names the angles among its {width} "
            "columns; add one, such as theta,phi,dBi"
        )
    for number, title in block.titles.items():
        if _split_heading(title, width) or _ANGLE_WORD.search(title) or _UNIT_WORD.search(title):
            raise UnknownFormatError(
                f"{path}: line {number}: the heading '{title.strip()[:60]}' is not understood; write one such as "
                "theta,phi,dBi or azimuth,elevation,gain [linear]"
            )
    if block.titles:
        warnings.warn(
            f"{path}: line {first_line}: the text above names no columns, so they are taken as theta, phi and dBi; "
            "add a heading such as theta,phi,dBi",
            InputWarning,
            stacklevel=7,
        )


def _split_heading(line: str, width: int) -> list[str]:
    """The `width` names in `line`, or none."""
    line = line.strip(" ").lstrip("#%/*! ")
    splits = [split_cells(line.rstrip(mark + " "), mark) for mark in ",;\t|"]
    line = line.strip()
    splits += [split_cells(line, "\t"), re.findall(r"[^\[\]]{1,200}\[[^\]]*\]", line)]
    splits += [re.split(r"\s{2,}", line), re.split(r"\s+(?![(\[])", line), line.split()]
    return next(([name.strip(" \t,;\"'") for name in names] for names in splits if len(names) == width), [])


def _labels(blocks: Sequence[_Block], lines: Sequence[str]) -> np.ndarray:
    known: dict[tuple[str, str], int] = {}
    labels = []
    for block in blocks:
        titles = "\n".join(block.titles.values())
        labels += [known.setdefault((titles, lines[number - 1]), len(known)) for number in block.rows]
    return np.array(labels)


def _frequencies(path: Path, blocks: Sequence[_Block]) -> list[float]:
    """Each block's frequency in hertz: the last that was stated above it, or 0."""
    stated = [[found for title in block.titles.values() if (found := split_frequency(title)[0])] for block in blocks]
    if not any(stated[1:]):
        # A preamble with several frequencies, such as the start and the stop of a sweep, does not tell this one.
        return [stated[0][0] if len(set(stated[0])) == 1 else 0.0] * len(blocks)
    require(
        bool(stated[0]),
        f"{path}: line {min(blocks[0].rows)}: these rows have no frequency above them, but later ones do; add a line "
        "such as 'Frequency: 2.4 GHz' above each block",
    )
    frequencies: list[float] = []
    for in_titles in stated:
        frequencies.append((in_titles or frequencies)[-1])
    return frequencies
