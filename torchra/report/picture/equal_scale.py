"""Plots whose two axes have one scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox


class EqualScaleAxes(Axes):
    """With an equal aspect, it shows its data and their margins as large as it can, until a user sets limits.

    Matplotlib's own rule starts from the limits of the last pass of the layout. It can so cut off the margins, or
    leave the data much smaller than the plot.
    """

    def apply_aspect(self, position: Bbox | None = None) -> None:
        if self.get_aspect() == 1 and self.get_adjustable() == "datalim" and self.get_autoscale_on():
            self._fit_limits(position or self.get_position(original=True))
        super().apply_aspect(position)

    def _fit_limits(self, position: Bbox) -> None:
        pixels = np.multiply(position.size, self.figure.bbox.size)
        margins = np.array(self.margins()) * self.dataLim.size
        needed = self.dataLim.size + 2 * margins
        spans = pixels * ((needed / pixels).max() or 1)
        # What is left over goes to both sides, or away from the corner at which the plot is anchored.
        spare = 0 if self.get_anchor() == "SW" else (spans - needed) / 2
        left, bottom = self.dataLim.min - margins - spare
        self.set_xlim(left, left + spans[0], auto=None)
        self.set_ylim(bottom, bottom + spans[1], auto=None)
