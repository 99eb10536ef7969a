"""Confidence intervals over drops."""

import math

import numpy as np
from scipy.special import stdtrit


def half_width(values: np.ndarray) -> float | None:
    """Half of Student's 95% interval for the mean of `values` (D,); None for a single drop, which has none."""
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))


def with_interval(values: np.ndarray, sign: str = "") -> str:
    """The mean of `values` (D,) and its 95% interval, such as "34.39 ± 1.12". Small values get more decimals."""
    half = half_width(values)
    size = float(np.abs(values).mean())
    style = ".2f" if size >= 0.1 or size == 0 else ".2g" if sign else ".3g"
    return f"{values.mean():{sign}{style}}" + ("" if half is None else f" ± {half:{style}}")
