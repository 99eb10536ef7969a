"""HFSS's far field data files: two sweeps of angles, then the complex fields in volts, with phi running fastest."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import require
from torchra.io.patterns.numbers import filled_lines, number_rows, row_numbers, split_frequency
from torchra.io.patterns.samples import Samples, gain_of_field, nearest_frequency

# The file does not state the power that made its fields. This is HFSS's default.
_INCIDENT_WATTS = 1.0


def is_ffd(lines: Sequence[str]) -> bool:
    head = [line for _, line in _from_first_numbers(lines[:50])]
    if len(head) < 3:
        return False
    sweeps = [row_numbers(line) or [] for line in head[:2]]
    are_sweeps = all(len(sweep) == 3 and sweep[2] >= 1 and sweep[2] % 1 == 0 for sweep in sweeps)
    return are_sweeps and ("frequenc" in head[2].lower() or len(row_numbers(head[2]) or []) == 4)


def read_ffd(path: Path, lines: Sequence[str], frequency: float | None) -> Samples:
    theta_line, phi_line, *body = _from_first_numbers(lines)
    theta_start, theta_stop, theta_count = row_numbers(theta_line[1]) or []
    phi_start, phi_stop, phi_count = row_numbers(phi_line[1]) or []
    blocks = _blocks(path, body)
    stated = nearest_frequency(path, np.array(list(blocks)), frequency)
    rows = blocks[stated]
    values, row_lines = number_rows(path, rows, 4, "four field values")
    require(
        len(rows) == theta_count * phi_count,
        f"{path}: line {(rows or body)[-1][0]}: the fields end after {len(rows)} rows, but the sweeps of theta and phi "
        f"need {theta_count * phi_count:.0f}; copy the file again",
    )
    theta = np.repeat(np.linspace(theta_start, theta_stop, int(theta_count)), int(phi_count))
    phi = np.tile(np.linspace(phi_start, phi_stop, int(phi_count)), int(theta_count))
    field = values.view(complex)
    return Samples(theta, phi, gain_of_field(field, _INCIDENT_WATTS), field, stated or None, row_lines)


def _from_first_numbers(lines: Sequence[str]) -> list[tuple[int, str]]:
    return list(itertools.dropwhile(lambda item: row_numbers(item[1]) is None, filled_lines(lines)))


def _blocks(path: Path, body: list[tuple[int, str]]) -> dict[float, list[tuple[int, str]]]:
    """Each frequency in hertz with its numbered lines. A file that holds for all frequencies has one block, at 0."""
    starts = [index for index, (_, line) in enumerate(body) if re.match(r"\W*frequency", line, re.IGNORECASE)]
    promised = re.match(r"\W*frequencies\W*(\d+)", body[0][1], re.IGNORECASE)
    if not starts and not promised:
        return {0.0: body}
    frequencies = [split_frequency(body[start][1])[0] for start in starts]
    expected = int(promised[1]) if promised else len(starts)
    require(
        len(set(frequencies) - {0}) == len(starts) == expected > 0,
        f"{path}: line {body[-1][0]}: the file ends with {len(set(frequencies) - {0})} different frequencies, where "
        f"{expected} are needed; copy it again",
    )
    ends = [*starts[1:], len(body)]
    return {stated: body[start + 1 : end] for stated, start, end in zip(frequencies, starts, ends, strict=True)}
