"""FEKO's far field files: for each frequency and request, lines of "#key: value", the columns' names, and rows."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchra.errors import require
from torchra.io.patterns.numbers import NUMBER, filled_lines, number_rows, to_float
from torchra.io.patterns.samples import Samples, from_decibels, join_requests, nearest_frequency

_FIELDS = ("re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")
# From the best to the last resort. FEKO writes them in dBi.
_GAINS = ("realisedgain(total)", "realizedgain(total)", "gain(total)", "directivity(total)")


class _Block(NamedTuple):
    """The lines above some rows, in lower case, and those rows, each with its line's number."""

    header: list[str]
    rows: list[tuple[int, str]]

    def stated(self, key: str) -> list[float]:
        return list(map(to_float, re.findall(rf"#\s*{key}\s*:[\s\"',;]*({NUMBER})", "\n".join(self.header))))

    @property
    def frequency(self) -> float:
        return (self.stated("frequency") or [0.0])[-1]


def is_ffe(lines: Sequence[str]) -> bool:
    return any(re.match(r"\W*#\W*file\W+type\W+far\W*field", line, re.IGNORECASE) for line in lines[:50])


def read_ffe(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    blocks = _blocks(lines)
    require(bool(blocks), f"{path}: line {len(lines)}: this FEKO file ends with no rows; export it again")
    chosen = nearest_frequency(path, np.unique([block.frequency for block in blocks]), frequency)
    return join_requests([_samples(path, block) for block in blocks if block.frequency == chosen])


def _blocks(lines: Sequence[str]) -> list[_Block]:
    blocks = [_Block([], [])]
    for number, line in filled_lines(lines):
        text = line.lstrip(" \t,;\"'")
        if text.startswith("#"):
            if blocks[-1].rows:
                blocks.append(_Block([], []))
            blocks[-1].header.append(text.lower())
        elif blocks[-1].header and re.match(r"[+-]?[\d.]", text):
            blocks[-1].rows.append((number, line))
    return [block for block in blocks if block.rows]


def _samples(path: Path, block: _Block) -> Samples:
    names = re.findall(r"[a-z]+(?:\(\w+\))?", block.header[-1].replace("ed gain", "edgain"))
    gain_name = next((name for name in _GAINS if name in names), None)
    has_fields = set(_FIELDS) <= set(names)
    where = f"{path}: line {block.rows[0][0]}"
    require(
        not any(name.startswith("rcs") for name in names),
        f"{where}: this FEKO file holds a radar cross section; feed the antenna at a port, and export its gain",
    )
    require(
        {"theta", "phi"} <= set(names) and (gain_name is not None or has_fields),
        f"{where}: the columns of this FEKO file are {', '.join(names)[:200]}; export the gain in spherical "
        "coordinates",
    )
    values, row_lines = number_rows(path, block.rows, len(names), f"{len(names)} numbers")
    columns = dict(zip(names, values.T, strict=True))
    counts = block.stated(r"no\W+of\W+\w+\W+samples")
    require(
        not counts or len(block.rows) == math.prod(counts),
        f"{path}: line {block.rows[-1][0]}: it ends after {len(block.rows)} of {math.prod(counts):.0f} rows; copy it "
        "again",
    )
    field = np.stack([columns[name] for name in _FIELDS], 1).view(complex) if has_fields else None
    gain = from_decibels(columns[gain_name]) if gain_name else np.square([columns[name] for name in _FIELDS]).sum(0)
    if gain_name == "directivity(total)":
        gain = gain * math.prod(block.stated("efficiency"))
    return Samples(
        columns["theta"], columns["phi"], gain, field, block.frequency or None, row_lines, is_relative=gain_name is None
    )
