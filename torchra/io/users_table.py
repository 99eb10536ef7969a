"""Users from a CSV file, as spreadsheets and people write one."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
import warnings
from array import array as packed
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np
import torch

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import MAX_TABLE_BYTES, check_size
from torchra.io.point_sources import line_of_sight
from torchra.io.schema import MAX_COORDINATE_M
from torchra.io.table_numbers import NumberReader
from torchra.io.text import read_text
from torchra.model.propagation import PointSources

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 50
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0}
_UNITS = {**_METRES, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "lng", "longitude", "deg", "degrees"}
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "mean", "average"}

Columns = dict[str, tuple[int, float]]
"""For each known column, its place in a row and the factor to SI units."""


def read_users(path: Path, elements: int) -> PointSources:
    """Drops, in the order in which they first appear, from the columns x, y, z and the optional drop and weight."""
    text = read_text(path, MAX_TABLE_BYTES)
    header_line, delimiter, header = _find_header(text, path)
    columns = _columns(header, f"{path}: line {header_line}")
    numbers = NumberReader(path, delimiter)
    labels: dict[str, int] = {}
    values, drop_of = packed("d"), packed("q")
    for line, cells in _rows(text, delimiter, header_line, header, path):
        where = f"{path}: line {line}"
        if not _TOTALS.isdisjoint(cell.strip(" :").casefold() for cell in cells):
            raise InputError(f"{where} is a total or a mean, not a user; remove it")
        for name in ("x", "y", "z", "weight"):
            place, factor = columns.get(name, (None, 1.0))
            value = 1.0 if place is None else numbers.read(cells[place], line, name) * factor
            if name == "weight" and not 0 <= value <= 1e12:
                raise InputError(f"{where}: weight {value:g} must be from 0 to 1e12")
            if name != "weight" and abs(value) > MAX_COORDINATE_M:
                raise InputError(f"{where}: {name} = {value:g} is over {MAX_COORDINATE_M:g}; give metres")
            values.append(value)
        label = _label(cells[columns["drop"][0]]) if "drop" in columns else "all"
        require(label != "", f"{where}: the drop cell is empty; fill it in on every row")
        drop_of.append(labels.setdefault(label, len(labels)))
    require(len(labels) > 0, f"{path}: there is a header but no user; add rows below it")
    numbers.check_marks()
    return _pad(np.frombuffer(values).reshape(-1, 4), np.frombuffer(drop_of, np.int64), elements, path)


def _words(cell: str) -> list[str]:
    return re.findall(r"[a-z0-9]+|°", unicodedata.normalize("NFKC", cell).casefold())


def _column_name(cell: str) -> tuple[str, str] | None:
    """The column that a header cell names, and the rest of its words: ("x", "m") for "X (m)"."""
    words = [
        word for word in _words(cell) if word not in ("in", "pos", "position", "coord", "coordinate", "user", "ue")
    ]
    if not words:
        return None
    name, rest = words[0], " ".join(words[1:])
    if name in ("x", "y", "z"):
        bracketed = re.fullmatch(r"\s*\w\s*[(\[].*[)\]]\s*", cell) is not None
        return (name, rest) if bracketed or rest in _UNITS or rest in (*_GEOGRAPHIC, "°") else None
    if name in ("drop", "drops", "dropid") and rest in ("", "id", "no", "nr", "number", "index"):
        return "drop", ""
    return (
        ("weight", "") if name in ("weight", "weights") and (not rest or cell.rstrip().endswith((")", "]"))) else None
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        return re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line.lstrip("#% "))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(text: str, path: Path) -> tuple[int, str, list[str]]:
    lines = [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), _TITLE_LINES)]
    candidates = []
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            if {"x", "y", "z"} <= {found[0] for cell in cells if (found := _column_name(cell))}:
                candidates.append((number, delimiter, cells))
                break
    # A title may mention x, y and z too; the header is the line that has numbers below it.
    for number, delimiter, cells in candidates:
        below = next((line for line in lines[number:] if line.strip(" \t,;|")), "")
        if re.search(r"\d", below) and len(_split(below, delimiter)) >= 3 and not _names_columns(below, delimiter):
            return number, delimiter, cells
    if candidates:
        return candidates[-1]
    for number, line in enumerate(lines, 1):
        require(
            not (_GEOGRAPHIC - {"deg", "degrees"}) & set(_words(line)),
            f"{path}: line {number} gives latitude and longitude; project them to metres, in columns x, y, z",
        )
    raise InputError(
        f"{path}: no line names the columns x, y and z; add a header such as x,y,z (in metres; z is the height)"
    )


def _names_columns(line: str, delimiter: str) -> bool:
    return sum(_column_name(cell) is not None for cell in _split(line, delimiter)) >= 3


def _columns(header: list[str], where: str) -> Columns:
    columns: Columns = {}
    unused = []
    for place, cell in enumerate(header):
        found = _column_name(cell)
        if found is None:
            unused.append(cell)
            continue
        name, unit = found
        require(name not in columns, f"{where}: two columns are named {name}; remove or rename one")
        require(
            unit != "°" and not _GEOGRAPHIC & set(unit.split()),
            f"{where}: '{cell}' is in degrees; project latitude and longitude to metres",
        )
        require(unit in _UNITS, f"{where}: '{cell}' has an unknown unit; use m, km, cm, mm or ft")
        columns[name] = place, _UNITS[unit]
    for cell, name in itertools.product(unused, {"drop", "weight"} - set(columns)):
        if difflib.get_close_matches(name, _words(cell), cutoff=0.7):
            warnings.warn(
                f"{where}: column '{cell}' is not used; name it '{name}' if that is what it holds",
                InputWarning,
                stacklevel=2,
            )
    return columns


def _rows(
    text: str, delimiter: str, header_line: int, header: list[str], path: Path
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that holds a user."""
    lines = itertools.islice(io.StringIO(text), header_line, None)
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)  # type: ignore[assignment]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    width = max(place for place, cell in enumerate(header) if cell.strip()) + 1
    try:
        for cells in reader:
            line = header_line + reader.line_num
            if not "".join(cells).strip() or cells == header or _is_comment(cells):
                continue
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{path}: line {line} has more cells than the header's {width}; name every column, and with "
                    "decimal commas separate the cells by semicolons"
                )
            yield line, cells + [""] * (width - len(cells))
    except csv.Error as error:
        raise InputError(f"{path}: line {header_line + reader.line_num}: {error}; check its quotes") from None


def _is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith("#") and not "".join(cells[1:]).strip()


def _label(cell: str) -> str:
    """A drop's name, the same for "1", "1.0" and "1,00"."""
    try:
        return str(Decimal(cell.strip().replace(",", ".")).normalize())
    except ArithmeticError:
        return " ".join(cell.split()).casefold()


def _pad(rows: np.ndarray, drop_of: np.ndarray, elements: int, path: Path) -> PointSources:
    counts = np.bincount(drop_of)
    check_size(str(path), drops=len(counts), users=int(counts.max()), elements=elements)
    order = np.argsort(drop_of, kind="stable")
    seat = np.arange(len(order)) - (counts.cumsum() - counts)[drop_of[order]]
    users, weights = np.full((len(counts), counts.max(), 3), np.nan), np.zeros((len(counts), counts.max()))
    users[drop_of[order], seat], weights[drop_of[order], seat] = rows[order, :3], rows[order, 3]
    return line_of_sight(torch.from_numpy(users), torch.from_numpy(weights))
