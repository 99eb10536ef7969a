"""MSI Planet files: a gain, and the losses below it on a horizontal and a vertical cut."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.errors import InputError, require
from torchra.io.patterns.cuts import Cut, sphere_from_cuts
from torchra.io.patterns.numbers import DIPOLE_DBI, LOSS_SLACK_DB, NUMBER, hertz, row_numbers, to_float
from torchra.model.antennas.tabulated import TabulatedPattern

_HEADING = re.compile(r"\W*(horizontal|vertical)[\"']?(?:[\s,;:=|]+([\"']?\d[\d\s.,;|\"'+-]*)?)?", re.IGNORECASE)
_GAIN = re.compile(
    rf"\W*(?:max\w*\W*)?gain(?:[\W_]*(db[id]?)[)\]]?)?[\s\"',;:=|]*({NUMBER})\W*(db[id]?)?", re.IGNORECASE
)
_GAIN_UNIT = re.compile(r"\W*gain[\W_]*units?\W*(db[id])", re.IGNORECASE)
_FREQUENCY = re.compile(
    rf"\W*freq(?:uency)?\b\W*(?:([kmg]?hz)\W*)?({NUMBER})(?:\s*-\s*({NUMBER}))?\W*([kmg]?hz)?", re.IGNORECASE
)
# A frequency with no unit is in MHz, unless it is so small that it can only be in GHz.
_LEAST_MHZ = 20
_WIDEST_GAP_DEG = 45
# A cut with no back half gets its front half, this much lower.
_UNKNOWN_BACK_DB = 30


def is_msi(lines: Sequence[str]) -> bool:
    return any(_HEADING.fullmatch(line.strip()) for line in lines)


def read_msi(path: Path, lines: Sequence[str], clockwise: bool) -> TabulatedPattern:
    headings = [(n, match) for n, line in enumerate(lines) if (match := _HEADING.fullmatch(line.strip()))]
    cuts: dict[str, Cut] = {}
    for (start, match), end in zip(headings, [*(n for n, _ in headings[1:]), len(lines)], strict=True):
        kind = match[1].upper()
        require(kind not in cuts, f"{path}: line {start + 1}: a second {kind} cut begins; keep one pattern per file")
        cuts[kind] = _read_cut(path, lines, start, end, kind, match[2] or "")
    last = max(number for number, line in enumerate(lines, 1) if line.strip())
    for kind in ("HORIZONTAL", "VERTICAL"):
        require(kind in cuts, f"{path}: line {last}: the file ends with no {kind} cut; copy it again, whole")
    gain_dbi = _read_gain(path, lines, headings[0][0])
    horizontal, vertical = _as_losses(path, cuts["HORIZONTAL"], cuts["VERTICAL"], headings[0][0])
    horizontal = horizontal if clockwise else Cut(-horizontal.degrees, horizontal.losses)
    amplitude = 10 ** ((gain_dbi - sphere_from_cuts(horizontal, vertical)) / 20)
    return TabulatedPattern(amplitude[..., None], path.name, _read_frequency(lines))


def _read_cut(path: Path, lines: Sequence[str], start: int, end: int, kind: str, after: str) -> Cut:
    stated = row_numbers(after) or []
    rows = []
    last = start + 1
    if len(stated) == 3:
        rows.append(stated[1:])
    elif len(stated) == 2 and stated[0] % 10 == 0 and stated[0] >= 100:
        # The first row is fused with the heading: "3600 0" is 360 rows, of which the first is "0 0".
        stated[0] /= 10
        rows.append([0, stated[1]])
    for number in range(start + 1, end):
        line = lines[number].strip(" \t,;|\"'")
        values = row_numbers(lines[number])
        # Keywords and comments may stand between and after the cuts.
        if values is None and not re.match(r"[+-]?[\d.]", line):
            continue
        require(
            values is not None and len(values) == 2 and bool(np.isfinite(values).all()),
            f"{path}: line {number + 1}: '{line[:40]}' is not an angle and a loss; correct it, or copy the file again",
        )
        rows.append(values or [])
        last = number + 1
    require(
        len(rows) >= 4, f"{path}: line {last}: the {kind} cut ends after {len(rows)} rows; copy the file again, whole"
    )
    degrees, losses = np.array(rows).T
    require(np.abs(degrees).max() <= 360, f"{path}: line {start + 1}: the {kind} cut has an angle beyond 360 degrees")
    circle = np.unique(degrees % 360)
    distinct_rows = np.unique(np.column_stack([degrees % 360, losses]), axis=0)
    require(
        len(distinct_rows) < 1.25 * len(circle) + 1,
        f"{path}: line {last}: the {kind} cut has different losses for the same angles; keep one pattern per file",
    )
    gaps = np.diff(circle, append=circle[0] + 360)
    complete = bool(stated) and len(rows) >= stated[0]
    if kind == "VERTICAL" and complete and np.cos(np.radians(degrees)).min() > -1e-9:
        return Cut(np.concatenate([degrees, 180 - degrees]), np.concatenate([losses, losses + _UNKNOWN_BACK_DB]))
    promised = f" of {stated[0]:.0f}" if stated else ""
    require(
        gaps.max() <= (_WIDEST_GAP_DEG if complete else 1.5 * np.median(gaps)),
        f"{path}: line {last}: the {kind} cut ends after {len(rows)}{promised} rows, and lacks the angles after "
        f"{circle[gaps.argmax()]:g} degrees; the file is cut off, so copy it again",
    )
    return Cut(degrees, losses)


def _as_losses(path: Path, horizontal: Cut, vertical: Cut, heading: int) -> tuple[Cut, Cut]:
    """Some vendors write relative gains, which are the losses with a minus sign."""
    values = np.concatenate([horizontal.losses, vertical.losses])
    if values.min() >= -LOSS_SLACK_DB:
        return horizontal, vertical
    require(
        values.max() <= LOSS_SLACK_DB,
        f"{path}: line {heading + 1}: its values run from {values.min():g} to {values.max():g}, but an MSI file holds "
        "losses below GAIN; subtract each value from the peak",
    )
    return Cut(horizontal.degrees, -horizontal.losses), Cut(vertical.degrees, -vertical.losses)


def _read_gain(path: Path, lines: Sequence[str], heading: int) -> float:
    """In dBi."""
    stated_unit = next((match[1] for line in lines if (match := _GAIN_UNIT.match(line))), "dbd")
    for number, line in enumerate(lines, 1):
        if match := _GAIN.match(line):
            unit = next((unit for unit in (match[3], match[1]) if unit and unit.lower() != "db"), stated_unit)
            gain = to_float(match[2]) + (0 if unit.lower() == "dbi" else DIPOLE_DBI)
            require(abs(gain) <= 80, f"{path}: line {number}: a GAIN of {gain:g} dBi is impossible; correct it")
            return gain
    empty = next((n for n, line in enumerate(lines) if re.match(r"\W*gain\b", line, re.IGNORECASE)), heading)
    raise InputError(f"{path}: line {empty + 1}: there is no GAIN with a number; add a line such as GAIN 17.5 dBi")


def _read_frequency(lines: Sequence[str]) -> float | None:
    for match in filter(None, map(_FREQUENCY.match, lines)):
        value = (to_float(match[2]) + to_float(match[3] or match[2])) / 2
        if value > 0:
            return value * (hertz(match[4] or match[1]) or (1e6 if value >= _LEAST_MHZ else 1e9))
    return None
