"""A band of subcarriers about the carrier."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Band:
    """N `subcarriers` over `width` hertz: f_n = carrier + (n - (N - 1) / 2) width / N. One is the narrowband case."""

    width: float = 0.0
    subcarriers: int = 1

    @property
    def axis(self) -> tuple[int, ...]:
        """The axis (N,) after the drops in the shapes that users see; there is none for one subcarrier."""
        return () if self.subcarriers == 1 else (self.subcarriers,)

    @property
    def offsets(self) -> Tensor:
        """f_n - carrier (N,) in hertz."""
        steps = torch.arange(self.subcarriers, dtype=torch.float64, device="cpu") - (self.subcarriers - 1) / 2
        return steps * (self.width / self.subcarriers)

    def spread(self, values: Tensor) -> Tensor:
        """`values` (D, ...) of a drop, shaped to broadcast over its subcarriers."""
        return values.unsqueeze(1) if self.axis else values

    def with_axis(self, values: Tensor) -> Tensor:
        """(D, N, ...) from `values` `(D, [N,] ...)`."""
        return values if self.axis else values.unsqueeze(1)

    def as_public(self, values: Tensor) -> Tensor:
        """`(D, [N,] ...)` from `values` (D, N, ...)."""
        return values if self.axis else values.squeeze(1)

    def mean(self, values: Tensor) -> Tensor:
        """(D, ...) from `values` `(D, [N,] ...)`."""
        return values.mean(1) if self.axis else values

    def delayed(self, gain: Tensor, delay: Tensor) -> Tensor:
        """(D, N, ...): the `gain` (D, ...) at the carrier, times exp(-j 2 pi (f_n - carrier) `delay`)."""
        if not self.axis:
            return gain.unsqueeze(1)
        phase = -2 * math.pi * self.offsets.to(delay).view(-1, *[1] * (gain.ndim - 1)) * delay.unsqueeze(1)
        return gain.unsqueeze(1) * torch.polar(torch.ones_like(phase), phase)
