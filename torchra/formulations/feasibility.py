"""The search for any design that meets another formulation's requirements, whatever its objective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.formulations.requirements import must_receive
from torchra.model.batch import Batch
from torchra.user_code import IfBuiltIn

# The exponent of the soft maximum, from the last round back to the first.
_SHARPNESS = (300.0, 100.0, 30.0, 10.0, 4.0, 2.0)
# In bit/s/Hz for a constraint of 1, which sets the tolerances.
_WORTH = 10.0


@dataclass(frozen=True)
class Feasibility(Formulation):
    """Minimizes the largest constraint of `original`, over that one's variables."""

    original: Formulation
    sharpness: float = _SHARPNESS[0]
    extra_rounds = 2
    _trace_is_tested = IfBuiltIn("original")

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        _, constraints = self.original.value_and_constraints(batch, channel, design)
        return (constraints * self.sharpness).logsumexp(-1) / -self.sharpness

    def has_constraints(self, batch: Batch) -> bool:
        return False

    def start_weights(self, batch: Batch) -> Tensor:
        """Only those who must get something, if the scenario names any."""
        weights = self.original.start_weights(batch)
        is_needed = must_receive(batch)
        return torch.where(is_needed.any(-1, keepdim=True), weights * is_needed, weights)

    def smoothed(self, rounds_left: int) -> Self:
        return replace(self, sharpness=_SHARPNESS[min(rounds_left, len(_SHARPNESS) - 1)])

    def scale(self, batch: Batch) -> Tensor:
        return batch.weights.new_full((len(batch),), 1 / _WORTH)
