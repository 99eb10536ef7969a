"""Means and confidence intervals over drops."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

NO_DROPS = "none"


def mean(values: np.ndarray) -> float | None:
    """None if there are no `values`, as when no drop meets the requirements."""
    return float(values.mean()) if len(values) else None


def shown_mean(values: np.ndarray) -> str:
    return f"{values.mean():.2f}" if len(values) else NO_DROPS


def shown_share(mask: np.ndarray) -> str:
    """Such as "11 of 12 (92%)"."""
    return f"{mask.sum():,} of {len(mask):,} ({mask.mean():.0%})"


def paired_drops(feasible: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each run, the drops (D,) that enter its means: those that are `feasible` in all runs.

    A run that solved no drop has no means, and does not take those of the others with it.
    """
    common = np.logical_and.reduce([mask | ~mask.any() for mask in feasible])
    return [common & mask for mask in feasible]


def half_width(values: np.ndarray) -> float | None:
    """Half of Student's 95% interval for the mean of `values` (D,); None for a single drop, which has none."""
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))


def with_interval(values: np.ndarray, sign: str = "", size: float | None = None) -> str:
    """The mean of `values` (D,) and its 95% interval, such as "34.39 ± 1.12".

    Small values get more decimals, unless the `size` of those that they stand beside is given.
    """
    if len(values) == 0:
        return NO_DROPS
    half = half_width(values)
    size = float(np.abs(values).mean()) if size is None else size
    style = ".2f" if size >= 0.1 or size == 0 else ".2g" if sign else ".3g"
    return f"{values.mean():{sign}{style}}" + ("" if half is None else f" ± {half:{style}}")
