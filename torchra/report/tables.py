"""Tables of results, for the terminal and for files."""

import html
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def without_common(self, headings: Sequence[str]) -> tuple["Table", dict[str, str]]:
        """Takes out those of the `headings` whose column has one value in several rows, and returns their values."""
        columns = list(zip(self.header, *self.rows, strict=True))
        common = {name: cells[0] for name, *cells in columns if name in headings and len(set(cells)) == 1 < len(cells)}
        header, *rows = zip(*(column for column in columns if column[0] not in common), strict=True)
        return Table(header, rows), common

    def in_parts(self, widths: Sequence[float], room: float, number_width: float) -> list["Table"]:
        """Itself if its columns' `widths` fit the `room`. Otherwise several tables, whose rows have numbers."""
        if sum(widths) <= room:
            return [self]
        parts: list[list[int]] = [[]]
        for column, width in enumerate(widths):
            if parts[-1] and number_width + sum(widths[other] for other in parts[-1]) + width > room:
                parts.append([])
            parts[-1].append(column)
        return [self._numbered(columns) for columns in parts]

    def _numbered(self, columns: Sequence[int]) -> "Table":
        rows = [[str(number), *(row[column] for column in columns)] for number, row in enumerate(self.rows, 1)]
        return Table(["row", *(self.header[column] for column in columns)], rows)

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        return f"<table>{row(self.header, 'th')}{''.join(row(cells, 'td') for cells in self.rows)}</table>"
