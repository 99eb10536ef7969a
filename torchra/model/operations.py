"""The three formulas in which a solve spends its time, as a table that a batch carries."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchra.model.beamforming.downlink import rates
from torchra.model.beamforming.duality import mmse_rates
from torchra.model.channels.ray_channel import analytic_sum_over_panels, sum_over_panels


class Operations(NamedTuple):
    """One way to compute the formulas. All ways give the same values.

    Attributes:
        name: For those who choose among them.
        ray_sum: Like `sum_over_panels`.
        rates: Like `downlink.rates`.
        mmse_rates: Like `duality.mmse_rates`.
        first_order: A faster way that gives only first derivatives, by `backward`; None if this is that way.
    """

    name: str
    ray_sum: Callable[..., Tensor]
    rates: Callable[[Tensor, Tensor, float], Tensor]
    mmse_rates: Callable[[Tensor, Tensor], Tensor]
    first_order: "Operations | None" = None


ANALYTIC = Operations(
    "analytic", analytic_sum_over_panels, partial(rates, analytic=True), partial(mmse_rates, analytic=True)
)
"""With the gradients of the paper's section IV."""
DEFINITIONS = Operations("autograd", sum_over_panels, rates, mmse_rates, ANALYTIC)
