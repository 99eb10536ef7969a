"""What a reader finds in a file of a whole sphere, and the choice among its frequencies."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchra.errors import require


class Samples(NamedTuple):
    """N directions in degrees, with theta from the file's +z and phi from its +x towards +y.

    gain: (N,) linear. field: (N, 2) complex, along theta-hat and phi-hat, in any unit; None if the file has none.
    lines: (N,) where each row stands in the file. boresight: the axis that this kind of file usually has it on.
    labels: (N,) integers, equal for rows that are copies in every respect; None if a row holds nothing else.
    line_word: what `lines` counts.
    """

    theta: np.ndarray
    phi: np.ndarray
    gain: np.ndarray
    field: np.ndarray | None
    frequency: float | None
    lines: np.ndarray
    boresight: str = "+z"
    labels: np.ndarray | None = None
    line_word: str = "line"

    def place(self, row: int = -1) -> str:
        return f"{self.line_word} {self.lines[row]}"


def choose_frequency(path: Path, offered: np.ndarray, wanted: float | None) -> int:
    """Which of a file's frequencies (F,) in hertz to use."""
    require(
        len(offered) == 1 or wanted is not None,
        f"{path}: it holds {len(offered)} frequencies, from {offered.min() / 1e9:g} to {offered.max() / 1e9:g} GHz; "
        "give the one that you want as frequency=, in Hz",
    )
    return int(np.abs(offered - (wanted or 0)).argmin())
