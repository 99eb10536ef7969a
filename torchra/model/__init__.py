"""The physics: array, patterns, propagation, channel and rates."""

from torchra.model.batch import Batch
from torchra.model.design import Design
from torchra.model.downlink import correlation, rates
from torchra.model.patterns import CosinePattern, tr38901
from torchra.model.precoding import mrt, rzf, water_fill, zf

__all__ = ["Batch", "CosinePattern", "Design", "correlation", "mrt", "rates", "rzf", "tr38901", "water_fill", "zf"]
