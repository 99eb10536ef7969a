"""CST's farfield source files: complex fields on a grid, with the powers that turn them into a gain."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import require
from torchra.io.patterns.numbers import number_rows, row_numbers, to_float
from torchra.io.patterns.samples import Samples, gain_of_field, nearest_frequency


def is_ffs(lines: Sequence[str]) -> bool:
    return any(re.search(r"cst farfield source|#phi samples", line, re.IGNORECASE) for line in lines[:200])


def read_ffs(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    """The realized gain is 4 pi (|E|^2 / 2 eta) / stimulated power."""
    sections = _sections(lines)

    def titled(word: str) -> list[tuple[int, list[str]]]:
        return [(line, rows) for title, line, rows in sections if word in title]

    counts = titled("samples")
    blocks = titled("re(")
    levels = titled("stimulated")
    end = max(number for number, line in enumerate(lines, 1) if line.strip())
    require(bool(levels and blocks), f"{path}: line {end}: the file ends with no powers or no fields; copy it again")
    # Each of these lines is one number, so a comma in it is a decimal mark.
    single = [row.strip(" \t;|\"',") for row in levels[0][1]]
    require(
        len(single) == 4 * len(blocks) == 4 * len(counts) and all(row_numbers(row) for row in single),
        f"{path}: line {end}: the file ends with {len(single)} powers and frequencies for {len(blocks)} fields, where "
        "each needs four; copy it again",
    )
    powers = np.array(list(map(to_float, single))).reshape(-1, 4)
    chosen = powers[:, 3].tolist().index(nearest_frequency(path, powers[:, 3], frequency))
    line, rows = blocks[chosen]
    size = row_numbers(" ".join(counts[chosen][1])) or [0]
    table, row_lines = number_rows(path, list(enumerate(rows, line + 1)), 6, "phi, theta and four field values")
    require(
        len(rows) == math.prod(size) > 0,
        f"{path}: line {line + len(rows)}: it ends after {len(rows)} of {math.prod(size):.0f} rows; copy it again",
    )
    stated = [power for power in powers[chosen, 2::-1] if power > 0]
    require(bool(stated), f"{path}: line {levels[0][0] + 1}: no power is above 0, so there is no gain; export it again")
    field = table[:, 2:].copy().view(complex)
    gain = gain_of_field(field, stated[0])
    return Samples(table[:, 1], table[:, 0], gain, field, float(powers[chosen, 3]) or None, row_lines)


def _sections(lines: Sequence[str]) -> list[tuple[str, int, list[str]]]:
    """Each comment in lower case, its line number, and the lines that follow it and are not blank."""
    sections: list[tuple[str, int, list[str]]] = [("", 0, [])]
    for number, line in enumerate(lines, 1):
        text = line.strip(" \t,;|\"'")
        if text.startswith("//"):
            sections.append((text.lower(), number, []))
        elif text:
            sections[-1][2].append(line)
    return sections
