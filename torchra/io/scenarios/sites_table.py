"""Sites from a CSV file, as planning tools and people write one."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import MAX_SITES
from torchra.io.scenarios.schema import Site
from torchra.io.scenarios.sites_columns import (
    SITES,
    bearing_convention,
    check_angle_name,
    has_angle_unit,
    is_in_radians,
    warn_of_unused_columns,
)
from torchra.io.scenarios.table_header import AXES, metres_per_unit, named_columns
from torchra.io.scenarios.table_numbers import NumberReader, check_coordinate
from torchra.io.scenarios.table_rows import Table, data_rows, read_table

# A full turn in radians is often rounded up, as far as 6.3.
_MAX_BEARING_DEG = 361
# A vertical normal has no bearing. This margin also catches a right angle that was rounded in radians.
_MAX_DOWNTILT_DEG = 89.99


@dataclass(frozen=True)
class _Column:
    """`factor` converts its cells to metres or degrees."""

    place: int
    factor: float


def read_sites(path: Path, bearings: str | None) -> list[Site]:
    """One site for each row, from the columns x, y, z and the optional bearing and downtilt.

    Args:
        path: The table. Lengths are in metres and angles in degrees, unless its header gives other units.
        bearings: "compass" (from +y towards +x) or "3gpp" (from +x towards +y); None if the header must say which.

    Returns:
        Positions in metres, and unit normals. Without a column of bearings, the normals are None.
    """
    table = read_table(path, SITES)
    _check_brackets(table)
    names = named_columns(table.header, SITES, table.header_place)
    warn_of_unused_columns(table.header, table.header_place)
    columns = {name: _column(name, place, rest, table) for name, (place, rest) in names.items()}
    convention = _convention(names, bearings, table)
    rows = _read_rows(table, columns)
    if "bearing" in names and not has_angle_unit(names["bearing"][1]):
        _warn_of_radians([row["bearing"] for row in rows.values()], table)
    if "downtilt" in names and "down" not in table.header[columns["downtilt"].place].casefold():
        _warn_of_uptilts([row["downtilt"] for row in rows.values()], table)
    sites = {line: _site(row, convention) for line, row in rows.items()}
    _warn_of_repeats(sites, path)
    return list(sites.values())


def _check_brackets(table: Table) -> None:
    """A name such as "azimuth (deg, compass)" that is cut at its comma would move every later column."""
    for cell in table.header:
        require(
            cell.count("(") + cell.count("[") <= cell.count(")") + cell.count("]"),
            f"{table.header_place}: '{cell.strip()}' does not close its bracket; put the whole name in double quotes",
        )


def _column(name: str, place: int, rest: str, table: Table) -> _Column:
    cell, where = table.header[place].strip(), table.header_place
    if name in AXES:
        return _Column(place, metres_per_unit(rest, cell, where))
    check_angle_name(name, rest, cell, where)
    return _Column(place, math.degrees(1) if is_in_radians(rest, cell, where) else 1.0)


def _convention(names: dict[str, tuple[int, str]], key: str | None, table: Table) -> str | None:
    """How the bearings are counted, or None if the table has none."""
    where = table.header_place
    if "bearing" in names:
        place, rest = names["bearing"]
        return bearing_convention(rest, key, table.header[place].strip(), where)
    require(
        key is None,
        f'{where}: sites.bearings = "{key}", but no column holds bearings; '
        "name one 'bearing' or 'azimuth', or remove the key",
    )
    require(
        "downtilt" not in names,
        f"{where}: a downtilt needs the bearing along which it tilts; add a column 'bearing', "
        "or remove the downtilts and give all sites one array.normal",
    )
    return None


def _read_rows(table: Table, columns: dict[str, _Column]) -> dict[int, dict[str, float]]:
    """By line number, each row's values in metres and degrees."""
    numbers = NumberReader(table.path, table.delimiter)
    rows: dict[int, dict[str, float]] = {}
    for line, cells in data_rows(table, [columns[axis].place for axis in AXES]):
        where = f"{table.path}: line {line}"
        require(len(rows) < MAX_SITES, f"{where}: the table is over the limit of {MAX_SITES} sites; use fewer")
        # A name of two words, such as "site id", counts as two columns here, and would move every later one.
        require(
            table.delimiter != " " or all(cells),
            f"{where} has fewer cells than the header has words; join the words of a name with _, and fill every cell",
        )
        rows[line] = {}
        for name, column in columns.items():
            is_in_degrees = name not in AXES and column.factor == 1
            cell = cells[column.place].rstrip(" °\xba") if is_in_degrees else cells[column.place]
            rows[line][name] = numbers.read(cell, line, name) * column.factor
    # A mark that may separate thousands is the better explanation of a value that is out of range.
    numbers.check_marks()
    for line, row in rows.items():
        _check_ranges(row, f"{table.path}: line {line}")
    return rows


def _check_ranges(row: dict[str, float], where: str) -> None:
    for axis in AXES:
        check_coordinate(row[axis], axis, where)
    bearing = row.get("bearing", 0.0)
    if abs(bearing) > _MAX_BEARING_DEG:
        raise InputError(f"{where}: a bearing of {bearing:g} degrees is over a full turn; check the column's unit")
    downtilt = row.get("downtilt", 0.0)
    if abs(downtilt) > _MAX_DOWNTILT_DEG:
        raise InputError(
            f"{where}: a downtilt of {downtilt:g} degrees must be from -{_MAX_DOWNTILT_DEG} to {_MAX_DOWNTILT_DEG}, "
            "where 0 is level; a panel that faces straight down has no bearing, so give it normal = [0, 0, -1] "
            "in [[sites]] or [array]"
        )


def _site(row: dict[str, float], convention: str | None) -> Site:
    position = (row["x"], row["y"], row["z"])
    if convention is None:
        return Site(position_m=position)
    bearing_deg = 90 - row["bearing"] if convention == "compass" else row["bearing"]
    bearing = math.radians(bearing_deg % 360)
    downtilt = math.radians(row.get("downtilt", 0.0))
    level = math.cos(downtilt)
    normal = (level * math.cos(bearing), level * math.sin(bearing), -math.sin(downtilt))
    # Due north is then written back as [0, 1, 0], and not as [6e-17, 1, -0].
    x, y, z = (0.0 if abs(part) < 1e-15 else part for part in normal)
    return Site(position_m=position, normal=(x, y, z))


def _warn_of_radians(bearings: list[float], table: Table) -> None:
    is_small = max(map(abs, bearings)) <= math.radians(_MAX_BEARING_DEG)
    if is_small and not all(bearing.is_integer() for bearing in bearings):
        _warn(
            f"{table.header_place}: the bearings are read as degrees, but look like radians; "
            "add (rad) or (deg) to the name of their column"
        )


def _warn_of_uptilts(tilts: list[float], table: Table) -> None:
    if min(tilts) < 0 and max(tilts) <= 0:
        _warn(
            f"{table.header_place}: a negative tilt points up, and no site points down; "
            "change the signs, or name the column 'downtilt' if that is meant"
        )


def _warn_of_repeats(sites: dict[int, Site], path: Path) -> None:
    """Planning tools list a sector once for each of its carriers."""
    first_lines: dict[object, int] = {}
    for line, site in sites.items():
        first_line = first_lines.setdefault((site.position_m, site.normal), line)
        if first_line != line:
            _warn(
                f"{path}: lines {first_line} and {line} give two sites the same position and direction; "
                "keep one row for each sector, and give each sector its bearing"
            )
            return


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
