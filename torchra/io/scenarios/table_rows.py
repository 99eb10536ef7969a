"""The rows of a table, as spreadsheets and people write them."""

import csv
import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchra.errors import InputError, require
from torchra.io.limits import MAX_TABLE_BYTES
from torchra.io.scenarios.table_header import TableKind, find_header, is_insite
from torchra.io.text import read_text

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "mean", "average"}
Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """The text of a table, and its header. Lines are counted from 1."""

    path: Path
    kind: TableKind
    text: str
    header_line: int
    delimiter: str
    header: list[str]

    @property
    def header_place(self) -> str:
        """The start of a message about the header."""
        return f"{self.path}: line {self.header_line}"


def read_table(path: Path, kind: TableKind) -> Table:
    text = read_text(path, MAX_TABLE_BYTES)
    return Table(path, kind, text, *find_header(text, path, kind))


def data_rows(table: Table, axis_places: list[int]) -> Rows:
    """The line number and cells of each row, of which there is at least one. x, y and z are at `axis_places`."""
    path, noun = table.path, table.kind.noun
    is_first = True
    for line, cells in _aligned(_split_rows(table), table):
        if not _TOTALS.isdisjoint(cell.strip(" :").casefold() for cell in cells):
            raise InputError(f"{path}: line {line} is a total or a mean, not a {noun}; remove it")
        if is_first and not any(letter.isdigit() for place in axis_places for letter in cells[place]):
            raise InputError(
                f"{path}: line {line} has no number under x, y or z; "
                "remove it, and if it gives units, put them in the header: x (m)"
            )
        is_first = False
        yield line, cells
    require(not is_first, f"{path}: there is a header but no {noun}; add rows below it")


def _split_rows(table: Table) -> Rows:
    """The line number and cells of each row below the header that holds data."""
    path, header_line, delimiter = table.path, table.header_line, table.delimiter
    lines = itertools.islice(io.StringIO(table.text), header_line, None)
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)  # type: ignore[assignment]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            if "".join(cells).strip() and cells != table.header and not _is_comment(cells):
                yield header_line + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {header_line + reader.line_num}: {error}; check its quotes") from None


def _aligned(rows: Rows, table: Table) -> Rows:
    """The rows with each cell at the place of its name in the header."""
    path, delimiter = table.path, table.delimiter
    width = _width(table.header)
    insite = is_insite(table.header, delimiter, table.kind)
    first_width = 0
    for line, cells in rows:
        if insite:
            # The names are matched to the cells by counting, so a short row would move every value.
            if not first_width:
                first_width = _width(cells)
                require(
                    first_width != width or not cells[0].strip().isdecimal(),
                    f"{path}: line {line}: '{cells[0]}' may be x or the number of the point; "
                    "give every column a name, without < and >",
                )
            require(
                _width(cells) == first_width,
                f"{path}: line {line} has {_width(cells)} cells, but the first row has {first_width}; complete it",
            )
            if first_width == width + 1 and cells[0].strip().isdecimal():
                cells = cells[1:]
        if _width(cells) > width:
            commas = ", and with decimal commas separate the cells by semicolons" if delimiter == "," else ""
            raise InputError(f"{path}: line {line} has more cells than the header's {width}; name every column{commas}")
        yield line, cells + [""] * (width - len(cells))


def _width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def _is_comment(cells: list[str]) -> bool:
    """A remark, or the fence that ends a table copied from Markdown."""
    return cells[0].lstrip().startswith(("#", "```")) and not "".join(cells[1:]).strip()
