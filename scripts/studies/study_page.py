"""A page of docs/studies/. Nothing is written until the whole page is known, so a study that stops changes no file."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchra.report.plots import save_figure
from torchra.report.tables import Table

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "docs/studies"
FIGURE_FORMATS = ("png", "pdf")
_LINE_LENGTH = 120
_NO_BREAK = "\N{NO-BREAK SPACE}"
# In pixels. At its own size, a figure for one column would fill the screen.
_FIGURE_WIDTH = 440


def figure_link(name: str, description: str) -> str:
    """Shows the PNG file, and links to the PDF file."""
    return f'[<img src="figures/{name}.png" width="{_FIGURE_WIDTH}" alt="{description}">](figures/{name}.pdf)'


class Page:
    """The page `name`.md, whose script has the same name with underscores."""

    def __init__(self, name: str, title: str) -> None:
        self.name = name
        self.command = f"python scripts/studies/{name.replace('-', '_')}.py"
        self._blocks = [f"# {title}"]
        self._figures: dict[str, Figure] = {}

    def heading(self, title: str, level: int = 2) -> None:
        self._blocks.append(f"{'#' * level} {title}")

    def text(self, paragraph: str) -> None:
        words = " ".join(paragraph.split())
        # A command stays on one line, so that it can be copied from the source.
        words = re.sub("`[^`]*`", lambda code: code[0].replace(" ", _NO_BREAK), words)
        lines = textwrap.fill(words, _LINE_LENGTH, break_long_words=False, break_on_hyphens=False)
        self._blocks.append(lines.replace(_NO_BREAK, " "))

    def finding(self, holds: object, paragraph: str) -> None:
        """A paragraph that is true only if `holds` is. If it is not, the study stops."""
        if not holds:
            words = " ".join(paragraph.split())
            raise SystemExit(f"error: {self.name}.md is not written, because this no longer holds: {words}")
        self.text(paragraph)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self._blocks.append(Table(header, rows).markdown().rstrip())

    def figure(self, name: str, description: str, figure: Figure) -> None:
        self._figures[name] = figure
        self._blocks.append(figure_link(name, description))

    def markdown(self) -> str:
        notice = f"<!-- `{self.command}` writes this page. Edit the script, and not the page. -->"
        title, *others = self._blocks
        return "\n\n".join([title, notice, *others]) + "\n"

    def write(self, folder: Path = FOLDER) -> None:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
        for name, figure in self._figures.items():
            save_figure(figure, folder / "figures" / name, FIGURE_FORMATS)
        (folder / f"{self.name}.md").write_text(self.markdown(), encoding="utf-8")
