"""Users from a CSV file, as spreadsheets and people write one.

The text may be UTF-8, UTF-16 or a Windows code page. Cells are separated by commas, semicolons, tabs or spaces, and may
have decimal commas. Headers come in any case and order, and km, cm, mm and ft are converted. `rx_x`, `ue_x`, `user_x`,
`x_rx` and `RxPosX` stand for `x`, and columns such as `tx_x` and `bs_x` are never read. `1.234` is refused where the
file does not show whether that is a thousand, and so are two sets of user columns and a row of totals.
"""

import re
import sys
import warnings
from array import array as packed
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import check_size
from torchra.io.scenarios.role_names import names_a_role, role_code
from torchra.io.scenarios.table_numbers import NumberReader, check_coordinate
from torchra.io.scenarios.table_rows import data_rows, read_table
from torchra.io.scenarios.users_columns import USERS, find_columns, serving_column, time_columns
from torchra.model.channels.propagation import PointSources
from torchra.model.roles import ROLES

_DEFAULT_SITE = -1
# pandas writes "1.0" in a column that has empty cells.
_SITE_NUMBER = re.compile(r"(\d{1,9})(?:[.,]0*)?", re.ASCII)


def read_users(path: Path, elements: int, sites: int) -> PointSources:
    """Drops, in the order of their first rows, from the columns x, y, z and the optional drop, weight and role.

    `elements` counts those of all `sites`. With several sites, the optional column serving is read too.
    """
    table = read_table(path, USERS)
    header = table.header
    columns = find_columns(header, table.header_place)
    serving_place = serving_column(header, sites, table.header_place)
    numbers = NumberReader(path, table.delimiter)
    labels: dict[str, int] = {}
    values = packed("d")
    drop_of = packed("q")
    serving = packed("q")
    time_places = time_columns(header)
    first_times: dict[tuple[int, str], str] = {}
    merged: set[int] = set()
    role_cells: list[tuple[int, int, str]] = []
    for line, cells in data_rows(table, [columns[axis][0] for axis in "xyz"]):
        where = f"{path}: line {line}"
        role = cells[columns["role"][0]] if "role" in columns else ""
        if role:
            role_cells.append((len(drop_of), line, sys.intern(role)))
        for name in ("x", "y", "z", "weight"):
            place, factor = columns.get(name, (None, 1.0))
            # Only a user needs a weight.
            if name == "weight" and place is not None and not cells[place].strip() and _is_listener(role):
                place = None
            value = 1.0 if place is None else numbers.read(cells[place], line, name) * factor
            if name == "weight" and not 0 <= value <= 1e12:
                raise InputError(f"{where}: weight {value:g} must be from 0 to 1e12")
            if name != "weight":
                check_coordinate(value, name, where)
            values.append(value)
        serving.append(_DEFAULT_SITE if serving_place is None else _site(cells[serving_place], sites, where))
        label = _label(cells[columns["drop"][0]]) if "drop" in columns else "all"
        require(label != "", f"{where}: the drop cell is empty; fill it in on every row")
        drop_of.append(labels.setdefault(label, len(labels)))
        for place in time_places:
            if (time := _label(cells[place])) and first_times.setdefault((place, label), time) != time:
                merged.add(place)
    numbers.check_marks()
    for place in sorted(merged):
        warnings.warn(
            f"{path}: rows that differ in '{header[place].strip()}' are merged into one drop, as if those users were "
            "present at the same time; to solve each time alone, make that column the one named 'drop'",
            InputWarning,
            stacklevel=2,
        )
    roles = _roles(role_cells, len(drop_of), path)
    rows = np.frombuffer(values).reshape(-1, 4)
    return _pad(rows, roles, np.frombuffer(serving, np.int64), np.frombuffer(drop_of, np.int64), elements, path)


def _site(cell: str, sites: int, where: str) -> int:
    text = cell.strip().lstrip("'")
    if not text:
        return _DEFAULT_SITE
    number = _SITE_NUMBER.fullmatch(text)
    if number is None or int(number[1]) >= sites:
        raise InputError(
            f"{where}: serving = '{text[:40]}' is not a site; write a number from 0 to {sites - 1}, in the order of "
            "the scenario's sites, or leave the cell empty for the nearest site"
        )
    return int(number[1])


def _is_listener(role: str) -> bool:
    return names_a_role(role) and role_code(role, "") != 0


def _roles(cells: list[tuple[int, int, str]], count: int, path: Path) -> np.ndarray:
    """The codes (count,), from the row, line and text of each cell that is filled in."""
    codes = np.zeros(count, np.int64)
    if cells and not any(names_a_role(text) for _, _, text in cells):
        message = f"{path}: the column 'role' is not used, since it holds none of {', '.join(ROLES)}"
        warnings.warn(message, InputWarning, stacklevel=2)
        return codes
    for row, line, text in cells:
        codes[row] = role_code(text, f"{path}: line {line}")
    return codes


def _label(cell: str) -> str:
    """A drop's name, the same for "1", "1.0" and "1,00"."""
    try:
        return str(Decimal(cell.strip().replace(",", ".")).normalize())
    except ArithmeticError:
        return " ".join(cell.split()).casefold()


def _pad(
    rows: np.ndarray, roles: np.ndarray, serving: np.ndarray, drop_of: np.ndarray, elements: int, path: Path
) -> PointSources:
    counts = np.bincount(drop_of)
    drops = len(counts)
    users = int(counts.max())
    check_size(str(path), drops=drops, users=users, elements=elements)
    order = np.argsort(drop_of, kind="stable")
    drop = drop_of[order]
    user = np.arange(len(order)) - (counts.cumsum() - counts)[drop]
    positions = np.full((drops, users, 3), np.nan)
    positions[drop, user] = rows[order, :3]
    weights = np.zeros((drops, users))
    weights[drop, user] = rows[order, 3]
    no_clusters = np.zeros((drops, 0, 3)), np.zeros((drops, 0)), np.zeros((drops, 0, users))
    codes = np.zeros((drops, users), np.int64)
    codes[drop, user] = roles[order]
    sites = np.full((drops, users), _DEFAULT_SITE, np.int64)
    sites[drop, user] = serving[order]
    tensors: list[Any] = list(map(torch.from_numpy, (positions, weights, *no_clusters)))
    return PointSources(*tensors).with_roles(torch.from_numpy(codes)).with_serving(torch.from_numpy(sites))
