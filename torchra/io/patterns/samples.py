"""What a reader finds in a file of a whole sphere, and the choice among its frequencies."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchra.errors import require

_FREE_SPACE_OHM = 376.730313


class Samples(NamedTuple):
    """N directions in degrees, with theta from the file's +z and phi from its +x towards +y.

    Attributes:
        gain: (N,) linear.
        field: (N, 2) complex, along theta-hat and phi-hat, in any unit; None if the file has none.
        lines: (N,) where each row stands in the file.
        boresight: The axis on which this kind of file usually has the boresight.
        labels: (N,) integers, equal for rows that are copies in every respect; None if a row holds nothing else.
        line_word: What `lines` counts.
        is_relative: Whether `gain` is known only up to a factor.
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
    is_relative: bool = False

    def place(self, row: int = -1) -> str:
        return f"{self.line_word} {self.lines[row]}"


def from_decibels(levels: np.ndarray) -> np.ndarray:
    return 10 ** (levels.clip(None, 300) / 10)


def gain_of_field(field: np.ndarray, watts: float) -> np.ndarray:
    """4 pi (|E|^2 / 2 eta) / power (N,), for the peak values (N, 2) of the field times the distance, in volts."""
    return 4 * math.pi * (np.abs(field) ** 2).sum(1) / (2 * _FREE_SPACE_OHM) / watts


def join_requests(requests: Sequence[Samples]) -> Samples:
    """All the rows that a simulator wrote for one frequency, without the single cuts that stand beside a sphere."""
    kept = [one for one in requests if min(len(set(one.theta)), len(set(one.phi))) >= 4] or requests
    fields = [one.field for one in kept if one.field is not None]
    return kept[0]._replace(
        theta=np.concatenate([one.theta for one in kept]),
        phi=np.concatenate([one.phi for one in kept]),
        gain=np.concatenate([one.gain for one in kept]),
        field=np.concatenate(fields) if len(fields) == len(kept) else None,
        lines=np.concatenate([one.lines for one in kept]),
    )


def without_loss(samples: Samples) -> Samples:
    """The samples, scaled so that their gain averages 1 over the sphere."""
    # A scan that ends at the horizon leaves half of the sphere at 0.
    covered = 0.5 if np.cos(np.radians(samples.theta)).min() > -0.01 else 1
    mean = covered * np.average(samples.gain, weights=np.abs(np.sin(np.radians(samples.theta))) + 1e-12)
    return samples._replace(gain=samples.gain / (mean or 1))


def nearest_frequency(path: Path, offered: np.ndarray, wanted: float | None) -> float:
    """The one of a file's frequencies (F,) that is nearest to `wanted`, all in hertz."""
    require(
        len(offered) == 1 or wanted is not None,
        f"{path}: it holds {len(offered)} frequencies, from {offered.min() / 1e9:g} to {offered.max() / 1e9:g} GHz; "
        "give the one that you want as frequency=, in Hz",
    )
    return float(offered[np.abs(offered - (wanted or 0)).argmin()])
