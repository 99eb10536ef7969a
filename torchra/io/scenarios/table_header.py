"""The header of a table of positions: where it is, and where its columns are."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchra.errors import InputError, require

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 50
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0}
LENGTH_UNITS = {**_METRES, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
GEOGRAPHIC = {"lat", "latitude", "lon", "long", "lng", "longitude", "deg", "degrees"}
AXES = ("x", "y", "z")
# Enough of a header to recognize it in a message.
_SHOWN_LETTERS = 200


@dataclass(frozen=True)
class TableKind:
    """What a table lists, and how its columns are named.

    Attributes:
        noun: What one row holds, such as "user".
        column_name: The column that a header cell names and the rest of its words, or None for any other cell.
        axis_names: Names of the three coordinates, to suggest in a message.
    """

    noun: str
    column_name: Callable[[str], tuple[str, str] | None]
    axis_names: str


def header_words(cell: str) -> list[str]:
    return re.findall(r"[a-z0-9]+|°", unicodedata.normalize("NFKC", cell).casefold())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, and Wireless InSite puts each name between < and >.
        return re.findall(r"<[^<>]*>|\S+(?:\s+[(\[][^)\]]*[)\]])?", line.lstrip("#% "))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_header(text: str, path: Path, kind: TableKind) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter, and the header's cells."""
    lines = [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), _TITLE_LINES)]
    candidates = []
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            if len(_axes_named(cells, kind)) == len(AXES):
                candidates.append((number, delimiter, cells))
                break
    # A title may mention x, y and z too; the header is the line that has numbers below it.
    for number, delimiter, cells in candidates:
        below = next((line for line in lines[number:] if line.strip(" \t,;|")), "")
        cells_below = _split(below, delimiter)
        names_below = sum(kind.column_name(cell) is not None for cell in cells_below)
        if re.search(r"\d", below) and len(cells_below) >= 3 and names_below < 3:
            return number, delimiter, cells
    if candidates:
        return candidates[-1]
    for number, line in enumerate(lines, 1):
        require(
            not (GEOGRAPHIC - {"deg", "degrees"}) & set(header_words(line)),
            f"{path}: line {number} gives latitude and longitude; project them to metres, in columns x, y, z",
        )
    raise InputError(f"{path}: {_why_no_header(lines, kind)} (in metres; z is the height)")


def _why_no_header(lines: list[str], kind: TableKind) -> str:
    """Shows the line that looks most like a header: it mentions most axes, or else it has numbers below it."""
    filled = [(number, line.strip()) for number, line in enumerate(lines, 1) if header_words(line)]
    likeness = {
        (number, line): (len(set(AXES) & set(header_words(line))), _is_data(below))
        for (number, line), (_, below) in itertools.pairwise([*filled, (0, "")])
        if not _is_data(line)
    }
    if not likeness:
        return "no line names the columns x, y and z; add a header such as x,y,z"
    number, line = max(likeness, key=likeness.__getitem__)
    named = max((_axes_named(_split(line, delimiter), kind) for delimiter in _DELIMITERS), key=len)
    missing = ", ".join(axis for axis in AXES if axis not in named)
    shown = line.replace("\t", " ")[:_SHOWN_LETTERS] + ("..." if len(line) > _SHOWN_LETTERS else "")
    return (
        f"line {number}: the header '{shown}' has no column for the {kind.noun}s' {missing}; "
        f"name the columns {kind.axis_names}"
    )


def _is_data(line: str) -> bool:
    """Whether at least half of the line's pieces are numbers."""
    pieces = re.findall(r"[^\s,;|\"]+", line)
    return 0 < len(pieces) <= 2 * sum(re.match(r"[+-]?\.?\d", piece) is not None for piece in pieces)


def _axes_named(cells: list[str], kind: TableKind) -> set[str]:
    return {found[0] for cell in cells if (found := kind.column_name(cell))} & set(AXES)


def is_insite(header: list[str], delimiter: str, kind: TableKind) -> bool:
    """Whether this is the header of a Wireless InSite table, which does not name the point number before x."""
    names = [cell.strip("# ") for cell in header if cell.strip()]
    bracketed = all(name.startswith("<") and name.endswith(">") for name in names)
    # Between commas, one cell too many may just as well come from a decimal comma.
    return delimiter != "," and bracketed and _axes_named(header[:1], kind) == {"x"}


def named_columns(header: list[str], kind: TableKind, where: str) -> dict[str, tuple[int, str]]:
    """For each known column, its place in a row and the rest of its name, such as a unit."""
    columns: dict[str, tuple[int, str]] = {}
    for place, cell in enumerate(header):
        found = kind.column_name(cell)
        if found is None:
            continue
        name, rest = found
        if name in columns:
            raise InputError(
                f"{where}: two columns could be the {kind.noun}s' {name}, '{header[columns[name][0]].strip()}' and "
                f"'{cell.strip()}'; remove or rename the one that is not"
            )
        columns[name] = place, rest
    return columns


def metres_per_unit(unit: str, cell: str, where: str) -> float:
    """The length in metres of the `unit` that the header `cell` gives."""
    require(
        unit != "°" and not GEOGRAPHIC & set(unit.split()),
        f"{where}: '{cell}' is in degrees; project latitude and longitude to metres",
    )
    require(unit in LENGTH_UNITS, f"{where}: '{cell}' has an unknown unit; use m, km, cm, mm or ft")
    return LENGTH_UNITS[unit]
