"""The physics: array, patterns, propagation, channel and rates."""

from torchra.model.antennas.patterns import CosinePattern, tr38901
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import correlation, rates
from torchra.model.beamforming.precoding import mrt, rzf, water_fill, zf
from torchra.model.channels.ray_channel import line_of_sight, ray_channel
from torchra.model.design import Design
from torchra.model.signals import Signals

__all__ = [
    "Batch",
    "CosinePattern",
    "Design",
    "Signals",
    "correlation",
    "line_of_sight",
    "mrt",
    "rates",
    "ray_channel",
    "rzf",
    "tr38901",
    "water_fill",
    "zf",
]
