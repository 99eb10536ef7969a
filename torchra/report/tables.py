"""Tables of results, for the terminal and for files."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchra.model.statistics import half_width


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def with_interval(values: np.ndarray, sign: str = "") -> str:
    """The mean of `values` (D,) and its 95% interval, such as "34.39 ± 1.12"."""
    half = half_width(values)
    return f"{values.mean():{sign}.2f}" + ("" if half is None else f" ± {half:.2f}")
