"""What a reproduced figure consists of."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchra.io.output import write_csv
from torchra.report.plots import Series, draw_series, legend_above, new_figure, save_figure


class Plot(NamedTuple):
    """One panel, saved as `name` with .png, .pdf and .csv. The columns name x and y in the CSV."""

    name: str
    x_label: str
    y_label: str
    x_column: str
    y_column: str
    curves: Sequence[Series]

    def save(self, folder: Path) -> None:
        figure = new_figure(5, 4)
        draw_series(figure.subplots(), self.curves, self.x_label, self.y_label, legend=False)
        legend_above(figure, self.curves, 3 if len(self.curves) in (3, 5) else 2)
        save_figure(figure, folder / f"{self.name}.png", dpi=300)
        save_figure(figure, folder / f"{self.name}.pdf")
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
