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
