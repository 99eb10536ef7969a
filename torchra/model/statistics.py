"""Confidence intervals over drops."""

import math

import numpy as np
from scipy.special import stdtrit


def half_width(values: np.ndarray) -> float | None:
    """Half of Student's 95% interval for the mean of `values` (D,); None for a single drop, which has none."""
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))
