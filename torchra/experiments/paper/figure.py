"""What a reproduced figure consists of."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from torchra.io.output import write_csv
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, save_figure
from torchra.report.style import column_figure, styled


class Plot(NamedTuple):
    """One figure, saved as `name` and with a CSV. The columns name x and y in the CSV."""

    name: str
    title: str
    x_label: str
    y_label: str
    x_column: str
    y_column: str
    curves: Sequence[Series]

    @styled
    def draw(self) -> Figure:
        figure = column_figure(PLOT_HEIGHT, self.title)
        draw_series(figure.subplots(), self.curves, self.x_label, self.y_label)
        add_series_legend(figure, self.curves)
        return figure

    def save(self, folder: Path, formats: Sequence[str]) -> None:
        save_figure(self.draw(), folder / self.name, formats)
        rows = [
            (curve.label, x, curve.y[index], "" if curve.band is None else curve.band[index])
            for curve in self.curves
            for index, x in enumerate(curve.x)
        ]
        write_csv(folder / f"{self.name}.csv", ("curve", self.x_column, self.y_column, "ci95"), rows)


class Claim(NamedTuple):
    """A statement of the paper. `holds` is None if it gives no number to test."""

    statement: str
    holds: bool | None
    evidence: str


Findings = tuple[list[Plot], list[Claim]]
