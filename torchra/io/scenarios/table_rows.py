"""The rows of a table, as spreadsheets and people write them."""

import csv
import io
import itertools
from collections.abc import Iterator
from pathlib import Path

from torchra.errors import InputError, require
from torchra.io.scenarios.table_header import is_insite

Rows = Iterator[tuple[int, list[str]]]


def split_rows(text: str, delimiter: str, header_line: int, header: list[str], path: Path) -> Rows:
    """The line number and cells of each row below the header that holds data."""
    lines = itertools.islice(io.StringIO(text), header_line, None)
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)  # type: ignore[assignment]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            if "".join(cells).strip() and cells != header and not _is_comment(cells):
                yield header_line + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {header_line + reader.line_num}: {error}; check its quotes") from None


def aligned_rows(rows: Rows, header: list[str], delimiter: str, path: Path) -> Rows:
    """The rows with each cell at the place of its name in the header."""
    width = _width(header)
    insite = is_insite(header, delimiter)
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
