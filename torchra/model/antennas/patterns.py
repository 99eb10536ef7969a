"""Element patterns: power gain against direction in the element's frame (boresight +z, up -y)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds.vectors import sqrt_or_zero
from torchra.model.antennas.tabulated import TabulatedPattern, down_and_right
from torchra.model.arguments import as_tensor

Pattern = Callable[[Tensor], Tensor]
"""Unit directions (..., 3) in the element's frame to linear power gains (...)."""

TR38901_DB = (8, 12 / math.radians(65) ** 2, 30)
"""The 3GPP element's gain on its boresight, its loss for each square radian off it, and its largest loss."""
# A search first widens the beam to this share of its directivity, or spreads the edge of p = 0 this far.
_WIDER_BEAM, _EDGE_WIDTH = 0.6, 0.05


@dataclass(frozen=True)
class CosinePattern:
    """The paper's pattern, G = 2 (2p + 1) max(cos, 0)^(2p), with p the `directivity`; zero at and behind 90 degrees.

    Call it with unit directions (..., 3) in the element's frame to get linear power gains (...).

    Examples:
        >>> torchra.model.CosinePattern(4)(torch.tensor([0.0, 0.0, 1.0])).round().item()
        18.0
    """

    directivity: float

    def __post_init__(self) -> None:
        if not isinstance(self.directivity, Tensor):
            require(0 <= self.directivity < math.inf, f"directivity must be 0 or more; got {self.directivity}")

    def __call__(self, direction: Tensor) -> Tensor:
        return self.amplitude(as_tensor(direction, "direction")[..., 2]) ** 2

    @property
    def peak_amplitude(self) -> float:
        """sqrt(G) on the boresight."""
        return (2 * (2 * self.directivity + 1)) ** 0.5

    def amplitude(self, cosine: Tensor) -> Tensor:
        """sqrt(G) at the cosine of the angle from the boresight."""
        front = cosine.clamp_min(0)
        if isinstance(self.directivity, Tensor) or self.directivity < 2:
            # Here the power's derivatives are not finite at 0, so the base is kept off it and the back is masked.
            in_front = front.sign()
            return (front + (1 - in_front)).pow(self.directivity) * (in_front * self.peak_amplitude)
        return _power(front, self.directivity) * self.peak_amplitude

    def slope(self, cosine: Tensor, amplitude: Tensor) -> Tensor:
        """The derivative of `amplitude` by the cosine."""
        return self.directivity * amplitude / cosine.clamp_min(1e-12)

    def smoothed(self, round_number: int) -> Pattern:
        """The pattern for an early round of a search, counted from 0. It has fewer local optima."""
        if type(self) is not CosinePattern:
            return self
        if self.directivity == 0:
            return SoftEdgePattern(0, _EDGE_WIDTH / 3**round_number)
        if self.directivity >= 2 and round_number == 0:
            return CosinePattern(round(_WIDER_BEAM * self.directivity))
        return self


@dataclass(frozen=True)
class SoftEdgePattern(CosinePattern):
    """The p = 0 pattern with its edge spread over `width` in the cosine, which gives a boresight a gradient."""

    width: float

    def amplitude(self, cosine: Tensor) -> Tensor:
        return torch.sigmoid(cosine / self.width) * self.peak_amplitude

    def slope(self, cosine: Tensor, amplitude: Tensor) -> Tensor:
        return amplitude * (1 - amplitude / self.peak_amplitude) / self.width


def _power(base: Tensor, exponent: float) -> Tensor:
    """`base ** exponent`, by squaring while that is possible: a general power costs ten times as much."""
    while exponent > 3 and exponent % 2 == 0:
        base, exponent = base * base, exponent / 2
    return base.pow(exponent)


def tr38901(direction: Tensor) -> Tensor:
    """The element of 3GPP TR 38.901, table 7.3-1: 65 degrees wide in both planes, 8 dBi, 30 dB floor.

    It maps a unit `direction` (..., 3) in the element's frame to the linear power gain (...).
    """
    elevation, azimuth = down_and_right(as_tensor(direction, "direction"))
    peak_db, rising_db, most_db = TR38901_DB
    loss_db = (rising_db * (elevation * elevation + azimuth * azimuth)).clamp_max(most_db)
    return torch.exp((peak_db - loss_db) * (math.log(10) / 10))


def isotropic(direction: Tensor) -> Tensor:
    """The gain 1 (...) in every `direction` (..., 3), also behind the element."""
    return torch.ones_like(as_tensor(direction, "direction")[..., 0])


NAMED_PATTERNS: dict[str, Pattern] = {"tr38901": tr38901, "isotropic": isotropic}
"""Those that have no parameter, by their names in a scenario file."""


def is_cosine(pattern: Pattern) -> TypeGuard[CosinePattern]:
    """Whether `amplitude` and `slope` describe `pattern`. A user's subclass may have changed its gain."""
    return type(pattern) in (CosinePattern, SoftEdgePattern)


def is_built_in(pattern: Pattern) -> bool:
    """Whether torchra wrote `pattern`, so that it needs no check."""
    return is_cosine(pattern) or pattern is tr38901 or pattern is isotropic or type(pattern) is TabulatedPattern


def pattern_amplitude(pattern: Pattern, direction: Tensor) -> Tensor:
    """sqrt(G) (...) of any pattern, with derivatives 0 where G is 0."""
    if is_cosine(pattern):
        return pattern.amplitude(direction[..., 2])
    if type(pattern) is TabulatedPattern:
        return pattern.amplitude(direction)
    gain = pattern(direction).to(direction.dtype)
    if direction.requires_grad and not gain.requires_grad:
        # A constant or stepped pattern has the gradient 0, and not none.
        gain = gain + 0 * direction[..., 2]
    return sqrt_or_zero(gain)
